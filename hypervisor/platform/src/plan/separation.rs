//! Finds the compute VM's functions that the hardware cannot keep apart from the NIC.

use alloc::collections::BTreeMap;
use alloc::{format, vec::Vec};

use postern_config::{Bdf, Config};

use super::Refusal;
use crate::ivrs::Ivrs;
use crate::memory::RangeSet;
use crate::pci::{Function, HOST_BRIDGE, Kind, Owner};
use crate::{Result, Role, fail};

/// The device IDs under which an IOMMU sees a function's requests.
pub struct Ids<'a> {
    pub ivrs: &'a Ivrs,
    /// QEMU looks up the DMA of a function behind a bridge as if it were on bus 0, which is an
    /// alias like any other, but one that its IVRS does not list.
    pub is_virtual: bool,
}

impl Ids<'_> {
    /// None for the host bridges and the bridges above the NIC, which no VM can make send anything.
    fn of(&self, function: &Function, nic: &Function) -> Vec<u16> {
        let [bus, on_bus_0] = function.bdf.0.to_be_bytes();
        let alias = (self.is_virtual && bus != 0).then_some(on_bus_0.into());
        let is_silent = function.class() == HOST_BRIDGE || function.leads_to(nic.bdf);
        self.ivrs.ids_of(function.bdf.0).chain(alias).filter(|_| !is_silent).collect()
    }

    /// The VM and the IVRS flags of each ID that may make requests.
    pub fn owners(&self, all: &[Function], nic: &Function) -> Result<BTreeMap<u16, (Role, u8)>> {
        let of_compute = all.iter().filter(|f| f.is_of_compute()).flat_map(|f| self.of(f, nic));
        let mut owners: BTreeMap<_, _> = of_compute.map(|id| (id, (Role::Compute, 0))).collect();
        owners.extend(self.ivrs.specials.iter().map(|it| (it.id, (Role::Compute, it.flags))));
        for id in self.of(nic, nic) {
            if let Some((Role::Compute, _)) = owners.insert(id, (Role::Comm, 0)) {
                fail!(
                    "the IOMMU cannot tell the NIC {} from the chipset's {}: move the NIC to a \
                     PCI Express slot",
                    nic.bdf,
                    Bdf(id)
                );
            }
        }
        Ok(owners)
    }
}

/// Refuses a plan in which the compute VM could reach the NIC. Returns the neighbours that the
/// options accept.
pub fn separate(
    functions: &mut [Function],
    nic: &Function,
    ids: &Ids,
    config: &Config,
) -> core::result::Result<Vec<Bdf>, Refusal> {
    let peers = select(functions, |f| f.kind == Kind::Endpoint && is_neighbour(functions, f, nic));
    if !peers.is_empty() && !config.accepts_peer_dma {
        let cause = "could reach it past the IOMMU, for lack of access control services (ACS)";
        return Err(refuse(nic, cause, peers));
    }
    // A bridge's own interrupt message is a write too. One that leads to nothing is not missed.
    let is_idle = |bridge: &Function| !peers.iter().any(|&peer| bridge.leads_to(peer));
    let is_spare = |f: &Function| f.kind == Kind::Bridge && is_idle(f);
    let bridges = select(functions, |f| is_spare(f) && is_neighbour(functions, f, nic));
    for bridge in functions.iter_mut().filter(|f| bridges.contains(&f.bdf)) {
        bridge.owner = Owner::Hidden;
    }

    let nic_ids = ids.of(nic, nic);
    let aliased = select(functions, |f| ids.of(f, nic).iter().any(|id| nic_ids.contains(id)));
    if !aliased.is_empty() {
        return Err(refuse(nic, "have its ID at the IOMMU", aliased));
    }
    let registers: RangeSet = nic.memory().collect();
    let sharing = select(functions, |f| f.memory().any(|pages| registers.overlaps(&pages)));
    if !sharing.is_empty() {
        return Err(refuse(nic, "share a page of registers with it", sharing));
    }
    Ok(peers)
}

/// The compute VM's functions that pass `test`.
fn select(functions: &[Function], test: impl Fn(&Function) -> bool) -> Vec<Bdf> {
    functions.iter().filter(|f| f.is_of_compute() && test(f)).map(|f| f.bdf).collect()
}

fn refuse(nic: &Function, cause: &str, hide: Vec<Bdf>) -> Refusal {
    let words: Vec<_> = hide.iter().map(|bdf| format!("hide={bdf}")).collect();
    let (nic, words) = (nic.bdf, words.join(" "));
    let reason = format!(
        "the NIC {nic} is not isolated, as other devices {cause}: add `{words}`, or use another NIC"
    );
    Refusal { reason, hide }
}

/// Whether `function` can exchange DMA with the NIC without passing the IOMMU: they share a device
/// or a bridge, and lack ACS on either side of where their two ways part.
fn is_neighbour(all: &[Function], function: &Function, nic: &Function) -> bool {
    let (bdf, nic) = (function.bdf, nic.bdf);
    let shares_bridge = all.iter().any(|f| f.leads_to(nic) && f.leads_to(bdf));
    // The order of addresses puts a bridge before all that is behind it.
    let turns_off_with_acs = |to, other| {
        let first = all.iter().find(|f| f.is_or_leads_to(to) && !f.is_or_leads_to(other));
        first.is_some_and(|function| function.acs.is_some())
    };
    (bdf.device() == nic.device() || shares_bridge)
        && !(turns_off_with_acs(bdf, nic) && turns_off_with_acs(nic, bdf))
}
