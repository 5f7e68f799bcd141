//! What Postern costs when nothing happens: memory, and an idle machine.

use crate::report::verdict;
use crate::rig::{Rig, TRUSTED_WORK};
use crate::servers::REDIS_PORT;
use crate::tasks::exits;
use anyhow::{Context, Result};
use postern_tests::network::HOST;
use postern_tests::{Counter, Counters};
use serde_json::json;
use std::time::Duration;
use std::{fs, thread};

const SOCKETS: u64 = 1000;
const IDLE: Duration = Duration::from_secs(5);
const TICKS_PER_SECOND: f64 = 100.0;

fn bytes_with_sockets(rig: &mut Rig, count: u64) -> Result<u64> {
    let output = rig.sh(&format!("{TRUSTED_WORK} hold {count} {HOST} {REDIS_PORT}"))?;
    let counters =
        Counters::from_json(output.split_once('\n').context("no counters")?.1.as_bytes())?;
    Ok(counters[Counter::PageBytes] + counters[Counter::HeapBytes])
}

/// The size of the range that a debug line of the boot gives as `LABEL 0xSTART..0xEND`.
fn logged_size(log: &str, label: &str) -> Result<u64> {
    let range = log.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    let (start, end) = range
        .and_then(|it| it.split_once(".."))
        .with_context(|| format!("the log has no {label:?}"))?;
    let number =
        |text: &str| u64::from_str_radix(text.trim_start_matches("0x").trim_end_matches(','), 16);
    Ok(number(end)? - number(start)?)
}

/// The host's processor time that each emulated core has used, in seconds.
fn core_times(rig: &mut Rig) -> Result<Vec<f64>> {
    let cores = rig.machine.qmp("query-cpus-fast", json!({}))?;
    let time = |core: &serde_json::Value| {
        let id = &core["thread-id"];
        let stat = fs::read_to_string(format!("/proc/{id}/task/{id}/stat"))?;
        let fields = stat.rsplit_once(") ").context("a strange stat file")?.1.split(' ');
        let user_and_system = fields.skip(11).take(2).map(str::parse::<f64>);
        Ok(user_and_system.sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
    };
    cores.as_array().context("QEMU lists no cores")?.iter().map(time).collect()
}

pub fn report(rig: &mut Rig) -> Result<()> {
    println!("\n| Under Postern | Measured | Target |\n|---|---|---|");
    let log = rig.machine.log();
    let own = (logged_size(&log, "hypervisor's image: ")?
        + logged_size(&log, "hypervisor's heap: ")?) as f64
        / f64::from(1 << 20);
    println!(
        "| The hypervisor's image and heap | {own:.1} MiB | {} |",
        verdict("under 32", own < 32.0)
    );
    let comm =
        log.lines().find(|line| line.contains("comm VM: core")).and_then(|it| it.rsplit_once(", "));
    let comm = comm.context("the log does not describe the comm VM")?.1.trim();
    println!("| The comm VM in this run | {comm} | {} |", verdict("128 MiB", comm == "128 MiB"));
    let few = bytes_with_sockets(rig, 1)?;
    let socket = (bytes_with_sockets(rig, 1 + SOCKETS)? - few) / SOCKETS;
    println!(
        "| An idle connected socket | {socket} bytes | {} |",
        verdict("under 4096", socket < 4096)
    );

    let [short, long] = [0, IDLE.as_secs()].map(|it| rig.counted(&format!("sleep {it}")));
    let idle_exits = exits(&long?.1.unwrap_or_default()) - exits(&short?.1.unwrap_or_default());
    let idle_exits = idle_exits.max(0.0);
    let before = core_times(rig)?;
    thread::sleep(IDLE);
    let shares = core_times(rig)?
        .into_iter()
        .zip(before)
        .map(|(now, then)| (now - then) / IDLE.as_secs_f64());
    let busiest = 100.0 * shares.fold(0.0, f64::max);
    println!(
        "| Idle for {} s | {idle_exits} exits; the busier core runs {busiest:.1}% of the time | {} |",
        IDLE.as_secs(),
        verdict("both halt", busiest < 5.0)
    );
    Ok(())
}
