//! `postern-package [LINUX]`, behind `scripts/package`: builds the packages, and prints their paths.
//! The compute VM gets that build of Linux, or else Debian's kernel by way of DKMS.

use anyhow::Result;
use postern_tests::{packages, products};
use std::env;
use std::path::Path;

fn main() -> Result<()> {
    let (tool, output) = (products::release_tool()?, products::checkout().join("target/packages"));
    let built = match env::args_os().nth(1) {
        Some(linux) => packages::build(Path::new(&linux), &tool, &output)?,
        None => packages::build_for_dkms(&tool, &output)?,
    };
    for package in built {
        println!("{}", package.display());
    }
    Ok(())
}
