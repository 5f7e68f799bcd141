//! A trusted program behaves as it does on plain Linux: each check runs both ways.

mod by_name;
mod mapped_files;

use postern_tests::products::checkout;
use postern_tests::{Boot, Machine, Result};
use std::collections::BTreeMap;
use std::time::Duration;

const PYTHON: &str = "/usr/bin/python3";
const SUITE: [&str; 6] =
    ["test_socket", "test_selectors", "test_poll", "test_epoll", "test_signal", "test_threading"];
const FILES_AND_PROCESSES: [&str; 5] =
    ["test_mmap", "test_os", "test_posix", "test_fcntl", "test_subprocess"];
const QUICK_SUBSET: [&str; 8] = [
    "test_socket.BasicTCPTest",
    "test_socket.NonBlockingTCPTests",
    "test_socket.RecvmsgUDP6Test",
    "test_socket.InterruptedRecvTimeoutTest",
    "test_socket.RecvmsgSCMRightsStreamTest",
    "test_epoll",
    "test_signal.ItimerTest",
    "test_threading.ConditionTests",
];

/// Runs `action` on plain Linux, and then under Postern with Python trusted.
fn both_ways<T>(minutes: u64, action: impl Fn(&mut Machine) -> Result<T>) -> Result<(T, T)> {
    let boot = || {
        Boot::new()
            .package("python3")
            .package("libpython3.13-testsuite")
            .copy(checkout().join("tests/guest/compatibility"), "/opt/cases")
            .timeout(Duration::from_secs(60 * minutes))
    };
    let native = action(&mut boot().native().without_relay().start()?)?;
    let mut machine = boot().trust(PYTHON).start()?;
    let trusted = action(&mut machine)?;
    let log = machine.log();
    log.lines()
        .filter(|line| line.starts_with("postern: warn"))
        .for_each(|line| println!("{line}"));
    Ok((native, trusted))
}

fn compare_cases(files: [&str; 2]) -> Result<()> {
    let script = files.map(|file| format!("{PYTHON} /opt/cases/{file}")).join(" && ");
    let (native, trusted) = both_ways(10, |machine| machine.sh(&script))?;
    let (native, trusted) = (native.success(), trusted.success());
    println!("{native}");
    let read =
        |file| std::fs::read_to_string(checkout().join("tests/guest/compatibility").join(file));
    let source = read(files[0])? + &read(files[1])?;
    let cases = source.matches("\ndef case_").count();
    assert_eq!([native.lines().count(), trusted.lines().count()], [cases; 2]);
    // A case that fails as a whole prints only an error's name, and compares nothing.
    assert!(
        !native
            .lines()
            .any(|it| it.contains(": E") && !it.ends_with("AGAIN") && !it.ends_with("INUSE"))
    );
    let differences: Vec<_> = native.lines().zip(trusted.lines()).filter(|(a, b)| a != b).collect();
    assert!(differences.is_empty(), "native and trusted differ: {differences:#?}");
    Ok(())
}

#[test]
fn sockets_behave_as_on_linux() -> Result<()> {
    compare_cases(["sockets.py", "messages.py"])
}

#[test]
fn processes_behave_as_on_linux() -> Result<()> {
    compare_cases(["processes.py", "runtimes.py"])
}

/// Returns how many tests pass on plain Linux, and a line for each of those that is lost.
fn compare_cpython(names: &[&str], minutes: u64) -> Result<(usize, Vec<String>)> {
    let (native, trusted) = both_ways(minutes, |machine| {
        let report = machine.run([PYTHON, "/opt/cases/cpython.py"].iter().chain(names))?.success();
        let entry = |line: &str| Some((line.split(' ').nth(1)?.to_owned(), line.to_owned()));
        Ok(report.lines().filter_map(entry).collect::<BTreeMap<_, _>>())
    })?;
    let passes = |line: &String| line.starts_with("pass ");
    let expected: Vec<_> = native.iter().filter(|(_, line)| passes(line)).map(|it| it.0).collect();
    let outcome = |name: &&String| trusted.get(*name).cloned().unwrap_or(format!("missing {name}"));
    let lost: Vec<_> = expected.iter().map(outcome).filter(|line| !passes(line)).collect();
    println!("{}\n{} of {} are lost", lost.join("\n"), lost.len(), expected.len());
    Ok((expected.len(), lost))
}

#[test]
fn a_subset_of_cpythons_suite_passes() -> Result<()> {
    let (expected, lost) = compare_cpython(&QUICK_SUBSET, 10)?;
    assert!(expected >= 50 && lost.is_empty());
    Ok(())
}

#[test]
#[ignore = "slow: scripts/test boot --ignored --nocapture whole_suite"]
fn nearly_the_whole_suite_of_cpython_passes() -> Result<()> {
    let (expected, lost) = compare_cpython(&SUITE, 60)?;
    assert!(expected >= 500 && lost.len() * 100 <= expected * 2);
    Ok(())
}

#[test]
#[ignore = "slow: scripts/test boot --ignored --nocapture cpythons_file"]
fn nearly_all_of_cpythons_file_and_process_tests_pass() -> Result<()> {
    let (expected, lost) = compare_cpython(&FILES_AND_PROCESSES, 60)?;
    assert!(expected >= 500 && lost.len() * 100 <= expected * 3);
    Ok(())
}
