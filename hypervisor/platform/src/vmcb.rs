//! The virtual machine control block (APM appendix B), and the numbers that go in it.
//!
//! `tests/vmcb.rs` asserts the offsets.

use postern_base::address::HostPhysical;
use zerocopy::FromZeros;

use crate::Role;
use crate::policy::instruction::{FORBIDDEN, HANDLED};

/// Exit codes (APM appendix C). Those below `NESTED_PAGE_FAULT` also name their intercept.
pub mod exit {
    /// Plus the vector.
    pub const EXCEPTION: u64 = 0x40;
    pub const DEBUG: u64 = EXCEPTION + 1;
    pub const INTERRUPT: u64 = 0x60;
    pub const NMI: u64 = 0x61;
    pub const SMI: u64 = 0x62;
    pub const INIT: u64 = 0x63;
    pub const CPUID: u64 = 0x72;
    pub const INVD: u64 = 0x76;
    pub const HLT: u64 = 0x78;
    pub const INVLPGA: u64 = 0x7a;
    pub const PORT: u64 = 0x7b;
    pub const MSR: u64 = 0x7c;
    pub const SHUTDOWN: u64 = 0x7f;
    pub const VMRUN: u64 = 0x80;
    pub const VMMCALL: u64 = 0x81;
    pub const VMLOAD: u64 = 0x82;
    pub const VMSAVE: u64 = 0x83;
    pub const STGI: u64 = 0x84;
    pub const CLGI: u64 = 0x85;
    pub const SKINIT: u64 = 0x86;
    pub const NESTED_PAGE_FAULT: u64 = 0x400;
}

/// Bits of EFER (APM 3.1.7).
pub mod efer {
    pub const SCE: u64 = 1;
    pub const LME: u64 = 1 << 8;
    pub const LMA: u64 = 1 << 10;
    pub const NXE: u64 = 1 << 11;
    pub const SVME: u64 = 1 << 12;
    pub const FFXSR: u64 = 1 << 14;
    pub const TCE: u64 = 1 << 15;
    pub const AIBRSE: u64 = 1 << 21;
}

pub const CR0_PAGING: u64 = 1 << 31;
/// PG, WP, NE, ET, MP and PE.
const CR0_LONG_MODE: u64 = CR0_PAGING | 0x1_0033;
const CR4_PAE: u64 = 1 << 5;
/// The page attribute table after a reset.
pub const DEFAULT_PAT: u64 = 0x0007_0406_0007_0406;

/// Tags of TLB entries. Zero is that of the hypervisor and of trusted processes.
const COMPUTE_ASID: u32 = 1;
const COMM_ASID: u32 = 2;

/// In `Control::tlb_control`: flush every ASID.
pub const FLUSH_ALL: u32 = 1;
/// In `Control::tlb_control`: flush this guest's ASID. Not every processor has it.
pub const FLUSH_ASID: u32 = 3;

/// In `Control::event_injection` and `Control::interrupted_event` (APM 15.20).
pub const EVENT_VALID: u64 = 1 << 31;
const EVENT_EXCEPTION: u64 = 3 << 8;
const EVENT_HAS_ERROR_CODE: u64 = 1 << 11;
/// The event #UD.
pub const INVALID_OPCODE: u64 = EVENT_VALID | EVENT_EXCEPTION | 6;
/// The event #GP(0).
pub const GENERAL_PROTECTION: u64 = EVENT_VALID | EVENT_EXCEPTION | EVENT_HAS_ERROR_CODE | 13;

/// In `Control::virtual_interrupts` (APM 15.21.4): one is pending, whatever the task priority.
const VIRTUAL_PENDING: u64 = 1 << 8;
const VIRTUAL_IGNORES_PRIORITY: u64 = 1 << 20;
const VIRTUAL_VECTOR_SHIFT: u32 = 32;

#[repr(C, align(4096))]
#[derive(FromZeros)]
pub struct Vmcb {
    pub control: Control,
    pub state: State,
}

/// APM table B-1.
#[repr(C)]
#[derive(FromZeros)]
pub struct Control {
    /// One bit for each exit code.
    intercepts: [u32; 6],
    _reserved_18: [u8; 0x28],
    pub port_bitmap: HostPhysical,
    pub msr_bitmap: HostPhysical,
    pub tsc_offset: u64,
    pub asid: u32,
    pub tlb_control: u32,
    pub virtual_interrupts: u64,
    pub interrupt_shadow: u64,
    pub exit_code: u64,
    pub exit_info_1: u64,
    pub exit_info_2: u64,
    pub interrupted_event: u64,
    pub nested_paging: u64,
    _reserved_98: [u8; 0x10],
    pub event_injection: u64,
    pub nested_cr3: HostPhysical,
    /// With the clean bits, whose zeros make the processor reload everything.
    _reserved_b8: [u8; 0x10],
    /// Stays zero on a processor that does not save it.
    pub next_rip: u64,
    _reserved_d0: [u8; 0x330],
}

/// APM table B-2. VMRUN leaves FS, GS, LDTR, TR and the system-call MSRs to VMLOAD and VMSAVE.
#[repr(C)]
#[derive(FromZeros)]
pub struct State {
    pub es: Segment,
    pub cs: Segment,
    pub ss: Segment,
    pub ds: Segment,
    pub fs: Segment,
    pub gs: Segment,
    /// GDTR, LDTR and IDTR.
    _tables: [Segment; 3],
    pub tr: Segment,
    _reserved_a0: [u8; 0x2b],
    pub cpl: u8,
    _reserved_cc: u32,
    pub efer: u64,
    _reserved_d8: [u8; 0x70],
    pub cr4: u64,
    pub cr3: u64,
    pub cr0: u64,
    pub dr7: u64,
    pub dr6: u64,
    pub rflags: u64,
    pub rip: u64,
    _reserved_180: [u8; 0x58],
    pub rsp: u64,
    _reserved_1e0: [u8; 0x18],
    pub rax: u64,
    pub star: u64,
    pub lstar: u64,
    _cstar: u64,
    pub sfmask: u64,
    /// With the other system-call MSRs and CR2.
    _reserved_220: [u8; 0x48],
    pub pat: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, FromZeros)]
pub struct Segment {
    pub selector: u16,
    /// Bits 40 to 47 and 52 to 55 of the descriptor.
    pub attributes: u16,
    pub limit: u32,
    pub base: u64,
}

impl Segment {
    const CODE_64: u16 = 0xa9b;
    const DATA: u16 = 0xc93;
    const BUSY_TSS: u16 = 0x8b;

    /// A segment of ring 0 over all of memory.
    const fn flat(selector: u16, attributes: u16) -> Self {
        Self { selector, attributes, limit: u32::MAX, base: 0 }
    }
}

impl State {
    /// Points TR at the `size` bytes at the virtual address `base`.
    pub fn set_task_state(&mut self, base: u64, size: u32) {
        self.tr = Segment { selector: 0, attributes: Segment::BUSY_TSS, limit: size - 1, base };
    }
}

impl Vmcb {
    /// Starts afresh for a VM, in flat 64-bit mode with interrupts off, given what confines it: its
    /// port bitmap, its MSR bitmap and its nested page table.
    pub fn set_up_vm(&mut self, role: Role, [ports, msrs, page_table]: [HostPhysical; 3]) {
        /// The selectors of Linux's boot protocol.
        const BOOT_CODE: u16 = 0x10;
        const BOOT_DATA: u16 = 0x18;
        self.zero();
        self.intercept(HANDLED.into_iter().chain(FORBIDDEN));
        self.set_intercept(exit::HLT, role == Role::Comm);
        let Self { control, state } = self;
        (control.port_bitmap, control.msr_bitmap) = (ports, msrs);
        (control.nested_paging, control.nested_cr3) = (1, page_table);
        control.asid = if role == Role::Comm { COMM_ASID } else { COMPUTE_ASID };
        control.tlb_control = FLUSH_ALL;

        state.cs = Segment::flat(BOOT_CODE, Segment::CODE_64);
        [state.ss, state.ds, state.es] = [Segment::flat(BOOT_DATA, Segment::DATA); 3];
        state.set_task_state(0, 1);
        state.efer = efer::SVME | efer::LME | efer::LMA;
        (state.cr0, state.cr4, state.pat) = (CR0_LONG_MODE, CR4_PAE, DEFAULT_PAT);
        // Only the bits that always read as one.
        (state.rflags, state.dr6, state.dr7) = (0x2, 0xffff_0ff0, 0x400);
    }

    /// Gives the guest an interrupt, as soon as it has interrupts on. It is a virtual one, since
    /// QEMU can deliver an injected one a second time, inside its own handler.
    pub fn give_interrupt(&mut self, vector: u8) {
        let vector = u64::from(vector) << VIRTUAL_VECTOR_SHIFT;
        self.control.virtual_interrupts = VIRTUAL_PENDING | VIRTUAL_IGNORES_PRIORITY | vector;
    }

    /// Takes back an interrupt that the guest has not had, because it has kept interrupts off.
    pub fn take_interrupt(&mut self) -> Option<u8> {
        let state = core::mem::take(&mut self.control.virtual_interrupts);
        (state & VIRTUAL_PENDING != 0).then_some((state >> VIRTUAL_VECTOR_SHIFT) as u8)
    }

    /// Makes the events with these exit codes leave the guest.
    pub fn intercept(&mut self, codes: impl IntoIterator<Item = u64>) {
        codes.into_iter().for_each(|code| self.set_intercept(code, true));
    }

    pub fn set_intercept(&mut self, code: u64, exits: bool) {
        let (word, bit) = (&mut self.control.intercepts[code as usize / 32], 1 << (code % 32));
        *word = if exits { *word | bit } else { *word & !bit };
    }

    /// Whether the exit is a write that the nested page table refused.
    pub fn is_write_fault(&self) -> bool {
        const WRITE: u64 = 1 << 1;
        self.control.exit_code == exit::NESTED_PAGE_FAULT && self.control.exit_info_1 & WRITE != 0
    }

    /// Steps over the intercepted instruction, which is `length` bytes long without prefixes.
    /// Where the processor saves no next RIP, a guest that adds prefixes derails only itself.
    pub fn skip_instruction(&mut self, length: u64) {
        match self.control.next_rip {
            0 => self.resume_at(self.state.rip.wrapping_add(length)),
            next => self.resume_at(next),
        }
    }

    /// Completes the intercepted instruction.
    pub fn resume_at(&mut self, rip: u64) {
        self.state.rip = rip;
        self.control.interrupt_shadow = 0;
    }
}
