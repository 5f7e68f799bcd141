//! What the relay and trusted processes both stand on. Nothing here touches hardware.

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

extern crate alloc;

pub mod address;
pub mod counters;
pub mod errno;
pub mod frame;
pub mod window;
