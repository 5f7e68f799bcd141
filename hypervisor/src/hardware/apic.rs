//! The local APIC (APM chapter 16). After boot it belongs to the core's VM, and the hypervisor
//! only sends interrupts through it, and clears it between two lives of the comm VM.
//!
//! Registers go by their x2APIC MSRs here, and an xAPIC is made to look the same.

use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst, fence};

use postern_base::address::HostPhysical;
use postern_platform::iommu::FIRST_VECTOR;
use postern_platform::plan::ApicMode;
use postern_platform::policy::apic::MASKED;
use postern_platform::policy::msr::X2APIC;
use x86_64::registers::model_specific::Msr;

use super::clock;

const BASE: u32 = 0x1b;
const ID: u32 = 0x802;
const TASK_PRIORITY: u32 = 0x808;
pub const END_OF_INTERRUPT: u32 = 0x80b;
const LOGICAL_ID: u32 = 0x80d;
const SPURIOUS: u32 = 0x80f;
const COMMAND: u32 = 0x830;
/// Only an xAPIC has it.
const DESTINATION: u32 = 0x831;
const TIMER_VECTOR: u32 = 0x832;
const LINT0_VECTOR: u32 = 0x835;
const LINT1_VECTOR: u32 = 0x836;
const ERROR_VECTOR: u32 = 0x837;
const TIMER_INITIAL: u32 = 0x838;
const TIMER_DIVIDER: u32 = 0x83e;
const SELF_IPI: u32 = 0x83f;

/// In `BASE`.
const X2APIC_MODE: u64 = 1 << 10;
const ENABLED: u64 = 1 << 11;
/// In `COMMAND`.
const NMI: u64 = 4 << 8;
const INIT: u64 = 5 << 8;
const STARTUP: u64 = 6 << 8;
const SENDING: u32 = 1 << 12;
const ASSERT: u64 = 1 << 14;
const TO_SELF: u64 = 1 << 18;
const TO_ALL_OTHERS: u64 = 3 << 18;
/// Where an xAPIC has an APIC ID in a register.
const XAPIC_ID_SHIFT: u32 = 24;
const SOFTWARE_ENABLE: u64 = 1 << 8;
const SPURIOUS_VECTOR: u64 = 0xff;

/// The address of the xAPIC's registers, or zero in x2APIC mode. All cores have the same.
static XAPIC: AtomicU64 = AtomicU64::new(0);

/// A core, by its APIC ID. The IOMMU's basic interrupt tables take 8 bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Core(pub u8);

impl Core {
    /// Raises a fixed interrupt in this core's VM, from either core. The VM sees earlier writes to
    /// memory first. The vector of an exception raises nothing.
    pub fn interrupt(self, vector: u8) {
        if vector >= FIRST_VECTOR {
            self.send(vector.into());
        }
    }

    /// Raises an NMI in this core's VM.
    pub fn raise_nmi(self) {
        self.send(NMI);
    }

    /// Starts a core that was reset, in real mode at `page`, below 1 MiB.
    ///
    /// # Safety
    /// The page must hold code that leads into the hypervisor.
    pub unsafe fn start(self, page: HostPhysical) {
        self.send(STARTUP | (page.0 >> 12));
    }

    fn send(self, message: u64) {
        fence(SeqCst);
        write(COMMAND, (u64::from(self.0) << 32) | ASSERT | message);
    }
}

/// Turns this core's APIC on. One that the firmware left in x2APIC mode stays so.
pub fn enable(mode: ApicMode) {
    let mut base = Msr::new(BASE);
    // SAFETY: the plan chose a mode that the processor has, and the APIC stays where it is.
    // x2APIC mode can only be entered from xAPIC mode.
    let is_xapic = unsafe {
        base.write(base.read() | ENABLED);
        if mode == ApicMode::X2apic {
            base.write(base.read() | X2APIC_MODE);
        }
        base.read() & X2APIC_MODE == 0
    };
    XAPIC.store(if is_xapic { address() } else { 0 }, Relaxed);
    // The firmware leaves a pin open to the 8259, whose vectors a guest could choose.
    write(LINT0_VECTOR, MASKED);
    write(LINT1_VECTOR, MASKED);
    // Last, since only this makes QEMU forget an interrupt that the pin has raised.
    switch(SOFTWARE_ENABLE);
}

pub fn mode() -> ApicMode {
    if XAPIC.load(Relaxed) == 0 { ApicMode::X2apic } else { ApicMode::Xapic }
}

/// The page at which it answers in xAPIC mode. It lies below 4 GiB, and so is mapped.
pub fn address() -> u64 {
    // SAFETY: every 64-bit processor has this MSR.
    unsafe { Msr::new(BASE).read() & !0xfff }
}

/// Writes the spurious vector register for a guest, and returns whether the APIC is on. The vector
/// stays Linux's usual one, so that it cannot pass for a trusted thread's exception.
pub fn switch(value: u64) -> bool {
    write(SPURIOUS, (value & SOFTWARE_ENABLE) | SPURIOUS_VECTOR);
    value & SOFTWARE_ENABLE != 0
}

/// Sleeps on a core whose VM has stopped, and leaves the APIC as that VM first found it. Whatever
/// is pending or arrives is dropped, an NMI or INIT too, and the firmware's SMIs are served.
pub fn idle(ms: u64) {
    const PRIORITY_CLASSES: usize = 16;
    const UNDIVIDED: u64 = 0b1011;
    const PERIODIC: u64 = 1 << 17;
    /// 2 to 80 ms, by the timer's rate.
    const TICK: u32 = 2_000_000;
    switch(SOFTWARE_ENABLE);
    write(ERROR_VECTOR, MASKED);
    write(TASK_PRIORITY, 0);
    // Each class can have one interrupt in service.
    (0..PRIORITY_CLASSES).for_each(|_| write(END_OF_INTERRUPT, 0));
    write(TIMER_DIVIDER, UNDIVIDED);
    write(TIMER_VECTOR, PERIODIC | u64::from(FIRST_VECTOR));
    write(TIMER_INITIAL, TICK.into());
    let deadline = clock::now_ms() + ms;
    // SAFETY: SVM is on, and the handler returns from every interrupt with all registers intact.
    unsafe {
        asm!("stgi");
        while clock::now_ms() < deadline {
            asm!("hlt");
        }
        write(TIMER_VECTOR, MASKED);
        write(TIMER_INITIAL, 0);
        asm!("clgi");
    }
}

/// Resets all other cores, listed by ACPI or not. They leave the firmware's idle loop, which lies
/// in the compute VM's memory.
pub fn reset_other_cores() {
    write(COMMAND, TO_ALL_OTHERS | ASSERT | INIT);
}

/// Like [`Core::start`], for all cores that are still reset. The others ignore it.
///
/// # Safety
/// The page must hold code that leads into the hypervisor.
pub unsafe fn start_other_cores(page: HostPhysical) {
    write(COMMAND, TO_ALL_OTHERS | ASSERT | STARTUP | (page.0 >> 12));
}

/// Reads a register that an x2APIC has. In xAPIC mode, any MSR of `X2APIC` will do.
pub fn read(register: u32) -> u64 {
    let id = || u64::from(load(ID) >> XAPIC_ID_SHIFT);
    match register {
        // SAFETY: the register exists, and reading it has no effect.
        _ if mode() == ApicMode::X2apic => unsafe { Msr::new(register).read() },
        ID => id(),
        // A cluster of 16 cores, and a bit for this one (APM 16.14).
        LOGICAL_ID => ((id() / 16) << 16) | (1 << (id() % 16)),
        _ => load(register).into(),
    }
}

/// Writes a value that this module or the MSR policy has found harmless. In x2APIC mode it must
/// have no reserved bit.
pub fn write(register: u32, value: u64) {
    match register {
        // SAFETY: the value is valid, and no register of the APIC moves memory.
        _ if mode() == ApicMode::X2apic => unsafe { Msr::new(register).write(value) },
        SELF_IPI => write(COMMAND, TO_SELF | ASSERT | u64::from(value as u8)),
        COMMAND => {
            const TIME_LIMIT_MS: u64 = 1;
            if load(COMMAND) & SENDING != 0 {
                clock::wait_until(TIME_LIMIT_MS, || load(COMMAND) & SENDING == 0);
            }
            store(DESTINATION, ((value >> u32::BITS) as u32) << XAPIC_ID_SHIFT);
            store(COMMAND, value as u32);
        }
        _ => store(register, value as u32),
    }
}

/// An xAPIC has its registers in the order of the MSRs, 16 bytes apart.
fn in_memory(register: u32) -> *mut u32 {
    assert!(X2APIC.contains(&register));
    HostPhysical(XAPIC.load(Relaxed) + 16 * u64::from(register - X2APIC.start())).pointer()
}

fn load(register: u32) -> u32 {
    // SAFETY: it is in the xAPIC's page, which the firmware's MTRRs make uncached.
    unsafe { in_memory(register).read_volatile() }
}

fn store(register: u32, value: u32) {
    // SAFETY: as in `load`.
    unsafe { in_memory(register).write_volatile(value) }
}
