//! A process's page tables. They only cache what `Memory` knows, and are filled on faults.

use crate::prelude::*;
use crate::processor::{Context, Exit, Processor};
use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use postern_base::address::{HostPhysical, Virtual};
use postern_base::frame::Frame;

/// Accessed and dirty are set beforehand, so the processor never writes to a table.
const PRESENT_USER_ACCESSED_DIRTY: u64 = 1 | (1 << 2) | (1 << 5) | (1 << 6);
const WRITABLE: u64 = 1 << 1;
const NO_EXECUTE: u64 = 1 << 63;
const ENTRIES: u64 = 512;
/// The lowest address bit that each level translates.
const LEAF: u32 = 12;
const ROOT: u32 = 39;
const LEVEL: u32 = 9;

pub struct Tables {
    processor: &'static dyn Processor,
    root: Frame,
    /// By level, then by the address bits above that level.
    lower: BTreeMap<(u32, u64), Frame>,
    /// The TLB may hold translations that are gone.
    is_stale: bool,
}

/// Returns whether the entry was in use.
fn set(table: &mut Frame, level: u32, address: u64, entry: u64) -> bool {
    let index = ((address >> level) % ENTRIES) as usize;
    let slot = frame::after_mut(&mut table.0, index * size_of::<u64>());
    let was_present = slot.first().is_some_and(|flags| *flags != 0);
    frame::copy(slot, entry.as_bytes());
    was_present
}

impl Tables {
    pub fn new(processor: &'static dyn Processor) -> Result<Self> {
        Ok(Self { processor, root: frame::allocate()?, lower: BTreeMap::new(), is_stale: false })
    }

    pub fn run(&mut self, context: &mut Context) -> Exit {
        self.processor.run(context, &mut self.root, core::mem::take(&mut self.is_stale))
    }

    /// The table of `level` that covers `address`, made and linked in if there is none.
    fn table(&mut self, level: u32, address: u64) -> Result<&mut Frame> {
        let key = (level, address >> (level + LEVEL));
        if level == ROOT {
            return Ok(&mut self.root);
        }
        let mut new = None;
        if !self.lower.contains_key(&key) {
            let table = frame::allocate()?;
            let link = HostPhysical::of(&*table).0 | PRESENT_USER_ACCESSED_DIRTY | WRITABLE;
            set(self.table(level + LEVEL, address)?, level + LEVEL, address, link);
            new = Some(table);
        }
        Ok(match self.lower.entry(key) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(new.map_or_else(frame::allocate, Ok)?),
        })
    }

    /// Maps `(page, frame, PROT_* bits)`, all of which lie in the 2 MiB around `near`.
    /// A page that is already mapped must be mapped to the same frame, with no fewer rights.
    pub fn map(
        &mut self,
        near: u64,
        pages: impl Iterator<Item = (Virtual, HostPhysical, u32)>,
    ) -> Result<()> {
        let table = self.table(LEAF, near)?;
        for (Virtual(page), HostPhysical(physical), protection) in pages {
            let writable = if protection & PROT_WRITE != 0 { WRITABLE } else { 0 };
            let no_execute = if protection & PROT_EXEC == 0 { NO_EXECUTE } else { 0 };
            set(table, LEAF, page, physical | PRESENT_USER_ACCESSED_DIRTY | writable | no_execute);
        }
        Ok(())
    }

    /// Must come before a mapped page is freed or loses a right.
    pub fn unmap(&mut self, range: Range<u64>) {
        let span = LEAF + LEVEL;
        let keys = (LEAF, range.start >> span)..=(LEAF, range.end >> span);
        for (&(_, prefix), table) in self.lower.range_mut(keys) {
            let covered = range.start.max(prefix << span)..range.end.min((prefix + 1) << span);
            covered.step_by(1 << LEAF).for_each(|page| self.is_stale |= set(table, LEAF, page, 0));
        }
    }

    pub fn clear(&mut self) {
        self.processor.leave(&self.root);
        self.root.0.fill(0);
        self.lower.clear();
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        self.processor.leave(&self.root);
    }
}
