//! G6 for files, mappings and descriptors: a trusted run of tests/guest/files.c prints what a plain
//! one does.

use crate::common::assert_has;
use crate::context::{PLAIN, TRUSTED};
use crate::hostile::compile;
use postern_tests::{Boot, Machine, Result, products::checkout};
use std::time::{Duration, Instant};

const LONG_RUN: Duration = Duration::from_secs(10 * 60);
/// Every run must come upon these, or it compares too little.
const EVENTS: [&str; 9] = [
    "SIGBUS",
    "stored",
    "from the disk",
    "a mapping",
    "a long read",
    "a long write",
    "EBADF",
    "EINVAL",
    "at the end",
];
/// How many lines before a difference are shown.
const CONTEXT: usize = 12;

fn start() -> Result<Machine> {
    let descriptors = checkout().join("tests/guest/compatibility/descriptors.c");
    let files = compile("files", &[&descriptors.to_string_lossy()])?;
    let boot = Boot::new().file(TRUSTED, files.clone()).file(PLAIN, files).trust(TRUSTED);
    let mut machine = boot.timeout(2 * LONG_RUN).start()?;
    machine.sh("mkdir /opt/disk /opt/memory && busybox mount -t tmpfs none /opt/memory")?.success();
    Ok(machine)
}

fn compare(machine: &mut Machine, seed: u32, steps: u32) -> Result<()> {
    let folder = if seed % 3 == 0 { "/opt/memory" } else { "/opt/disk" };
    let mut run = |program| machine.sh(&format!("{program} {folder} {seed} {steps}"));
    let (plain, trusted) = (run(PLAIN)?.success(), run(TRUSTED)?.success());
    EVENTS.iter().for_each(|event| assert_has(&plain, event));
    let [plain, trusted] = [&plain, &trusted].map(|it| Vec::from_iter(it.lines()));
    let same = plain.iter().zip(&trusted).take_while(|(a, b)| a == b).count();
    let before = plain[same.saturating_sub(CONTEXT)..same].join("\n");
    assert_eq!(trusted.get(same), plain.get(same), "seed {seed}, line {same}, after:\n{before}");
    assert_has(&machine.log(), &format!("{TRUSTED} starts as a trusted process"));
    Ok(())
}

#[test]
fn random_calls_on_files_and_mappings_give_linuxs_results() -> Result<()> {
    let mut machine = start()?;
    (0..4).try_for_each(|seed| compare(&mut machine, seed, 1200))
}

#[test]
#[ignore = "takes 10 minutes: scripts/test boot --ignored --nocapture many_more"]
fn many_more_random_calls_do_too() -> Result<()> {
    const STEPS: u32 = 6000;
    let (mut machine, begun) = (start()?, Instant::now());
    let mut runs = 0;
    while begun.elapsed() < LONG_RUN {
        compare(&mut machine, 100 + runs, STEPS)?;
        runs += 1;
    }
    println!("no difference in {runs} runs of {STEPS} steps");
    Ok(())
}
