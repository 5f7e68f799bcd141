//! Trusted processes: their memory, registers and system calls, out of both VMs' reach (G4).
//!
//! Each thread's life is one `async` function (see `thread`). It is suspended whenever the compute
//! VM must run, and dropped when the thread ends, which releases whatever its call was holding.
//! Everything that comes out of a lane is hostile. All of this runs on the compute core only.

#![no_std]
#![allow(non_upper_case_globals, reason = "Linux's names for system calls")]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![deny(clippy::cast_possible_truncation)]

extern crate alloc;

mod buffers;
mod calls;
mod descriptors;
mod heap;
mod image;
mod lane;
mod memory;
mod net;
mod prelude;
mod process;
pub mod processor;
mod signal_frame;
mod system;
mod thread;

pub use system::System;
