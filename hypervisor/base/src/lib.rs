//! What the relay and trusted processes both stand on. Nothing here touches hardware.

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![deny(clippy::cast_possible_truncation)]

extern crate alloc;

pub mod address;
pub mod cast;
pub mod counters;
pub mod errno;
pub mod frame;
pub mod window;
