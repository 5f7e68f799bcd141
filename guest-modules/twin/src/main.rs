//! The twin: the Linux process that holds a trusted process's PID, credentials and descriptors.
//!
//! It gives the trusted threads time, and makes the system calls that the hypervisor asks for. It
//! trusts the hypervisor; nothing trusts it. It uses no vector register, since `ThreadRun` resets
//! them, and keeps no descriptor of its own, since the table is the program's.

#![no_std]
#![no_main]

mod block;
mod exec;
mod inherited;
#[path = "../../client/interface.rs"]
mod interface;
mod lane;
mod park;
mod relay;
mod serve;
mod signal;
mod spawn;
mod start;
mod sys;

use core::fmt::{self, Write};

/// The status with which shells report a program that cannot be executed.
const CANNOT_EXECUTE: u64 = 126;

core::arch::global_asm!(
    ".globl _start",
    "_start:",
    "mov rdi, rsp",
    "call {start}",
    start = sym start::start,
);

/// Says why the program cannot run, and exits.
fn fail(reason: fmt::Arguments) -> ! {
    let _ = writeln!(sys::StandardError, "postern twin: {reason}");
    sys::exit_group(CANNOT_EXECUTE)
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    fail(format_args!("{info}"))
}
