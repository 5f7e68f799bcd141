//! What the loader works out, without touching the machine.
//!
//! The loader is the first code of each VM, and has no more rights than the kernel that it starts.
//! So nothing here upholds a guarantee. `postern_platform::loader` is its contract with the
//! hypervisor.

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

extern crate alloc;

pub mod acpi;
pub mod comm;
pub mod compute;
pub mod cpuid;
pub mod efi;
pub mod linux;
pub mod memory;
pub mod nic;

use zerocopy::{Immutable, IntoBytes};

/// Sets a field of a structure that is being built, and whose size the caller chose.
fn put<T: IntoBytes + Immutable>(bytes: &mut [u8], offset: usize, value: T) {
    bytes[offset..][..size_of::<T>()].copy_from_slice(value.as_bytes());
}
