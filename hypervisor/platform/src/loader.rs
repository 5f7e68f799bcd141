//! How a VM starts. Its first code is the loader, from `guest-modules/loader`, which starts Linux.
//! That is a guest like any other, so the hypervisor reads no kernel's header and builds no table
//! for one.
//!
//! The loader starts in 64-bit mode at [`ENTRY`], with the address of a [`Handover`] in RDI. RSI is
//! zero in the VM's first life. In that one, the loader ends with a VMMCALL that has the address of
//! a [`Report`] in RDI, and goes on to Linux when that returns.

use crate::page_table::{PRESENT, WRITABLE};
use crate::policy::cpuid;
use crate::prelude::*;
use alloc::borrow::Cow;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The RAM that the loader gets for itself. Its image lies at the start.
pub const AREA: u64 = MIB;
/// The image starts with two page tables that map memory to itself, and its code follows.
pub const ENTRY: u64 = 2 * PAGE;
/// Where a PCI function's capabilities start.
pub const CAPABILITIES: u16 = 0x40;

/// The start and the end of some guest-physical addresses.
pub type Span = [u64; 2];

/// All that the loader is told. A field for the other VM is zero.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Handover {
    pub kernel: Span,
    pub initrd: Span,
    pub arguments: Span,
    /// A list of `Span`s: the RAM that held nothing before the loader's things were put in it.
    pub free: Span,
    /// For the compute VM, a list of `Span`s: the RAM that it cannot reach.
    pub private: Span,
    /// For the compute VM: `BootInfo::firmware_tags`.
    pub firmware_tags: Span,
    pub apic_id: u64,
    /// For the comm VM.
    pub tsc_khz: u64,
    /// For the comm VM: whether the hypervisor can reset the NIC's bus.
    pub nic_has_own_bus: u64,
    /// For the comm VM: the dwords from [`CAPABILITIES`] on, as the firmware left them.
    pub nic_capabilities: [u32; 48],
}

/// The loader's answer. Any value is harmless to all but its own VM.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Report {
    /// Why Linux cannot start, padded with zeros. All zeros if it can.
    pub error: [u8; 256],
    pub cpuid: cpuid::Table,
    /// Whether the NIC's bus is to be reset each time that the comm VM stops.
    pub resets_bus: u32,
}

/// What is put in a VM's RAM at the start of each life.
pub struct Image {
    role: Role,
    free: RangeSet,
    /// What to put at which guest-physical address.
    pub contents: Vec<(u64, Cow<'static, [u8]>)>,
    /// The address of the loader, and so of its first page table.
    pub base: u64,
}

impl Image {
    /// Starts with the loader's `code`. All that is placed lies in `free`.
    pub fn new(role: Role, free: RangeSet, code: &'static [u8]) -> Result<Self> {
        let mut image = Self { role, free, contents: Vec::new(), base: 0 };
        image.base = image.take(AREA)?;
        let first_entry = ((image.base + PAGE) | PRESENT | WRITABLE).as_bytes().to_vec();
        image.contents.extend([(image.base, code.into()), (image.base, first_entry.into())]);
        Ok(image)
    }

    pub fn place(&mut self, bytes: impl Into<Cow<'static, [u8]>>) -> Result<Span> {
        let bytes = bytes.into();
        let start = self.take(bytes.len() as u64)?;
        let end = start + bytes.len() as u64;
        self.contents.push((start, bytes));
        Ok([start, end])
    }

    /// Places `set` as a list of `Span`s.
    pub fn place_set(&mut self, set: &RangeSet) -> Result<Span> {
        self.place(Vec::from_iter(set.iter().map(|it| [it.start, it.end])).as_bytes().to_vec())
    }

    /// Low addresses come first, since a kernel wants to lie above 16 MiB.
    fn take(&mut self, size: u64) -> Result<u64> {
        let Some(range) = self.free.take_low(size, PAGE, MIB..LOW.end) else {
            fail!("the {} cannot start: its kernel and initrd do not fit in its memory", self.role);
        };
        Ok(range.start)
    }
}
