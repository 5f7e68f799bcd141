//! Address sets against a bitmap, and page tables against a walk of the entries.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use postern_base::address::HostPhysical;
use postern_platform::memory::{self, GIB, MIB, PAGE, RangeSet, Region};
use postern_platform::page_table::{DMA, Format, LARGE, PageTable, Table, USER, WRITABLE};

#[test]
fn a_set_agrees_with_a_bitmap() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut set, mut model) = (RangeSet::default(), [false; 100]);
    let cells = |range: &Range<u64>| range.start as usize..range.end as usize;
    for _ in 0..20_000 {
        let start = random.u64(..80);
        let range = start..start + random.u64(..20);
        if !range.is_empty() {
            assert_eq!(set.contains(&range), model[cells(&range)].iter().all(|&cell| cell));
            assert_eq!(set.overlaps(&range), model[cells(&range)].iter().any(|&cell| cell));
        }
        let (size, align) = (random.u64(1..8), 1 << random.u8(..3));
        let mut fits = (range.start..range.end.saturating_sub(size - 1))
            .filter(|at| at % align == 0 && model[cells(&(*at..at + size))].iter().all(|&c| c))
            .map(|at| at..at + size);
        let (changed, present) = match random.u8(..5) {
            0 | 1 => {
                set.add(range.clone());
                (Some(range), true)
            }
            2 => {
                set.remove(range.clone());
                (Some(range), false)
            }
            3 => {
                let lowest = fits.next();
                assert_eq!(set.take_low(size, align, range), lowest);
                (lowest, false)
            }
            _ => {
                let highest = fits.next_back();
                assert_eq!(set.take_high(size, align, range), highest);
                (highest, false)
            }
        };
        model[cells(&changed.unwrap_or(0..0))].fill(present);
        let expected = (0..100).filter(|&at| model[at as usize]);
        assert!(set.iter().flatten().eq(expected));
        assert!(set.iter().zip(set.iter().skip(1)).all(|(a, b)| a.end < b.start));
    }
}

#[test]
fn usable_ram_is_whole_pages_that_nothing_else_claims() {
    let map = [
        Region { range: 0x800..0x9fc00, kind: Region::RAM },
        Region { range: MIB..4 * MIB, kind: Region::RAM },
        Region { range: 2 * MIB + 1..2 * MIB + 2, kind: 3 },
    ];
    let usable: Vec<_> = memory::usable(&map).iter().collect();
    assert_eq!(usable, [PAGE..0x9f000, MIB..2 * MIB, 2 * MIB + PAGE..4 * MIB]);
}

thread_local! {
    static TABLES: RefCell<HashMap<u64, *const Table>> = RefCell::default();
}

fn allocate() -> &'static mut Table {
    #[repr(align(4096))]
    struct Aligned(Table);
    let table = &mut Box::leak(Box::new(Aligned([0; 512]))).0;
    TABLES.with_borrow_mut(|tables| tables.insert(table.as_ptr() as u64, table));
    table
}

/// Translates as APM 5.3 and IOMMU 2.2.3 say, for a write.
fn walk(format: Format, mut table: u64, address: u64) -> Option<u64> {
    for level in (1..=4).rev() {
        let size = PAGE << (9 * (level - 1));
        // SAFETY: the table was leaked, and is not being changed.
        let entry = TABLES.with_borrow(|tables| unsafe { *tables[&table] })
            [(address / size % 512) as usize];
        if entry & 1 == 0 {
            return None;
        }
        table = entry & 0x000f_ffff_ffff_f000;
        let (rights, leaf) = match format {
            Format::Processor => (USER | WRITABLE, level == 1 || entry & LARGE != 0),
            Format::Iommu => {
                assert!([0, level - 1].contains(&((entry >> 9) & 7)));
                (DMA, (entry >> 9) & 7 == 0)
            }
        };
        assert_eq!(entry & rights, rights);
        if leaf {
            assert!(table % size == 0 && level < 4);
            let forces_coherence = (entry >> 60) & 1 != 0;
            assert_eq!(forces_coherence, matches!(format, Format::Iommu));
            return Some(table + address % size);
        }
    }
    unreachable!()
}

#[test]
fn a_page_table_maps_exactly_what_was_asked_first() {
    let mut random = fastrand::Rng::with_seed(3);
    for (format, rights) in [(Format::Processor, USER | WRITABLE), (Format::Iommu, DMA)].repeat(10)
    {
        let mut table = PageTable::new(format, allocate);
        let mut mappings = Vec::new();
        for _ in 0..6 {
            let mut edge = || [PAGE, 2 * MIB, GIB].map(|unit| unit * random.u64(..3)).iter().sum();
            let (a, b): (u64, u64) = (edge(), edge());
            let (range, offset) = (a.min(b)..a.max(b), [0, 2 * MIB, 600 * GIB][random.usize(..3)]);
            table.map(range.clone(), HostPhysical(range.start + offset), rights);
            mappings.push((range, offset));
        }
        let edges = mappings.iter().flat_map(|(range, _)| [range.start, range.end]);
        for address in edges.flat_map(|edge| [edge.saturating_sub(1), edge, edge + MIB]) {
            let first = mappings.iter().find(|(range, _)| range.contains(&address));
            assert_eq!(walk(format, table.root().0, address), first.map(|(_, by)| address + by));
        }
    }
}
