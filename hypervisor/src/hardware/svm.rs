//! Entering a guest (APM 15.5).
//!
//! VMRUN switches neither vector state, XCR0, PKRU and DR0 to DR3, nor what [`vmload`] loads.
//! Whoever runs a trusted thread on a VM's core must switch those.

use core::arch::asm;

use postern_base::address::HostPhysical;
use postern_platform::errata::Barriers;
use postern_platform::processor::Feature;
use postern_platform::vmcb::{EVENT_VALID, FLUSH_ALL, FLUSH_ASID, Vmcb};
pub use postern_process::processor::Registers;
use spin::Once;

use super::cpu;

unsafe extern "sysv64" {
    fn svm_run(vmcb: HostPhysical, registers: *mut Registers, barriers: u32);
}

/// Runs a guest until its next exit. An event whose delivery the exit cut short is set up to be
/// injected again; a requested TLB flush happens once. RAX, RSP, RIP and RFLAGS are the VMCB's, and
/// those fields of `registers` are left alone.
///
/// # Safety
/// The VMCB must confine its guest: by its intercepts, and by nested page tables.
pub unsafe fn run(vmcb: &mut Vmcb, registers: &mut Registers, barriers: Barriers) {
    // SAFETY: `svm_run` keeps the calling convention, and the guest is confined.
    unsafe { svm_run(HostPhysical::of(&raw mut *vmcb), registers, barriers.bits()) };
    let control = &mut vmcb.control;
    control.tlb_control = 0;
    let interrupted = control.interrupted_event & EVENT_VALID != 0;
    control.event_injection = if interrupted { control.interrupted_event } else { 0 };
}

/// Makes the next `run` drop the guest's TLB entries first.
pub fn flush_tlb(vmcb: &mut Vmcb) {
    static COMMAND: Once<u32> = Once::new();
    let best = || if cpu::THIS.has(Feature::FLUSH_BY_ASID) { FLUSH_ASID } else { FLUSH_ALL };
    vmcb.control.tlb_control = *COMMAND.call_once(best);
}

/// Loads FS, GS, TR, LDTR and the system-call MSRs from `vmcb`.
pub fn vmload(vmcb: &Vmcb) {
    // SAFETY: only a trusted thread uses these, and a VMCB is aligned.
    unsafe {
        asm!("vmload rax", in("rax") HostPhysical::of(vmcb).0, options(nostack, readonly, preserves_flags))
    };
}

/// Stores in `vmcb` what `vmload` loads.
pub fn vmsave(vmcb: &mut Vmcb) {
    // SAFETY: it writes only integers inside `vmcb`.
    unsafe {
        asm!("vmsave rax", in("rax") HostPhysical::of(&raw mut *vmcb).0, options(nostack, preserves_flags))
    };
}
