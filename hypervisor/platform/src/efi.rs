//! What is left of 64-bit UEFI firmware after GRUB has ended its boot services. Trusts GRUB.
//!
//! The hypervisor never calls the firmware. It only tells the compute VM where the tables are.

use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::memory::{PAGE, RangeSet};

const BOOT_SERVICES_CODE: u32 = 3;
const BOOT_SERVICES_DATA: u32 = 4;

/// An entry of the memory map, in version 1 of the format.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Descriptor {
    kind: u32,
    _padding: u32,
    start: u64,
    _virtual_start: u64,
    pages: u64,
    attributes: u64,
}

impl Descriptor {
    pub fn new(kind: u32, start: u64, pages: u64, attributes: u64) -> Self {
        Self { kind, _padding: 0, start, _virtual_start: 0, pages, attributes }
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.pages.saturating_mul(PAGE))
    }
}

#[derive(Debug)]
pub struct Efi {
    pub system_table: u64,
    pub map: Vec<Descriptor>,
}

impl Efi {
    /// GRUB calls this memory free, but it holds tables that Linux will read.
    pub fn boot_services(&self) -> RangeSet {
        let is_used = |it: &&Descriptor| matches!(it.kind, BOOT_SERVICES_CODE | BOOT_SERVICES_DATA);
        self.map.iter().filter(is_used).map(Descriptor::range).collect()
    }

    /// The memory map with holes. Linux chooses a random place for itself by it.
    pub fn map_without(&self, holes: &RangeSet) -> Vec<Descriptor> {
        let mut map = Vec::new();
        for &entry in &self.map {
            for Range { start, end } in RangeSet::from_iter([entry.range()]).without(holes).iter() {
                map.push(Descriptor { start, pages: (end - start) / PAGE, ..entry });
            }
        }
        map
    }
}
