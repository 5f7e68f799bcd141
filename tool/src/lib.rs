//! The library behind the `postern` command.
//!
//! It runs before boot, on a system that the user still trusts, and does the work that the
//! hypervisor is spared: parsing ELF, following links and finding libraries. Only `status` runs
//! under Postern.

#![forbid(unsafe_code)]

pub mod audit;
pub mod bundle_file;
pub mod check;
mod hints;
pub mod inspect;
pub mod install;
pub mod learn;
pub mod manifest;
pub mod origin;
pub mod root;
pub mod seal;
pub mod secure_boot;
pub mod settings;
pub mod status;
mod text;
