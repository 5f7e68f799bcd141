//! Finds the pages of the compute VM's files in the page tables of the twin, which maps each file.
//!
//! Linux keeps those tables up to date as a file grows, shrinks or is written back, and cannot run
//! while a trusted thread does. They are hostile input: every table and every page must be the
//! compute VM's RAM, and none of it becomes executable.

use super::{Backing, Fault, Memory, PAGE, Region};
use crate::prelude::*;
use crate::processor::{GuestPage, Processor};
use postern_base::address::{GuestPhysical, Virtual};

/// Linux maps this aligned span of a file at each fault, and so does the hypervisor.
pub const FILE_AROUND: u64 = 16 * PAGE;

/// Bits of an entry (AMD64 manual, volume 2, section 5.4).
const PRESENT_USER: u64 = 1 | (1 << 2);
const WRITABLE: u64 = 1 << 1;
const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
const FRAME: u64 = (1 << 52) - PAGE;
const ENTRIES: u64 = 512;

/// A page, and the `PROT_*` bits that it may be mapped with.
type Lookup = Result<(GuestPage, u32), Fault>;

/// The twin's page at `address`, and what is left of `protection` there. Like the processor, this
/// marks the entry, or Linux might drop a page that has been written.
fn walk(processor: &dyn Processor, Virtual(address): Virtual, mut protection: u32) -> Lookup {
    let ram = |frame| {
        let page = processor.guest_page(GuestPhysical(frame & FRAME));
        page.ok_or_else(|| forged("a page that is not the compute VM's")).or(Err(Fault::PastEnd))
    };
    let (mut entry, levels) = processor.twin_tables();
    for span in (0..levels).rev().map(|level| PAGE * ENTRIES.pow(level)) {
        let (table, slot) = (ram(entry)?, (address / span % ENTRIES) as usize * size_of::<u64>());
        entry = table.window.get(slot);
        if entry & PRESENT_USER != PRESENT_USER {
            break;
        }
        if entry & WRITABLE == 0 {
            protection &= !PROT_WRITE;
        }
        if span == PAGE || entry & LARGE != 0 {
            let dirty = if protection & PROT_WRITE != 0 { DIRTY } else { 0 };
            table.window.put(slot, &(entry | ACCESSED | dirty));
            return Ok((ram(entry - entry % span + address % span)?, protection));
        }
    }
    Err(Fault::Absent)
}

impl Region {
    /// The twin's address and the length of a part of this region, if it maps a file there.
    pub fn in_twin(&self, part: Range<u64>) -> Option<[u64; 2]> {
        let is_file = matches!(self.backing, Backing::Copied | Backing::Guest { .. });
        is_file.then(|| [part.start.wrapping_sub(self.origin), part.end - part.start])
    }

    /// The compute VM's page behind `page`.
    pub(super) fn guest_page(&self, processor: &dyn Processor, page: u64) -> Lookup {
        if let Backing::Clock(address) = self.backing {
            return Ok((processor.guest_page(address).ok_or(Fault::PastEnd)?, PROT_READ));
        }
        walk(processor, Virtual(page.wrapping_sub(self.origin)), self.protection)
    }
}

impl Memory {
    /// As [`Region::guest_page`], for an access that needs it. Notes what the twin must do if it fails.
    pub fn demand(&self, region: &Region, page: u64, writes: bool) -> Result<GuestPage, Fault> {
        match region.guest_page(self.processor, page) {
            Ok((found, protection)) if !writes || protection & PROT_WRITE != 0 => Ok(found),
            Ok(_) | Err(Fault::Absent) => {
                let advice = if writes { MADV_POPULATE_WRITE } else { MADV_POPULATE_READ };
                self.wanted.set(Some([page.wrapping_sub(region.origin), PAGE, advice.into()]));
                Err(Fault::Absent)
            }
            Err(fault) => Err(fault),
        }
    }

    /// Call this whenever the compute VM has run, since Linux may have changed its tables.
    pub fn forget_guest_pages(&mut self) {
        self.wanted.set(None);
        while let Some(start) = self.borrowed.pop_first() {
            self.tables.unmap(start..start + FILE_AROUND);
        }
    }
}
