//! Lines for the kernel's log.

use crate::sys;
use core::fmt::{self, Write};

/// A line is put together on the stack, and cut to fit with its NUL.
const ROOM: usize = 256;

pub enum Level {
    Error,
    Info,
}

struct Line {
    bytes: [u8; ROOM],
    length: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (slot, byte) in self.bytes[..ROOM - 1].iter_mut().skip(self.length).zip(text.bytes()) {
            *slot = byte;
            self.length += 1;
        }
        Ok(())
    }
}

#[inline(never)]
pub fn print(level: Level, text: fmt::Arguments<'_>) {
    let mut line = Line { bytes: [0; ROOM], length: 0 };
    // What was written before an error is still worth printing.
    let _ = line.write_fmt(text);
    // SAFETY: the last byte is still a NUL.
    unsafe {
        match level {
            Level::Error => sys::shim_pr_err(line.bytes.as_ptr()),
            Level::Info => sys::shim_pr_info(line.bytes.as_ptr()),
        }
    }
}

/// Logs an error, after the module's name.
#[macro_export]
macro_rules! pr_err {
    ($($text:tt)*) => { $crate::print::print($crate::print::Level::Error, format_args!($($text)*)) };
}

/// Logs a notice, after the module's name.
#[macro_export]
macro_rules! pr_info {
    ($($text:tt)*) => { $crate::print::print($crate::print::Level::Info, format_args!($($text)*)) };
}
