//! Debian's unmodified programs work as trusted ones, each against a real peer outside QEMU.
//!
//! Every case also runs on plain Linux. A trusted program gets the narrowest rules that serve it,
//! so each [`Case`] records what a user must trust and seal.

mod clients;
mod runtimes;
mod servers;
mod world;

use anyhow::{Result, ensure};
use postern_tests::{Boot, Machine};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
pub use world::{CERTIFICATES, PACKAGES, World};

/// For one script, so that a program that hangs does not hide the results of the others.
const SCRIPT_SECONDS: &str = "120";
const BOOT_TIME: Duration = Duration::from_secs(900);
/// What the hypervisor says of a call that it lacks, and of a library that the bundle lacks.
const COMPLAINTS: [&str; 2] = ["which is not supported", "add it with --seal"];

/// OpenSSL opens it by this name, which is a link to /etc/ssl.
const OPENSSL_CONFIG: &str = "/usr/lib/ssl/openssl.cnf";

/// One use of one program.
struct Case {
    name: &'static str,
    /// The value of `trust=`.
    trust: &'static str,
    /// Its configuration, beyond the libraries that `postern seal` finds by itself.
    seal: &'static [&'static str],
    check: fn(&mut Machine, &World) -> Result<()>,
}

/// Runs a script in the guest that must succeed, and returns its standard output.
fn sh(machine: &mut Machine, script: &str) -> Result<String> {
    let output = machine.run(["timeout", "-k", "5", SCRIPT_SECONDS, "sh", "-ec", script])?;
    let (status, text) = (output.status, output.text());
    ensure!(status == 0, "status {status} from {script}\n{text}{}", output.stderr);
    Ok(text.into_owned())
}

fn expect(text: &str, expected: &str) -> Result<()> {
    ensure!(text.contains(expected), "expected {expected:?} in:\n{text}");
    Ok(())
}

/// Runs all the cases in one boot, and fails at the end if any did.
fn run(mut boot: Boot, cases: &[&[Case]]) -> Result<()> {
    let world = World::start()?;
    let cases = || cases.iter().copied().flatten();
    boot = BTreeSet::from_iter(cases().map(|case| case.trust)).into_iter().fold(boot, Boot::trust);
    boot = cases().flat_map(|case| case.seal).copied().fold(boot, Boot::seal);
    let mut machine = world.furnish(boot).timeout(BOOT_TIME).start()?;

    let mut failed = Vec::new();
    for case in cases() {
        let (start, logged) = (Instant::now(), machine.log().len());
        let result = (case.check)(&mut machine, &world);
        let log = machine.log();
        let log = log.get(logged..).unwrap_or_default();
        let result = result.and_then(|()| {
            ensure!(!COMPLAINTS.iter().any(|it| log.contains(it)), "the hypervisor complained");
            Ok(())
        });
        match result {
            Ok(()) => eprintln!("{}: works ({:.1?})", case.name, start.elapsed()),
            Err(error) => {
                eprintln!("{}: FAILS: {error:#}\n{log}", case.name);
                failed.push(case.name);
            }
        }
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

#[test]
fn trusted_clients_work() -> Result<()> {
    run(Boot::new(), &[clients::CASES])
}

#[test]
fn trusted_servers_and_runtimes_work() -> Result<()> {
    run(Boot::new().manifest(runtimes::MANIFEST), &[servers::CASES, runtimes::CASES])
}

#[test]
fn all_work_on_plain_linux() -> Result<()> {
    run(Boot::new().native(), &[clients::CASES, servers::CASES, runtimes::CASES])
}
