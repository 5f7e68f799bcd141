//! The state in which a core runs the hypervisor.

use core::arch::asm;
use core::arch::x86_64::{__cpuid_count, _rdrand64_step, CpuidResult};

use postern_base::address::HostPhysical;
use postern_platform::processor::{self, Feature, Leaf, MEND_RDRAND, Processor};
use postern_platform::vmcb::{DEFAULT_PAT, efer};
use postern_platform::{Result, errata, fail};
use x86_64::instructions::{hlt, interrupts};
use x86_64::registers::control::{Cr4, Cr4Flags, Efer, EferFlags};
use x86_64::registers::model_specific::Msr;

use crate::heap;

const PAT: u32 = 0x277;
const VM_CR: u32 = 0xc001_0114;
const VM_HSAVE_PA: u32 = 0xc001_0117;
/// In VM_CR: an INIT raises #SX instead of resetting the core.
const REDIRECT_INIT: u64 = 1 << 1;
const SVM_DISABLED: u64 = 1 << 4;

/// The core that asks.
pub const THIS: Processor = Processor(&|leaf| cpuid(leaf, 0));

pub fn cpuid(leaf: u32, subleaf: u32) -> Leaf {
    // SAFETY: every 64-bit processor has CPUID.
    let CpuidResult { eax, ebx, ecx, edx } = unsafe { __cpuid_count(leaf, subleaf) };
    [eax, ebx, ecx, edx]
}

/// The plan's check of CPUID, and what only the running processor can tell.
pub fn check() -> Result<()> {
    THIS.check()?;
    // SAFETY: a processor with SVM has this MSR.
    if unsafe { Msr::new(VM_CR).read() } & SVM_DISABLED != 0 {
        fail!("the firmware has disabled SVM: enable SVM (AMD-V) in its set-up");
    }
    if !processor::is_random(try_random) {
        fail!("the processor's RDRAND gives no random numbers: {MEND_RDRAND}");
    }
    Ok(())
}

fn try_random() -> Option<u64> {
    let mut bits = 0;
    // SAFETY: the boot checked for RDRAND.
    (unsafe { _rdrand64_step(&mut bits) } != 0).then_some(bits)
}

/// Random bits. RDRAND fails only for a moment, when it is asked too fast.
pub fn random() -> u64 {
    loop {
        if let Some(bits) = try_random() {
            return bits;
        }
    }
}

/// Readies this core to run guests, on the hypervisor's page tables.
///
/// # Safety
/// `check` must have passed, and `page_table` must be as for [`set_page_table`].
pub unsafe fn start(page_table: HostPhysical) {
    for fix in errata::fixes(THIS) {
        log::debug!("core {}: applying the fix \"{}\"", THIS.apic_id(), fix.name);
        let mut msr = Msr::new(fix.msr);
        // SAFETY: the affected processors have this MSR, and the bit changes no address.
        unsafe { msr.write(fix.apply(msr.read())) };
    }
    let automatic_ibrs = if THIS.has(Feature::AUTOMATIC_IBRS) { efer::AIBRSE } else { 0 };
    let host_state: &mut [u8; 4096] = heap::permanent();
    // SAFETY: the features exist, no address changes its meaning, and the processor alone uses
    // `host_state`. With the global flag clear, RFLAGS.IF lets no interrupt in.
    unsafe {
        // FFXSR would make XSAVE skip the XMM registers.
        Efer::write_raw(
            (Efer::read_raw() & !efer::FFXSR) | efer::SCE | efer::NXE | efer::SVME | automatic_ibrs,
        );
        Cr4::update(|cr4| {
            *cr4 |= Cr4Flags::OSFXSR | Cr4Flags::OSXMMEXCPT_ENABLE | Cr4Flags::OSXSAVE;
            cr4.set(Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION, THIS.has(Feature::SMEP));
            cr4.set(Cr4Flags::SUPERVISOR_MODE_ACCESS_PREVENTION, THIS.has(Feature::SMAP));
        });
        Msr::new(PAT).write(DEFAULT_PAT);
        set_page_table(page_table);
        Msr::new(VM_HSAVE_PA).write(HostPhysical::of(host_state).0);
        Msr::new(VM_CR).write(Msr::new(VM_CR).read() | REDIRECT_INIT);
        asm!("clgi", "sti", options(nostack));
    }
}

/// Also empties the host's part of the TLB.
///
/// # Safety
/// The table must map all that the hypervisor uses, at its place in the direct map.
pub unsafe fn set_page_table(root: HostPhysical) {
    // SAFETY: as the caller promised.
    unsafe { asm!("mov cr3, {}", in(reg) root.0, options(nostack)) };
}

/// Lets the firmware handle a pending SMI here, outside any guest. Interrupts stay pending.
pub fn serve_smi() {
    // SAFETY: SVM is on. The handlers of NMI and #SX, which can arrive too, just return.
    unsafe { asm!("cli", "stgi", "nop", "clgi", "sti") };
}

/// Stops this core for good. The firmware's SMIs are still served, as it may wait for every core.
pub fn halt() -> ! {
    interrupts::disable();
    if Efer::read().contains(EferFlags::SECURE_VIRTUAL_MACHINE_ENABLE) {
        // SAFETY: SVM is on. The handlers of NMI and #SX, which can now arrive, just return.
        unsafe { asm!("stgi", options(nostack)) };
    }
    loop {
        hlt();
    }
}
