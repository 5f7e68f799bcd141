//! Builds the four-level page tables that never change after boot: the hypervisor's own, the
//! nested ones (APM 5.3 and 15.25) and the IOMMU's (IOMMU 2.2.3).

use alloc::collections::BTreeMap;
use core::ops::Range;

use postern_base::address::{DIRECT_MAP, HostPhysical};

use crate::memory::PAGE;

const ENTRIES: usize = 512;
const ROOT_LEVEL: u32 = 4;
/// Entries of this level map 1 GiB.
const LARGEST_LEAF_LEVEL: u32 = 3;

pub const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 1 << 1;
/// The processor treats every nested walk as a user access.
pub const USER: u64 = 1 << 2;
pub const LARGE: u64 = 1 << 7;
pub const NO_EXECUTE: u64 = 1 << 63;
/// The IOMMU's read and write permissions.
pub const DMA: u64 = 0b11 << 61;
/// In an IOMMU's leaf: DMA sees the processor's caches, even if the device asks to bypass them.
/// Otherwise it could read what memory held before it was cleared.
const FORCE_COHERENT: u64 = 1 << 60;
/// Where an IOMMU entry holds the level of the table that it points to.
pub const NEXT_LEVEL_SHIFT: u32 = 9;

pub type Table = [u64; ENTRIES];

/// Who walks the tables.
#[derive(Clone, Copy)]
pub enum Format {
    Processor,
    Iommu,
}

pub struct PageTable {
    root: Node,
    format: Format,
    allocate: fn() -> &'static mut Table,
}

struct Node {
    table: &'static mut Table,
    children: BTreeMap<usize, Node>,
}

impl Node {
    fn new(table: &'static mut Table) -> Self {
        Self { table, children: BTreeMap::new() }
    }
}

impl PageTable {
    /// A table that maps nothing. `allocate` returns zeroed, aligned pages.
    pub fn new(format: Format, allocate: fn() -> &'static mut Table) -> Self {
        Self { root: Node::new(allocate()), format, allocate }
    }

    pub fn root(&self) -> HostPhysical {
        HostPhysical::of(self.root.table)
    }

    /// Maps host-physical pages where [`HostPhysical::pointer`] expects them.
    pub fn map_direct(&mut self, pages: Range<u64>, rights: u64) {
        self.map(
            DIRECT_MAP + pages.start..DIRECT_MAP + pages.end,
            HostPhysical(pages.start),
            rights,
        );
    }

    /// Gives a VM or its devices host-physical pages at their own addresses.
    pub fn map_in_place(&mut self, pages: Range<u64>, rights: u64) {
        self.map(pages.clone(), HostPhysical(pages.start), rights);
    }

    /// Maps the pages of `range` to those from `target` on, with the largest pages that fit.
    /// A page that is mapped already stays as it is.
    pub fn map(&mut self, range: Range<u64>, HostPhysical(target): HostPhysical, rights: u64) {
        assert!((range.start | range.end | target) % PAGE == 0, "unaligned mapping");
        let mut address = range.start;
        while address < range.end {
            address = self.map_page(address..range.end, target + (address - range.start), rights);
        }
    }

    /// Maps one page at the start of `range`, and returns its end.
    fn map_page(&mut self, range: Range<u64>, target: u64, rights: u64) -> u64 {
        let mut node = &mut self.root;
        let mut level = ROOT_LEVEL;
        loop {
            let size = PAGE << (9 * (level - 1));
            let index = (range.start / size) as usize % ENTRIES;
            let end = (range.start / size + 1) * size;
            let entry = &mut node.table[index];
            if *entry != 0 && !node.children.contains_key(&index) {
                return end;
            }
            let fits = (range.start | target) % size == 0 && end <= range.end;
            if *entry == 0 && fits && level <= LARGEST_LEAF_LEVEL {
                let leaf = match self.format {
                    Format::Processor if level > 1 => LARGE,
                    Format::Processor => 0,
                    Format::Iommu => FORCE_COHERENT,
                };
                *entry = target | PRESENT | rights | leaf;
                return end;
            }
            level -= 1;
            node = node.children.entry(index).or_insert_with(|| Node::new((self.allocate)()));
            let link = match self.format {
                Format::Processor => WRITABLE | USER,
                Format::Iommu => DMA | (u64::from(level) << NEXT_LEVEL_SHIFT),
            };
            *entry = HostPhysical::of(node.table).0 | PRESENT | link;
        }
    }
}
