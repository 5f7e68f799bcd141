//! The memory map that Linux gets.

use alloc::vec::Vec;

use postern_platform::memory::{RangeSet, Region};

/// Kinds of [`Region`].
pub const RESERVED: u32 = 2;
pub const ACPI: u32 = 3;

/// `map`, sorted, with `ranges` changed to `kind`.
pub fn retype(map: &[Region], ranges: &RangeSet, kind: u32) -> Vec<Region> {
    let mut result: Vec<_> = ranges.iter().map(|range| Region { range, kind }).collect();
    for region in map {
        let rest = RangeSet::from_iter([region.range.clone()]).without(ranges);
        result.extend(rest.iter().map(|range| Region { range, kind: region.kind }));
    }
    result.sort_by_key(|region| region.range.start);
    result
}
