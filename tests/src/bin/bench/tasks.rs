//! How each kind of work is run, timed and counted.

use crate::rig::{NGINX_CONFIG, Rig, TRUSTED_WORK};
use crate::servers::{IPERF_PORT, REDIS_PORT, SOCKPERF_PORT, Servers, count_datagrams};
use anyhow::{Context, Result, ensure};
use postern_tests::network::HOST;
use postern_tests::{Counter, Counters};
use serde_json::Value;

const FETCHES: u32 = 10;
const REQUESTS: u32 = 10_000;
const WEB_CONNECTIONS: u32 = 100;

#[derive(Clone, Copy)]
pub enum Task {
    /// A program of `work.c`, what it repeats, and how often.
    Loop(&'static str, &'static str, u32),
    /// A trusted loop on a connected stream. Only the compute VM's exits count.
    Store(&'static str, u32),
    /// Further options for iperf3.
    Stream(&'static str),
    RoundTrip,
    Fetch,
    /// How many connections.
    Redis(u32),
    /// The folder of the file that is served.
    Nginx(&'static str),
    SendDatagrams,
    ReceiveDatagrams,
}

/// One run of one work on one system.
#[derive(Clone, Copy)]
pub struct Sample {
    /// For each operation; for a stream, for each bit.
    pub seconds: f64,
    /// For each operation, under Postern; for a stream, for each send or receive.
    pub exits: Option<f64>,
    /// In a loop under Postern, the compute VM's exits for each interrupt of a trusted thread.
    pub exits_per_interrupt: Option<f64>,
}

impl Sample {
    fn new(seconds: f64, operations: f64, growth: Option<Counters>) -> Self {
        let exits = growth.map(|growth| exits(&growth) / operations);
        Self { seconds, exits, exits_per_interrupt: None }
    }
}

/// A trusted thread runs in no VM, so its entries into the hypervisor are no exits.
pub fn exits(counters: &Counters) -> f64 {
    compute_exits(counters) + counters[Counter::CommExits] as f64
}

fn compute_exits(counters: &Counters) -> f64 {
    counters[Counter::ComputeExits] as f64
}

/// Those that came while a trusted thread ran. Each costs an exit: the twin's next `ThreadRun`.
fn interrupts(counters: &Counters) -> f64 {
    let others = counters[Counter::SystemCalls] + counters[Counter::PageFaults];
    counters[Counter::TrustedExits].saturating_sub(others) as f64
}

fn stream_calls(growth: &Option<Counters>) -> f64 {
    growth.as_ref().map_or(0.0, |it| it[Counter::StreamCalls] as f64)
}

/// The number that follows `label`.
fn number_after(text: &str, label: &str) -> Result<f64> {
    let rest = text.rsplit_once(label).with_context(|| format!("no {label:?} in: {text}"))?.1;
    let digits = rest.trim_start().split(|it: char| !it.is_ascii_digit() && it != '.').next();
    digits.unwrap_or_default().parse().with_context(|| format!("no number after {label:?}: {text}"))
}

/// The number that comes before `label`.
fn number_before(text: &str, label: &str) -> Result<f64> {
    let word = text.split_once(label).and_then(|(start, _)| start.split_whitespace().next_back());
    word.and_then(|it| it.parse().ok())
        .with_context(|| format!("no number before {label:?} in: {text}"))
}

impl Task {
    pub fn runs_in_kvm(self) -> bool {
        !matches!(self, Self::Loop(..) | Self::Store(..))
    }

    /// A task that has no fixed size runs for `seconds`.
    pub fn run(self, rig: &mut Rig, servers: &Servers, seconds: u32) -> Result<Sample> {
        match self {
            Self::Loop(program, what, count) => {
                repeat(rig, |count| format!("{program} {what} {count}"), count, exits)
            }
            Self::Store(what, count) => {
                let port = servers.greeter.port();
                let script = |count| format!("{TRUSTED_WORK} {what} {count} {HOST} {port}");
                repeat(rig, script, count, compute_exits)
            }
            Self::Stream(options) => stream(rig, options, seconds),
            Self::RoundTrip => round_trip(rig, seconds),
            Self::Fetch => fetch(rig, &servers.url),
            Self::Redis(connections) => redis(rig, connections),
            Self::Nginx(folder) => nginx(rig, servers, folder, seconds),
            Self::SendDatagrams => send_datagrams(rig, seconds),
            Self::ReceiveDatagrams => receive_datagrams(rig, servers.source_port, seconds),
        }
    }
}

/// Starting the program and interrupts are not part of what a call costs.
fn repeat(
    rig: &mut Rig,
    script: impl Fn(u32) -> String,
    count: u32,
    exits: fn(&Counters) -> f64,
) -> Result<Sample> {
    let (_, empty) = rig.counted(&script(0))?;
    let (output, full) = rig.counted(&script(count))?;
    let count = f64::from(count);
    let mut sample = Sample::new(number_after(&output, " in ")? / count, count, None);
    if let Some((full, empty)) = full.zip(empty) {
        let of_loop = |measure: fn(&Counters) -> f64| measure(&full) - measure(&empty);
        let interrupts = of_loop(interrupts);
        sample.exits = Some((of_loop(exits) - interrupts).max(0.0) / count);
        sample.exits_per_interrupt =
            (interrupts > 0.0).then(|| of_loop(compute_exits) / interrupts);
    }
    Ok(sample)
}

fn stream(rig: &mut Rig, options: &str, seconds: u32) -> Result<Sample> {
    let script = format!("iperf3 -c {HOST} -p {IPERF_PORT} -t {seconds} -J {options}");
    let (output, growth) = rig.counted(&script)?;
    let report: Value = serde_json::from_str(&output)?;
    let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
    let rate = rate.with_context(|| format!("iperf3: {output}"))?;
    Ok(Sample::new(1.0 / rate, stream_calls(&growth), growth))
}

fn round_trip(rig: &mut Rig, seconds: u32) -> Result<Sample> {
    // sockperf leaves out about half a second, at its start and its end.
    let seconds = seconds + 1;
    let (output, growth) = rig.counted(&format!(
        "sockperf ping-pong --tcp -i {HOST} -p {SOCKPERF_PORT} -m 64 -t {seconds} --full-rtt --no-rdtsc"
    ))?;
    Ok(Sample::new(number_after(&output, "avg-rtt=")? / 1e6, stream_calls(&growth) / 2.0, growth))
}

fn fetch(rig: &mut Rig, url: &str) -> Result<Sample> {
    let fetch = format!("curl -fsS -o /dev/null {url} || exit");
    let (output, growth) = rig.counted(&format!(
        "a=$(date +%s%N); for _ in $(seq {FETCHES}); do {fetch}; done; echo took $(($(date +%s%N) - a))"
    ))?;
    let fetches = f64::from(FETCHES);
    Ok(Sample::new(number_after(&output, "took")? / 1e9 / fetches, fetches, growth))
}

fn redis(rig: &mut Rig, connections: u32) -> Result<Sample> {
    let (output, growth) = rig.counted(&format!(
        "ulimit -n 4096; redis-benchmark -h {HOST} -p {REDIS_PORT} -c {connections} -n {REQUESTS} -t get --csv"
    ))?;
    Ok(Sample::new(1.0 / number_after(&output, "\"GET\",\"")?, REQUESTS.into(), growth))
}

fn nginx(rig: &mut Rig, servers: &Servers, folder: &str, seconds: u32) -> Result<Sample> {
    let url = format!("http://127.0.0.1:{}/{folder}/page", rig.system.web_port());
    rig.sh(&format!("nginx -e /tmp/nginx.log -c {NGINX_CONFIG} </dev/null 2>&1"))?;
    // An answer shows that the worker has started.
    servers.peer.sh(&format!("curl -fsS -m 30 -o /dev/null {url}"))?;
    let wrk = format!("wrk -t 1 -c {WEB_CONNECTIONS} -d {seconds} --timeout 30 {url}");
    let (output, growth) = rig.count(|_| servers.peer.sh(&wrk))?;
    rig.sh("kill $(cat /tmp/nginx.pid); while [ -e /tmp/nginx.pid ]; do sleep 0.05; done")?;

    let requests = number_before(&output, " requests in ")?;
    let has_errors = output.contains("Socket errors") || output.contains("Non-2xx");
    ensure!(requests > 0.0 && !has_errors, "requests failed: {output}");
    Ok(Sample::new(1.0 / number_after(&output, "Requests/sec:")?, requests, growth))
}

fn send_datagrams(rig: &mut Rig, seconds: u32) -> Result<Sample> {
    let ((_, growth), arrivals) = count_datagrams(|port| {
        rig.counted(&format!("{TRUSTED_WORK} send-datagram {seconds}s {HOST} {port}"))
    })?;
    let count = f64::from(arrivals.count);
    Ok(Sample::new(arrivals.time.as_secs_f64() / count, count, growth))
}

fn receive_datagrams(rig: &mut Rig, port: u16, seconds: u32) -> Result<Sample> {
    let script = format!("{TRUSTED_WORK} receive-datagram {seconds}s {HOST} {port}");
    let (output, growth) = rig.counted(&script)?;
    let count = number_before(&output, " in ")?;
    Ok(Sample::new(number_after(&output, " in ")? / count, count, growth))
}
