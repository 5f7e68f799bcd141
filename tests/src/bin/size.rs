//! Prints the size of the trusted code and its dependencies, and fails if it is over budget.

use anyhow::{Result, ensure};
use postern_tests::products::checkout;
use postern_tests::size;
use std::fs;

const BUDGET: usize = 14_000;

fn main() -> Result<()> {
    println!("Trusted but not counted: Rust's core and alloc, and these crates:");
    size::dependencies()?.iter().for_each(|name| println!("        {name}"));
    println!();

    let mut total = 0;
    for folder in ["abi", "hypervisor"] {
        let mut parts = fs::read_dir(checkout().join(folder))?.collect::<Result<Vec<_>, _>>()?;
        parts.sort_by_key(|part| part.file_name());
        for part in parts {
            let lines = size::of_path(&part.path())?;
            if lines > 0 {
                println!("{lines:6}  {folder}/{}", part.file_name().to_string_lossy());
            }
            total += lines;
        }
    }
    println!(
        "{total:6}  lines of trusted code, without blanks, comments and tests (budget {BUDGET})"
    );
    ensure!(total <= BUDGET, "the trusted code is {} lines over its budget", total - BUDGET);
    Ok(())
}
