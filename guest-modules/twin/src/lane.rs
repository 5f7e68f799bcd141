//! A mapped lane. The hypervisor and the signal handler write it too, so access is volatile.

use crate::sys;
use core::arch::asm;
use core::mem::offset_of;
use linux_raw_sys::general::{__NR_set_robust_list, robust_list_head};
use postern_abi::hypercall::{self, Hypercall};
use postern_abi::lane::{
    DATA_OFFSET, HELD_LOCK_OFFSET, Header, INHERITED_OFFSET, Inherited, Request, Stop,
};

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

    /// Has Linux free the lock that the hypervisor names here, if this thread is killed.
    pub fn register_held_lock(self) {
        let offset = HELD_LOCK_OFFSET - offset_of!(robust_list_head, list_op_pending);
        let head = self.0.wrapping_byte_add(offset).cast::<u64>();
        // SAFETY: the lane is mapped, and these words are unused. An empty list points to itself.
        unsafe {
            head.write_volatile(head as u64);
            let _ = sys::call(
                __NR_set_robust_list,
                [head as u64, size_of::<robust_list_head>() as u64],
            );
        }
    }

    pub fn inherited(self) -> *mut Inherited {
        self.0.wrapping_byte_add(INHERITED_OFFSET).cast()
    }

    pub fn data(self) -> *mut u8 {
        self.0.cast::<u8>().wrapping_add(DATA_OFFSET)
    }
}
