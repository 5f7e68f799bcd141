//! A mapped lane. The hypervisor and the signal handler write it too, so access is volatile.

use core::arch::asm;
use postern_abi::hypercall::{self, Hypercall};
use postern_abi::lane::{DATA_OFFSET, Header, INHERITED_OFFSET, Inherited, Request, Stop};

#[derive(Clone, Copy)]
pub struct Lane(*mut Header);

impl Lane {
    /// # Safety
    ///
    /// A lane must be mapped at `address` whenever the result is used.
    pub unsafe fn at(address: u64) -> Self {
        Self(address as *mut Header)
    }

    /// Runs the trusted thread until it has a request.
    pub fn run(self) -> Result<Request, hypercall::Error> {
        loop {
            let rax;
            // SAFETY: the call changes RAX, the lane, and vector registers, which the twin lacks.
            unsafe {
                asm!(
                    "vmmcall",
                    inout("rax") Hypercall::ThreadRun as u64 => rax,
                    in("rdi") self.thread(), in("rsi") self.0,
                    options(nostack),
                );
            }
            // Otherwise Linux has just taken an interrupt, and perhaps delivered a signal.
            if hypercall::decode(rax)? == Stop::Request as u64 {
                // SAFETY: the lane is mapped.
                return Ok(unsafe { (&raw const (*self.0).request).read_volatile() });
            }
        }
    }

    pub fn thread(self) -> u64 {
        // SAFETY: the lane is mapped.
        unsafe { (&raw const (*self.0).thread).read_volatile() }
    }

    pub fn set_result(self, result: i64) {
        // SAFETY: the lane is mapped.
        unsafe { (&raw mut (*self.0).result).write_volatile(result) };
    }

    pub fn set_signal(self, signal: u64, info: &[u8; 128]) {
        // SAFETY: the lane is mapped.
        unsafe {
            (&raw mut (*self.0).signal_info).write(*info);
            self.signal().write_volatile(signal);
        }
    }

    /// Where the caught signal is noted.
    pub fn signal(self) -> *mut u64 {
        // SAFETY: the lane is mapped.
        unsafe { &raw mut (*self.0).signal }
    }

    pub fn inherited(self) -> *mut Inherited {
        self.0.wrapping_byte_add(INHERITED_OFFSET).cast()
    }

    pub fn data(self) -> *mut u8 {
        self.0.cast::<u8>().wrapping_add(DATA_OFFSET)
    }
}
