//! UEFI's Secure Boot with the user's own key: making that key, and judging what the firmware trusts.
//!
//! OpenSSL does the cryptography. Section numbers are those of the UEFI specification, version 2.10.

mod certificate;
pub mod keys;
pub mod lists;
mod next_boot;

pub use next_boot::{NextBoot, State};

use crate::check::is_under_postern;
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::process::Command;

/// A signed image tells Linux by this argument whether Secure Boot was on: the value is `y` or empty.
pub const BOOT_ARGUMENT: &str = "postern.secure_boot=";

/// Keeps an honest user from showing the key to the kernel that it guards against.
pub(crate) fn refuse_under_postern() -> Result<()> {
    ensure!(
        !is_under_postern(Path::new("/")),
        "Postern is running, and its Linux must never see the key; use another computer"
    );
    Ok(())
}

/// Runs a program from the Debian package `package`, and returns its standard output.
pub(crate) fn run(command: &mut Command, package: &str) -> Result<Vec<u8>> {
    let name = command.get_program().to_string_lossy().into_owned();
    let output = command.output();
    let output =
        output.with_context(|| format!("cannot start {name}, of the package {package}"))?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{name} failed ({}):\n{}", output.status, said.trim_end());
    Ok(output.stdout)
}
