//! What the three modules share. Each compiles its own copy, and uses a part of it.

#![allow(dead_code)]

pub(crate) mod abi;
pub(crate) mod lock;
pub(crate) mod pages;
pub(crate) mod registered;
pub(crate) mod ring;
pub(crate) mod sys;
pub(crate) mod task;

use kernel::prelude::*;

/// The error for an errno that `kernel::error::code` lacks.
pub(crate) fn errno(number: u32) -> Error {
    Error::from_errno(-(number as i32))
}

/// Splits a C function's result into a count or an error.
pub(crate) fn count(result: i32) -> Result<usize> {
    usize::try_from(result).map_err(|_| Error::from_errno(result))
}

/// Copies whole words first. Linux's `memcpy` repeats a move of one byte, and an emulator takes a
/// step for each.
///
/// # Safety
///
/// As for `core::ptr::copy_nonoverlapping`.
pub(crate) unsafe fn copy_words(from: *const u8, to: *mut u8, length: usize) {
    // SAFETY: as the caller promised.
    unsafe {
        core::arch::asm!("rep movsq", "mov rcx, {tail}", "rep movsb", tail = in(reg) length % 8,
            inout("rsi") from => _, inout("rdi") to => _, inout("rcx") length / 8 => _,
            options(nostack, preserves_flags));
    }
}
