//! Counts lines of code: not blank, not a comment, and not in `tests/` or a `tests.rs`.
//! Also lists the crates of others that the hypervisor links.

use crate::products::checkout;
use crate::tools::Run;
use anyhow::Result;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

/// Rust, assembly, C and linker scripts.
const EXTENSIONS: [&str; 6] = ["rs", "s", "S", "c", "h", "ld"];

/// The lines of code in a file, or in and below a folder.
pub fn of_path(path: &Path) -> Result<usize> {
    if ["tests", "tests.rs", "target"].iter().any(|name| path.ends_with(name)) {
        Ok(0)
    } else if path.is_dir() {
        fs::read_dir(path)?.map(|entry| of_path(&entry?.path())).sum()
    } else if path.extension().is_some_and(|found| EXTENSIONS.iter().any(|it| found == *it)) {
        Ok(of_text(&fs::read_to_string(path)?))
    } else {
        Ok(0)
    }
}

/// The lines of code in a source text. A block comment that starts after code counts as code.
pub fn of_text(text: &str) -> usize {
    let mut in_block = false;
    let mut has_code = |mut line: &str| loop {
        if in_block {
            let Some((_, after)) = line.split_once("*/") else { return false };
            (line, in_block) = (after, false);
        }
        line = line.trim_start();
        match line.strip_prefix("/*") {
            Some(comment) => (line, in_block) = (comment, true),
            None => return !line.is_empty() && !line.starts_with("//"),
        }
    };
    text.lines().filter(|line| has_code(line)).count()
}

/// Each crate from outside the checkout that the hypervisor links, as `NAME vVERSION (LICENCE)`.
pub fn dependencies() -> Result<BTreeSet<String>> {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(checkout()).args(["tree", "--locked", "--package", "postern-hypervisor"]);
    cargo.args(["--target", "x86_64-unknown-none", "--edges", "normal,no-proc-macro"]);
    cargo.args(["--prefix", "none", "--no-dedupe", "--format", "{p} ({l})"]);
    let tree = String::from_utf8(cargo.run()?.stdout)?;
    Ok(tree.lines().filter(|line| !line.starts_with("postern-")).map(String::from).collect())
}
