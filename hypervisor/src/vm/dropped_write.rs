//! Drops a write that ordinary firmware makes, but that must not reach the hardware.
//!
//! The hypervisor decodes no instruction. The VM makes the write again, for a single step, under a
//! second nested page table in which the address leads to a page of RAM that nothing reads. A
//! hostile kernel that drags the step out gains only that page.

use postern_base::address::HostPhysical;
use postern_platform::limiter::Limiter;
use postern_platform::memory::RangeSet;
use postern_platform::vmcb::{EVENT_VALID, exit};
use spin::Mutex;

use super::Vm;
use crate::hardware::{clock, svm};

/// In RFLAGS.
const SINGLE_STEP: u64 = 1 << 8;
/// An interrupt's handler must not run inside the step. The write faults again after it.
const STEP_ENDS: [u64; 3] = [exit::DEBUG, exit::INTERRUPT, exit::NMI];

/// Where a VM's writes are dropped.
pub struct DroppedWrites {
    pub addresses: RangeSet,
    /// The VM's nested page table, with RAM at `addresses`.
    pub page_table: HostPhysical,
}

impl Vm {
    /// Deals with the exit if it is such a write. Returns false if an exit is still to be handled:
    /// this one, or one that ended the step.
    pub(super) fn drop_write(&mut self) -> bool {
        let (control, state) = (&self.vmcb.control, &self.vmcb.state);
        let (address, rflags, dr6) = (control.exit_info_2, state.rflags, state.dr6);
        let is_droppable = |it: &&DroppedWrites| {
            self.vmcb.is_write_fault()
                && control.event_injection & EVENT_VALID == 0
                && it.addresses.contains(&(address..address.saturating_add(1)))
        };
        let Some(dropped) = self.description.dropped_writes.as_ref().filter(is_droppable) else {
            return false;
        };

        let usual = self.set_step(dropped.page_table, true);
        self.vmcb.state.rflags |= SINGLE_STEP;
        self.enter();
        self.set_step(usual, false);
        let state = &mut self.vmcb.state;
        (state.rflags, state.dr6) = ((state.rflags & !SINGLE_STEP) | (rflags & SINGLE_STEP), dr6);

        // Firmware may write for as long as the machine runs, and would push out all other lines.
        static LIMIT: Mutex<Limiter> = Mutex::new(Limiter::new(20, 60_000));
        let code = self.vmcb.control.exit_code;
        if code == exit::DEBUG && LIMIT.lock().admit(clock::now_ms()).is_some() {
            log::warn!("{}: dropped a write to {address:#x}", self.role);
        }
        STEP_ENDS.contains(&code)
    }

    /// Returns the page table that was in use.
    fn set_step(&mut self, page_table: HostPhysical, is_stepping: bool) -> HostPhysical {
        STEP_ENDS.into_iter().for_each(|code| self.vmcb.set_intercept(code, is_stepping));
        svm::flush_tlb(self.vmcb);
        core::mem::replace(&mut self.vmcb.control.nested_cr3, page_table)
    }
}
