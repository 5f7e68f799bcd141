//! What the boot decided. It never changes afterwards, and both cores read it.

use alloc::{string::String, vec::Vec};

use postern_abi::bundle::Bundle;
use postern_base::address::HostPhysical;
use postern_config::Config;
use postern_platform::Role;
use postern_platform::nic::Nic;

use crate::hardware::ecam::PciSpace;
use crate::hardware::iommu_events::EventLog;
use crate::vm::Description;

pub struct Machine {
    pub config: Config,
    /// Page-aligned, in memory that no VM and no device reaches.
    pub bundle: Option<Bundle<'static>>,
    /// The root of the hypervisor's own page tables.
    pub page_table: HostPhysical,
    pub pci: PciSpace,
    pub nic: Nic,
    pub iommu_events: Vec<EventLog>,
    /// The risk that the options have accepted, if any.
    pub warning: Option<String>,
    pub compute: Description,
    pub comm: Description,
}

impl Machine {
    pub fn vm(&self, role: Role) -> &Description {
        match role {
            Role::Compute => &self.compute,
            Role::Comm => &self.comm,
        }
    }
}
