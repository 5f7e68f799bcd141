//! PCI configuration space, through memory. Unlike the ports, it has no latch for cores to share.

use core::arch::asm;
use core::ops::Range;

use postern_base::address::HostPhysical;
use postern_config::Bdf;
use postern_platform::acpi::Ecam;
use postern_platform::memory::PAGE;
use postern_platform::pci::ConfigSpace;

pub struct PciSpace(Ecam);

impl PciSpace {
    /// # Safety
    /// `ecam` must be the machine's, and mapped.
    pub unsafe fn new(ecam: Ecam) -> Self {
        Self(ecam)
    }

    pub fn range(&self) -> Range<u64> {
        self.0.range()
    }

    /// The page of a function that the scan found.
    pub fn page(&self, bdf: Bdf) -> u64 {
        assert!(self.0.buses.contains(&(bdf.0 >> 8)));
        self.0.base + u64::from(bdf.0) * PAGE
    }

    fn address(&self, bdf: Bdf, offset: u16) -> *mut u8 {
        HostPhysical(self.page(bdf) + u64::from(offset) % PAGE).pointer()
    }
}

// AMD processors require these accesses to use the accumulator.
impl ConfigSpace for PciSpace {
    fn read(&self, bdf: Bdf, offset: u16, size: u8) -> u32 {
        let address = self.address(bdf, offset);
        let mut value = 0;
        // SAFETY: the address is in configuration space.
        unsafe {
            match size {
                1 => asm!("mov al, [{}]", in(reg) address, inout("eax") value, options(nostack)),
                2 => asm!("mov ax, [{}]", in(reg) address, inout("eax") value, options(nostack)),
                _ => asm!("mov eax, [{}]", in(reg) address, inout("eax") value, options(nostack)),
            }
        }
        value
    }

    fn write(&self, bdf: Bdf, offset: u16, size: u8, value: u32) {
        let address = self.address(bdf, offset);
        // SAFETY: the address is in configuration space, and the policy lets no write through that
        // moves a device.
        unsafe {
            match size {
                1 => asm!("mov [{}], al", in(reg) address, in("eax") value, options(nostack)),
                2 => asm!("mov [{}], ax", in(reg) address, in("eax") value, options(nostack)),
                _ => asm!("mov [{}], eax", in(reg) address, in("eax") value, options(nostack)),
            }
        }
    }
}
