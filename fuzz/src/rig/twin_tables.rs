//! The page tables of the twins, which all share one set. They cover the first 2 MiB.

use super::Machine;
use super::processor::TWIN_ROOT;
use postern_base::address::GuestPhysical;
use postern_base::frame::PAGE_SIZE;
use postern_base::window::Window;
use postern_process::processor::Processor;

const PAGE: u64 = PAGE_SIZE as u64;
const LEAF_TABLE: u64 = TWIN_ROOT + 3 * PAGE;

/// Bits of an entry.
pub mod entry {
    /// Present, and open to user mode.
    pub const READ: u64 = 0b101;
    pub const WRITE: u64 = 0b111;
    pub const ACCESSED: u64 = 1 << 5;
    pub const DIRTY: u64 = 1 << 6;
    pub const LARGE: u64 = 1 << 7;
}

impl Machine {
    /// A page of the compute VM. Those from 0 to 11 hold no table.
    pub fn guest_page(&self, number: u64) -> Box<dyn Window> {
        self.core.guest_page(GuestPhysical(number * PAGE)).expect("a page of the compute VM").window
    }

    /// Sets the last entry on the way to `address`, and leaves all rights to that one.
    pub fn set_twin_entry(&self, address: u64, value: u64) {
        (0..3).for_each(|depth| {
            self.set_twin_link(depth, (TWIN_ROOT + (depth + 1) * PAGE) | entry::WRITE)
        });
        self.guest_page(LEAF_TABLE / PAGE).put(slot(address), &value);
    }

    /// Sets the first entry of the table that lies `depth` levels below the root.
    pub fn set_twin_link(&self, depth: u64, value: u64) {
        self.guest_page(TWIN_ROOT / PAGE + depth).put(0, &value);
    }

    pub fn twin_entry(&self, address: u64) -> u64 {
        self.guest_page(LEAF_TABLE / PAGE).get(slot(address))
    }
}

fn slot(address: u64) -> usize {
    (address / PAGE % 512) as usize * size_of::<u64>()
}
