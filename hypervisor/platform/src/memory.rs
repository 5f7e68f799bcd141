//! Arithmetic on physical address ranges and on the firmware's memory map.

use crate::prelude::*;

pub const PAGE: u64 = 4096;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
/// The addresses that 32-bit code can reach.
pub const LOW: Range<u64> = 0..4 * GIB;
/// The addresses that four levels of page tables can map to themselves.
pub const ALL: Range<u64> = 0..1 << 47;

/// The pages that `range` touches.
pub fn pages_around(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE * PAGE..range.end.min(ALL.end).next_multiple_of(PAGE)
}

/// A set of addresses, as sorted ranges that neither touch nor overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(Vec<Range<u64>>);

impl RangeSet {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    pub fn add(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let first = self.0.partition_point(|r| r.end < range.start);
        let end = self.0.partition_point(|r| r.start <= range.end);
        let touched = self.0.drain(first..end);
        let merged = touched.fold(range, |all, r| all.start.min(r.start)..all.end.max(r.end));
        self.0.insert(first, merged);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let sides =
            |r: Range<u64>| [r.start..r.end.min(range.start), r.start.max(range.end)..r.end];
        self.0 = self.iter().flat_map(sides).filter(|r| !r.is_empty()).collect();
    }

    pub fn without(mut self, other: &Self) -> Self {
        other.iter().for_each(|range| self.remove(range));
        self
    }

    pub fn contains(&self, range: &Range<u64>) -> bool {
        self.0.iter().any(|r| r.start <= range.start && range.end <= r.end)
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.0.iter().any(|r| r.start < range.end && range.start < r.end)
    }

    /// Removes and returns the lowest aligned `size` bytes inside `within`.
    pub fn take_low(&mut self, size: u64, align: u64, within: Range<u64>) -> Option<Range<u64>> {
        let found = self.iter().find_map(|r| {
            let start = r.start.max(within.start).checked_next_multiple_of(align)?;
            let end = start.checked_add(size)?;
            (end <= r.end.min(within.end)).then_some(start..end)
        })?;
        self.remove(found.clone());
        Some(found)
    }

    /// Removes and returns the highest aligned `size` bytes inside `within`.
    pub fn take_high(&mut self, size: u64, align: u64, within: Range<u64>) -> Option<Range<u64>> {
        let found = self.iter().rev().find_map(|r| {
            let start = r.end.min(within.end).checked_sub(size)? / align * align;
            (start >= r.start.max(within.start)).then_some(start..start + size)
        })?;
        self.remove(found.clone());
        Some(found)
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.add(range));
        set
    }
}

/// An entry of a memory map. Multiboot2 and Linux number the kinds alike.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    pub range: Range<u64>,
    pub kind: u32,
}

impl Region {
    pub const RAM: u32 = 1;
}

/// The whole pages that `map` calls RAM and nothing else.
pub fn usable(map: &[Region]) -> RangeSet {
    let of_kind = |ram| map.iter().filter(move |region| (region.kind == Region::RAM) == ram);
    let ram: RangeSet = of_kind(true).map(|region| region.range.clone()).collect();
    let other = of_kind(false).map(|region| pages_around(&region.range)).collect();
    let whole = |r: Range<u64>| r.start.next_multiple_of(PAGE)..r.end / PAGE * PAGE;
    ram.iter().map(whole).collect::<RangeSet>().without(&other)
}
