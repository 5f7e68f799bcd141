//! One type for each kind of address, so that none is taken for another. The hypervisor's own
//! virtual addresses are Rust's pointers.

use zerocopy::FromZeros;

/// Where the hypervisor sees physical address 0. The lower half is a trusted process's.
pub const DIRECT_MAP: u64 = 0xffff_8000_0000_0000;

/// An address of the machine's memory, as page tables, the VMCB and the IOMMU hold it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromZeros)]
#[repr(transparent)]
pub struct HostPhysical(pub u64);

/// An address that a VM takes for physical. It is unchecked: it need not be that VM's RAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestPhysical(pub u64);

/// An address that a trusted process's page tables translate, or its twin's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Virtual(pub u64);

impl HostPhysical {
    /// Where a value of the hypervisor's lies. In a test on a host, that is its own address.
    pub fn of<T: ?Sized>(value: *const T) -> Self {
        Self(value.cast::<u8>().expose_provenance() as u64 & !DIRECT_MAP)
    }

    /// How the hypervisor reaches this address, if its page table maps it.
    pub fn pointer<T>(self) -> *mut T {
        (DIRECT_MAP | self.0) as *mut T
    }
}
