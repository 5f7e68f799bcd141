//! What the hypervisor knows about the machine, without touching it: firmware tables, hardware
//! layouts, and the tables that say what a VM may reach.
//!
//! "APM" is the AMD64 Architecture Programmer's Manual, volume 2. "IOMMU" with a section number is
//! the AMD I/O Virtualization Technology specification.

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

extern crate alloc;

pub mod acpi;
pub mod bytes;
pub mod console;
pub mod errata;
pub mod iommu;
pub mod ivrs;
pub mod limiter;
pub mod loader;
pub mod memory;
pub mod multiboot;
pub mod nic;
pub mod page_table;
pub mod pci;
pub mod plan;
pub mod policy;
mod prelude;
pub mod processor;
pub mod screen;
pub mod text;
pub mod vmcb;

use alloc::string::{String, ToString};
use core::fmt::Display;

/// Why the boot cannot go on: the cause and, where there is one, the remedy.
#[derive(Clone, Debug)]
pub struct Error(pub String);

impl<T: Display> From<T> for Error {
    fn from(cause: T) -> Self {
        Self(cause.to_string())
    }
}

/// The result of a step of the boot.
pub type Result<T, E = Error> = core::result::Result<T, E>;

/// Returns an [`Error`] with a formatted message.
#[macro_export]
macro_rules! fail {
    ($($message:tt)*) => {
        return Err($crate::Error::from(format_args!($($message)*)))
    };
}

/// The two VMs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Compute,
    Comm,
}

impl Display for Role {
    fn fmt(&self, f: &mut core::fmt::Formatter) -> core::fmt::Result {
        f.write_str(match self {
            Self::Compute => "compute VM",
            Self::Comm => "comm VM",
        })
    }
}
