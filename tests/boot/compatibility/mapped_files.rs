//! G6 for files and their mappings: a trusted run of tests/guest/files.c prints what a plain one does.

use crate::common::assert_has;
use crate::context::{PLAIN, TRUSTED};
use crate::hostile::compile;
use postern_tests::{Boot, Result};
use std::{ops::Range, time::Duration};

fn compare(seeds: Range<u32>, steps: u32) -> Result<()> {
    let files = compile("files", &[])?;
    let boot = Boot::new().file(TRUSTED, files.clone()).file(PLAIN, files).trust(TRUSTED);
    let mut machine = boot.timeout(Duration::from_secs(20 * 60)).start()?;
    machine.sh("mkdir /opt/disk /opt/memory && busybox mount -t tmpfs none /opt/memory")?.success();
    for seed in seeds {
        let folder = if seed % 3 == 0 { "/opt/memory" } else { "/opt/disk" };
        let mut run = |program| machine.sh(&format!("{program} {folder} {seed} {steps}"));
        let (plain, trusted) = (run(PLAIN)?.success(), run(TRUSTED)?.success());
        for part in ["SIGBUS", "stored", "from the disk", "a mapping", "at the end"] {
            assert_has(&plain, part);
        }
        let difference =
            plain.lines().zip(trusted.lines()).enumerate().find(|(_, it)| it.0 != it.1);
        assert_eq!((difference, trusted.len()), (None, plain.len()), "seed {seed}");
    }
    assert_has(&machine.log(), &format!("{TRUSTED} starts as a trusted process"));
    Ok(())
}

#[test]
fn random_calls_on_files_and_mappings_give_linuxs_results() -> Result<()> {
    compare(0..6, 600)
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored many_more"]
fn many_more_random_calls_do_too() -> Result<()> {
    compare(100..160, 3000)
}
