//! Programs that work with nothing sealed by hand: each gets only `trust=` and `trusted_mem`.

mod databases;
mod runtimes;

use crate::common::assert_has;
use postern_tests::{Boot, Machine, Result};
use std::time::Duration;

const SOURCES: &str = "tests/guest/compatibility/by_name";
/// One set for every guest and for the compilers, so that one root is built.
const PACKAGES: [&str; 9] = [
    "default-jdk-headless",
    "golang-go",
    "liblmdb-dev",
    "lmdb-utils",
    "nodejs",
    "perl",
    "ruby",
    "sqlite3",
    "strace",
];

fn guest() -> Boot {
    PACKAGES.into_iter().fold(Boot::new(), Boot::package).timeout(Duration::from_secs(600))
}

/// Leaves `script` running in the background, and returns what it printed before the line `ready`.
fn start_until_ready(machine: &mut Machine, script: &str) -> Result<String> {
    const START: &str = r#"said=$(mktemp -u); mkfifo "$said"
        (exec >"$said" 2>&1 3<"$said"; sh -ec "$0" || true; echo ended) &
        sed -E '/^(ready|ended)$/q' "$said""#;
    let said = machine.run(["sh", "-ec", START, script])?.success();
    Ok(said.strip_suffix("ready\n").unwrap_or_else(|| panic!("{script}:\n{said}")).into())
}

#[track_caller]
fn assert_ran_trusted(machine: &Machine, program: &str) {
    assert_has(&machine.log(), &format!("{program} starts as a trusted process"));
}
