//! The program behind `scripts/try`. Only the command's output goes to standard output.

mod options;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result};
use options::Options;
use postern_tests::paths::{follow, from_caller};
use postern_tests::{Boot, Config, Counter, Failure, Machine};
use std::env;
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

const TIMED_OUT: u8 = 124;
const FAILED: u8 = 125;
/// The status of a command that SIGPIPE has ended.
const BROKEN_PIPE: u8 = 128 + 13;

fn main() -> ExitCode {
    ExitCode::from(run().unwrap_or_else(|error| {
        if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) {
            return BROKEN_PIPE;
        }
        let _ = writeln!(io::stderr(), "try: {error:#}");
        let timed_out = error.downcast_ref::<Failure>().is_some_and(|failure| failure.timed_out);
        if timed_out { TIMED_OUT } else { FAILED }
    }))
}

fn run() -> Result<u8> {
    let options = Options::parse(env::args_os().skip(1))?;
    if options.help {
        print!("{}", include_str!("usage.txt"));
        return Ok(0);
    }
    let boot = with_debugging_aids(describe(&options)?)?;
    let stats = options.stats.as_deref().map(create).transpose()?;

    let mut machine = boot.start()?;
    machine.spawn(&options.command)?;
    let status = machine.stream(&mut io::stdout().lock(), &mut io::stderr())?;
    if !options.native && (options.config.is_some() || !options.trust.is_empty()) {
        let_streams_drain(&mut machine);
    }
    if let Some(mut file) = stats {
        file.write_all(machine.counters()?.to_json()?.as_bytes())?;
    }
    Ok(status)
}

/// A trusted program can end before its last bytes have reached the comm VM. One that is still
/// running in the background keeps its sockets, so the wait is short.
fn let_streams_drain(machine: &mut Machine) {
    let deadline = Instant::now() + Duration::from_secs(2);
    while machine.counters().is_ok_and(|now| now[Counter::Sockets] != 0)
        && Instant::now() < deadline
    {}
}

fn describe(options: &Options) -> Result<Boot> {
    let mut boot = Boot::new().in_callers_network().timeout(options.timeout);
    if let Some(file) = &options.config {
        boot = boot.config(Config::read(&follow(&from_caller(Path::new(file))?)?, file)?);
    }
    boot = options.trust.iter().fold(boot, Boot::trust);
    boot = options.packages.iter().fold(boot, Boot::package);
    boot = options.seal.iter().fold(boot, Boot::seal);
    for (from, to) in &options.copy {
        let source = from_caller(Path::new(from))?;
        follow(&source)?.metadata().with_context(|| format!("cannot copy {from}"))?;
        boot = boot.copy(source, to);
    }
    if options.native {
        boot = boot.native();
    }
    if let Some(accel) = options.accel {
        boot = boot.accel(accel);
    }
    if let Some(firmware) = options.firmware {
        boot = boot.hardware(|hardware| hardware.firmware = firmware);
    }
    if let Some(linux) = options.kernel {
        boot = boot.linux(linux);
    }
    if let Some(file) = &options.log {
        boot = boot.log_to(create(file)?);
    }
    if let Some(file) = &options.pcap {
        create(file)?;
        boot = boot.capture_to(follow(&from_caller(Path::new(file))?)?);
    }
    Ok(boot)
}

/// Variables for those who work on Postern itself; docs/testing.md lists them.
fn with_debugging_aids(mut boot: Boot) -> Result<Boot> {
    let words = |name| -> Vec<String> {
        env::var(name).unwrap_or_default().split_whitespace().map(String::from).collect()
    };
    boot = words("POSTERN_OPTIONS").into_iter().fold(boot, Boot::option);
    boot = words("POSTERN_COMPUTE_ARGS").into_iter().fold(boot, Boot::compute_arg);
    boot = words("POSTERN_COMM_ARGS").into_iter().fold(boot, Boot::comm_arg);
    boot = boot.hardware(|hardware| hardware.arguments = words("POSTERN_QEMU_ARGS"));
    if let Ok(file) = env::var("POSTERN_CONSOLE") {
        boot = boot.console_to(create(&file)?);
    }
    if env::var("POSTERN_RELAY").is_ok_and(|value| value == "off") {
        boot = boot.without_relay();
    }
    Ok(boot)
}

/// Output files are created before the boot, so that a bad path costs no run.
fn create(file: &str) -> Result<File> {
    File::create(follow(&from_caller(Path::new(file))?)?)
        .with_context(|| format!("cannot create {file}"))
}
