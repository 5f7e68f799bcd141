//! Finds the compute VM's functions that the hardware cannot keep apart from the NIC.

use super::Refusal;
use crate::prelude::*;
use crate::{ivrs::Ivrs, pci::HOST_BRIDGE};

/// The NIC, and what tells its requests from those of other functions.
pub struct Separation<'a> {
    pub nic: &'a Function,
    pub ivrs: &'a Ivrs,
    /// QEMU looks up the DMA of a function behind a bridge as if it were on bus 0, which is an
    /// alias like any other, but one that its IVRS does not list.
    pub is_virtual: bool,
}

impl Separation<'_> {
    /// The device IDs under which an IOMMU sees a function's requests. None for the host bridges
    /// and the bridges above the NIC, which no VM can make send anything.
    fn ids(&self, function: &Function) -> Vec<u16> {
        let [bus, on_bus_0] = function.bdf.0.to_be_bytes();
        let alias = (self.is_virtual && bus != 0).then_some(on_bus_0.into());
        let is_silent = function.class() == HOST_BRIDGE || function.leads_to(self.nic.bdf);
        self.ivrs.ids_of(function.bdf.0).chain(alias).filter(|_| !is_silent).collect()
    }

    /// The VM and the IVRS flags of each ID that may make requests.
    pub fn requesters(&self, all: &[Function]) -> Result<BTreeMap<u16, (Role, u8)>> {
        let of_compute = all.iter().filter(|f| f.is_of_compute()).flat_map(|f| self.ids(f));
        let mut owners: BTreeMap<_, _> = of_compute.map(|id| (id, (Role::Compute, 0))).collect();
        owners.extend(self.ivrs.specials.iter().map(|it| (it.id, (Role::Compute, it.flags))));
        for id in self.ids(self.nic) {
            if let Some((Role::Compute, _)) = owners.insert(id, (Role::Comm, 0)) {
                let (nic, other) = (self.nic.bdf, Bdf(id));
                fail!(
                    "the IOMMU cannot tell the NIC {nic} from the chipset's {other}: move the NIC \
                     to a PCI Express slot"
                );
            }
        }
        Ok(owners)
    }

    /// Refuses a plan in which the compute VM could reach the NIC. Returns the neighbours that the
    /// options accept.
    pub fn enforce(&self, all: &mut [Function], config: &Config) -> Result<Vec<Bdf>, Refusal> {
        let peers = select(all, |f| f.kind == Kind::Endpoint && is_neighbour(all, f, self.nic));
        if !config.accepts_peer_dma {
            let cause = "could reach it past the IOMMU, for lack of access control services (ACS)";
            self.refuse_any(peers.clone(), cause)?;
        }
        // A bridge's own interrupt message is a write too. One that leads to nothing is not missed.
        let is_idle = |bridge: &Function| !peers.iter().any(|&peer| bridge.leads_to(peer));
        let is_spare = |f: &Function| f.kind == Kind::Bridge && is_idle(f);
        let bridges = select(all, |f| is_spare(f) && is_neighbour(all, f, self.nic));
        for bridge in all.iter_mut().filter(|f| bridges.contains(&f.bdf)) {
            bridge.owner = Owner::Hidden;
        }

        let (ids, registers) = (self.ids(self.nic), RangeSet::from_iter(self.nic.memory()));
        let aliased = select(all, |f| self.ids(f).iter().any(|id| ids.contains(id)));
        self.refuse_any(aliased, "have its ID at the IOMMU")?;
        let sharing = select(all, |f| f.memory().any(|pages| registers.overlaps(&pages)));
        self.refuse_any(sharing, "share a page of registers with it").map(|()| peers)
    }

    /// Fails if any function must be hidden for this cause.
    fn refuse_any(&self, hide: Vec<Bdf>, cause: &str) -> Result<(), Refusal> {
        let words: Vec<_> = hide.iter().map(|bdf| format!("hide={bdf}")).collect();
        let remedy = format!("add `{}`, or use another NIC", words.join(" "));
        let nic = self.nic.bdf;
        let reason = format!("the NIC {nic} is not isolated, as other devices {cause}: {remedy}");
        if hide.is_empty() { Ok(()) } else { Err(Refusal { reason, hide }) }
    }
}

/// The compute VM's functions that pass `test`.
fn select(functions: &[Function], test: impl Fn(&Function) -> bool) -> Vec<Bdf> {
    functions.iter().filter(|f| f.is_of_compute() && test(f)).map(|f| f.bdf).collect()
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
