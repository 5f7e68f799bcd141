//! Performs the speculation barriers that `postern_platform::errata` chooses. Those that must come
//! right before VMRUN, or before the first return after it, are in `svm.s`.

use core::arch::asm;

use postern_platform::errata::Barriers;
use postern_platform::vmcb::Vmcb;
use x86_64::registers::model_specific::Msr;

use super::cpu;
use super::svm::{self, Registers};

const SPEC_CTRL: u32 = 0x48;
pub const PRED_CMD: u32 = 0x49;
/// In `PRED_CMD`.
pub const IBPB: u64 = 1;

/// The barriers of one core.
pub struct Guard {
    barriers: Barriers,
    /// The VM's SPEC_CTRL. The hypervisor and trusted threads run with zero, as Linux's processes do.
    spec_ctrl: u64,
}

impl Guard {
    pub fn new() -> Self {
        // QEMU offers none of them but ignores their MSRs, so the test build at least runs them all.
        let is_test = cfg!(feature = "guard-switches");
        Self {
            barriers: if is_test { Barriers::all() } else { Barriers::choose(cpu::THIS) },
            spec_ctrl: 0,
        }
    }

    /// Runs a VM until its next exit.
    ///
    /// # Safety
    /// As for [`svm::run`].
    pub unsafe fn run_vm(&mut self, vmcb: &mut Vmcb, registers: &mut Registers) {
        if self.barriers.contains(Barriers::CLEAR_DIVIDER) {
            // SAFETY: it divides zero by one.
            unsafe {
                asm!("div {:e}", in(reg) 1, inout("eax") 0 => _, inout("edx") 0 => _, options(nomem, nostack))
            };
        }
        self.set_spec_ctrl(self.spec_ctrl);
        // SAFETY: as the caller promised.
        unsafe { svm::run(vmcb, registers, self.barriers) };
        if self.barriers.contains(Barriers::SWITCH_SPEC_CTRL) {
            // SAFETY: CPUID says that the MSR exists.
            self.spec_ctrl = unsafe { Msr::new(SPEC_CTRL).read() };
            self.set_spec_ctrl(0);
        }
    }

    /// The write is slow, and needless while the VM's value is the hypervisor's.
    fn set_spec_ctrl(&self, value: u64) {
        if self.spec_ctrl != 0 {
            // SAFETY: the MSR has already held this value, or the value is zero.
            unsafe { Msr::new(SPEC_CTRL).write(value) };
        }
    }

    /// Keeps the compute kernel from steering a trusted thread's speculation.
    pub fn before_thread(&self) {
        if !self.barriers.contains(Barriers::IBPB_AT_EXIT) {
            self.after_thread();
        }
    }

    /// Keeps the compute kernel from reading a trusted thread's branches in the predictors.
    pub fn after_thread(&self) {
        if self.barriers.contains(Barriers::IBPB_AROUND_THREAD) {
            // SAFETY: CPUID says that the command exists, and it changes only predictions.
            unsafe { Msr::new(PRED_CMD).write(IBPB) };
        }
    }
}
