//! Boots Postern in QEMU through GRUB, and runs commands in the compute VM.
//!
//! Describe a [`Boot`], start it, and talk to the [`Machine`]:
//!
//! ```text
//! let server = Http::start()?;
//! server.serve("/hello", "hello\n");
//! let mut machine = Boot::new().trust("/usr/bin/curl").start()?;
//! assert_eq!(machine.run(["curl", "-sS", &server.url("/hello")])?.success(), "hello\n");
//! ```
//!
//! The library expects the toolchain tree: use it through `scripts/test` or `scripts/shell`.

mod boot;
pub mod bytes;
pub mod cache;
mod capture;
mod config;
pub mod counters;
pub mod debian;
mod files;
pub mod first_release;
pub mod gdb;
mod http;
mod image;
pub mod initrd;
mod lvm;
mod machine;
pub mod medium;
mod nested;
pub mod network;
mod outcome;
pub mod packages;
pub mod paths;
mod peer;
pub mod products;
pub mod protocol;
mod qemu;
mod qmp;
mod serial;
mod server;
pub mod size;
pub mod stock;
pub mod tools;
pub mod workstation;

pub use anyhow::Result;
pub use boot::Boot;
pub use capture::Capture;
pub use config::Config;
pub use counters::Counters;
pub use http::{Http, Pause};
pub use machine::Machine;
pub use outcome::{Failure, Output};
pub use peer::Peer;
pub use postern_abi::counter::Counter;
pub use qemu::{Accel, Disk, Firmware, Hardware};
pub use server::Server;
pub use stock::Linux;
