//! What a trusted thread needs from the hardware.

use crate::prelude::*;
use postern_base::address::{GuestPhysical, HostPhysical, Virtual};
use postern_base::frame::{Frame, Page};
use postern_base::window::Window;

/// The vectors of exceptions (AMD64 manual, volume 2, section 8.2).
pub mod vector {
    pub const DEBUG: u8 = 1;
    pub const NMI: u8 = 2;
    pub const BREAKPOINT: u8 = 3;
    pub const GENERAL_PROTECTION: u8 = 13;
    pub const PAGE_FAULT: u8 = 14;
    /// #SX, which a redirected INIT raises.
    pub const SECURITY: u8 = 30;
}

/// General registers, in the order of Linux's `sigcontext`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Registers {
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
    pub rdi: u64,
    pub rsi: u64,
    pub rbp: u64,
    pub rbx: u64,
    pub rdx: u64,
    pub rax: u64,
    pub rcx: u64,
    pub rsp: u64,
    pub rip: u64,
    pub rflags: u64,
}

/// All of a thread's processor state.
pub struct Context {
    pub registers: Registers,
    pub fs_base: u64,
    pub gs_base: u64,
    /// An XSAVE area in the standard format, which XRSTOR always accepts.
    pub vector: Frame,
}

/// Offsets in an XSAVE area (AMD64 manual, volume 2, section 11.5).
const MXCSR: usize = 24;
const HEADER: usize = 512;
const MXCSR_INITIAL: u32 = 0x1f80;
const MXCSR_DEFINED: u32 = 0xffff;

impl Context {
    pub(crate) fn new() -> Result<Self> {
        let (registers, vector) = (Registers::default(), frame::allocate()?);
        let mut context = Self { registers, fs_base: 0, gs_base: 0, vector };
        context.reset_vector();
        Ok(context)
    }

    pub(crate) fn duplicate(&self) -> Result<Self> {
        let mut vector = frame::allocate()?;
        vector.0 = self.vector.0;
        Ok(Self { vector, ..*self })
    }

    pub(crate) fn reset_vector(&mut self) {
        self.set_vector_header(MXCSR_INITIAL, 0);
    }

    /// Clears the reserved bits of an area that the program has written: XRSTOR would fault.
    pub(crate) fn sanitize_vector(&mut self, features: u64) {
        let word = |offset| u64::read_from_prefix(frame::after(&self.vector.0, offset));
        let [mxcsr, in_use] = [MXCSR, HEADER].map(|offset| word(offset).map_or(0, |it| it.0));
        self.set_vector_header(uint(mxcsr) & MXCSR_DEFINED, in_use & features);
    }

    fn set_vector_header(&mut self, mxcsr: u32, in_use: u64) {
        frame::copy(frame::after_mut(&mut self.vector.0, MXCSR), mxcsr.as_bytes());
        let header = [in_use, 0, 0, 0, 0, 0, 0, 0];
        frame::copy(frame::after_mut(&mut self.vector.0, HEADER), header.as_bytes());
    }
}

/// Why a thread stopped running.
#[derive(Clone, Copy, Debug)]
pub enum Exit {
    /// An interrupt has come for the compute VM, which must run next.
    Interrupt,
    /// RIP is past the instruction.
    SystemCall,
    /// `address` is that of a page fault.
    Exception { vector: u8, error_code: u32, address: Virtual },
}

/// A page of the compute VM's RAM.
pub struct GuestPage {
    pub address: HostPhysical,
    pub window: Box<dyn Window>,
}

/// The compute core.
pub trait Processor {
    /// Runs a thread in ring 3 on the page tables at `root`, whose upper half is the processor's to
    /// fill; `is_stale` if translations were removed since they last ran. Vector state stays in the
    /// registers until [`Self::unload`], and the tables in use until [`Self::leave`].
    fn run(&self, context: &mut Context, root: &mut Page, is_stale: bool) -> Exit;
    /// Must come before `root` is cleared, or any of its tables freed.
    fn leave(&self, root: &Page);
    /// Saves the vector state if it is in the registers, and leaves nothing of it there.
    fn unload(&self, context: &mut Context);
    /// The XSAVE features that threads get, and the size of their area: at most a page.
    fn vector_format(&self) -> (u64, usize);
    /// The page at `address`, if that is the start of a page of the compute VM's RAM.
    fn guest_page(&self, address: GuestPhysical) -> Option<GuestPage>;
    /// CR3 of the twin that runs the thread, and the number of levels in its page tables.
    fn twin_tables(&self) -> (u64, u32);
    /// The vDSO, which expects the first page of the compute VM's ring just below it.
    fn vdso(&self) -> &'static Page;
    /// Spins until `is_over`, for a fraction of a millisecond at most.
    fn spin(&self, is_over: &dyn Fn() -> bool);
    /// Random bits that no guest knows.
    fn random(&self) -> u64;
}
