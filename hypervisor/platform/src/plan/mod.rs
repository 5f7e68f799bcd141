//! The boot plan: from what a machine reports and the options, who gets what, or why not.
//!
//! It touches no hardware. The boot, `postern check` and `scripts/fleet` all call [`Plan::new`], so
//! they cannot disagree.

mod owners;
mod separation;

use crate::acpi::{Acpi, Ecam, Power};
use crate::prelude::*;
use crate::processor::{Feature, Processor};
use crate::{Error, ivrs::Ivrs};

/// What the plan needs from ACPI's tables.
#[derive(Clone, Debug)]
pub struct Tables {
    /// The APIC IDs of the enabled processors.
    pub processors: Vec<u32>,
    pub ecam: Ecam,
    pub power: Power,
    pub ivrs: Ivrs,
}

impl Tables {
    pub fn read(acpi: &Acpi) -> Result<Self> {
        let table = acpi.find(b"IVRS").ok_or(
            "there is no IOMMU: set IOMMU (AMD-Vi) to enabled, not automatic, in the firmware's \
             set-up",
        )?;
        let ivrs = Ivrs::parse(table).filter(|ivrs| !ivrs.units.is_empty());
        let ivrs = ivrs.ok_or("ACPI's table of IOMMUs (IVRS) is malformed: update the firmware")?;
        for id in acpi.io_apics()? {
            if ivrs.specials.iter().all(|special| special.io_apic != Some(id)) {
                fail!(
                    "no IOMMU remaps the interrupts of I/O APIC {id}, by ACPI's table of IOMMUs \
                     (IVRS): update the firmware, or enable interrupt remapping in its set-up"
                );
            }
        }
        Ok(Self { processors: acpi.processors()?, ecam: acpi.ecam()?, power: acpi.power()?, ivrs })
    }
}

/// How the cores reach their local APICs. The guests see an x2APIC in both cases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApicMode {
    /// Through memory: each of a guest's accesses exits.
    Xapic,
    /// Through MSRs.
    X2apic,
}

#[derive(Debug)]
pub struct Plan {
    pub apic: ApicMode,
    /// APIC IDs. All other cores are parked.
    pub compute_core: u8,
    pub comm_core: u8,
    /// Every PCI function, with its owner.
    pub functions: Vec<Function>,
    /// The comm VM's function: a NIC, or a USB controller for an adapter.
    pub nic: Function,
    /// The VM and the IVRS flags of each device ID that may make requests. All others are blocked.
    pub requesters: BTreeMap<u16, (Role, u8)>,
    /// The compute VM's functions that can reach the NIC past the IOMMU, by `peer_dma=accept`.
    pub peers: Vec<Bdf>,
}

/// Why the boot is refused.
#[derive(Debug)]
pub struct Refusal {
    /// The cause, and what to do.
    pub reason: String,
    /// The functions that must also be hidden, if that is a way out.
    pub hide: Vec<Bdf>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { reason: error.0, hide: Vec::new() }
    }
}

impl Plan {
    /// `processor` is the boot core, and `functions` are in the order of their addresses.
    pub fn new(
        processor: Processor,
        tables: &Tables,
        mut functions: Vec<Function>,
        config: &Config,
    ) -> Result<Self, Refusal> {
        processor.check()?;
        let is_virtual = processor.has(Feature::HYPERVISOR);
        // Like Linux, use x2APIC on a physical machine only if the IOMMUs say that they can.
        let has_x2apic = processor.has(Feature::X2APIC) && (tables.ivrs.has_x2apic() || is_virtual);
        let (compute_core, comm_core) = choose_cores(processor, &tables.processors)?;
        let nic = owners::assign(&mut functions, &tables.ivrs, config)?;
        let separation = separation::Separation { nic: &nic, ivrs: &tables.ivrs, is_virtual };
        let peers = separation.enforce(&mut functions, config)?;
        let requesters = separation.requesters(&functions)?;
        let apic = if has_x2apic { ApicMode::X2apic } else { ApicMode::Xapic };
        Ok(Self { apic, compute_core, comm_core, functions, nic, requesters, peers })
    }

    /// What `peer_dma=accept` has let through, if anything.
    pub fn warning(&self) -> Option<String> {
        let peers: Vec<_> = self.peers.iter().map(|bdf| format!("{bdf}")).collect();
        let (nic, list) = (self.nic.bdf, peers.join(" "));
        let text = format!(
            "peer_dma=accept: the compute VM's {list} and the NIC {nic} may reach each other past \
             the IOMMU, so a hostile kernel may be able to send data"
        );
        (!peers.is_empty()).then_some(text)
    }
}

/// The boot core for the compute VM, and for the comm VM one that shares no execution unit with it.
fn choose_cores(processor: Processor, all: &[u32]) -> Result<(u8, u8)> {
    const BROADCAST: u8 = u8::MAX;
    let (own, thread_bits) = (processor.apic_id(), processor.thread_bits());
    let others = all.iter().filter(|&id| id >> thread_bits != u32::from(own) >> thread_bits);
    let second = others.filter_map(|&id| u8::try_from(id).ok()).find(|&id| id != BROADCAST).ok_or(
        "there is no second core for the comm VM (an SMT sibling does not count): enable more \
         cores in the firmware's set-up",
    )?;
    Ok((own, second))
}
