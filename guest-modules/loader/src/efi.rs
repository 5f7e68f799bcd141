//! What is left of 64-bit UEFI firmware after GRUB has ended its boot services.

use alloc::vec::Vec;
use core::ops::Range;

use multiboot2::BootInformation;
use postern_platform::memory::{PAGE, RangeSet};
use zerocopy::{FromBytes, Immutable, IntoBytes};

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
    fn new(kind: u32, start: u64, pages: u64, attributes: u64) -> Self {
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
    /// `None` under a BIOS.
    pub fn read(tags: &BootInformation) -> Option<Self> {
        let areas = tags.efi_memory_map_tag()?.memory_areas();
        let map =
            areas.map(|it| Descriptor::new(it.ty.0, it.phys_start, it.page_count, it.att.bits()));
        Some(Self { system_table: tags.efi_sdt64_tag()?.sdt_address() as u64, map: map.collect() })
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
