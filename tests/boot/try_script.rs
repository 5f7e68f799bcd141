//! The options and the output contract of `scripts/try`.

use crate::common::{CURL, MIB, assert_has, noise};
use postern_tests::bytes::holds;
use postern_tests::{Capture, Counter, Counters, Http, Result, debian, network, products};
use std::fs;
use std::os::unix::fs::symlink;
use std::process::{Command, Output};

/// Runs the script's program in the test's network, with `files` as the caller's folder.
fn try_in(files: &Folder, options: &str, command: &[&str]) -> Result<Output> {
    network::isolate()?;
    let mut program = Command::new(env!("CARGO_BIN_EXE_postern-try"));
    program.env("POSTERN_CALLER_DIR", files.path());
    Ok(program.args(options.split(' ')).arg("--").args(command).output()?)
}

/// A folder that has the same path inside and outside the toolchain tree.
type Folder = tempfile::TempDir;

/// Also does the downloads that `try_in` could not do from inside the test's network.
fn folder() -> Result<Folder> {
    debian::root(&[])?;
    products::tool()?;
    products::twin()?;
    Ok(tempfile::Builder::new().prefix("postern try,").tempdir_in("/tmp")?)
}

#[track_caller]
fn assert_fails(output: &Output, status: i32, message: &str) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{stderr}");
    assert_has(&stderr, message);
    assert!(output.stdout.is_empty());
}

#[test]
fn output_status_and_arguments_pass_unchanged() -> Result<()> {
    let files = folder()?;
    debian::root(&["hello".into()])?;
    let binary = noise(1, MIB);
    fs::create_dir(files.path().join("folder"))?;
    fs::write(files.path().join("folder/data"), &binary)?;
    symlink("data", files.path().join("folder/link"))?;
    symlink(files.path().join("folder/data"), files.path().join("absolute"))?;

    // The sleep keeps both pipes open after the command has ended.
    let script = r#"sleep 999 & cmp /opt/in/link /usr/bin/absolute; cat /opt/in/data >/dev/stdout
        hello >&2; ls /sys/firmware >&2; printf '<%s>' "$@" >&2; exit 42"#;
    let words = ["sh", "-ec", script, "sh", "a b", "", "$(halt) 'x\"\n", "--native"];
    let options =
        "--native --firmware uefi --package hello --copy folder:/opt/in --copy absolute:/bin";
    let output = try_in(&files, options, &words)?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(42), "{stderr}");
    assert!(output.stdout == binary, "standard output differs");
    assert_has(&stderr, "Hello, world!\n");
    assert_has(&stderr, "\nefi\n");
    assert_has(&stderr, "<a b><><$(halt) 'x\"\n><--native>");
    Ok(())
}

#[test]
fn the_log_the_capture_and_the_counters_are_written() -> Result<()> {
    let (files, server) = (folder()?, Http::start()?);
    products::hypervisor()?;
    let options = format!("--trust {CURL} --seal /etc/hosts --log log --pcap pcap --stats stats");
    let output = try_in(&files, &options, &["curl", "-fsS", &server.serve("/", "a greeting")])?;
    assert!(output.status.success(), "{output:?}");
    assert_eq!(output.stdout, b"a greeting");

    let read = |name| fs::read(files.path().join(name));
    assert!(holds(&read("log")?, format!("{CURL} connects to {}", server.address())));
    assert!(Capture::parse(&read("pcap")?)?.holds("a greeting"));
    let counters = Counters::from_json(&read("stats")?)?;
    assert_eq!(counters.0.len(), Counter::ALL.len());
    assert!(counters[Counter::SystemCalls] > 0 && counters[Counter::RelayRequests] > 0);
    Ok(())
}

#[test]
fn a_configuration_brings_its_rules_pins_files_and_settings() -> Result<()> {
    let (files, allowed, other) = (folder()?, Http::start()?, Http::start()?);
    products::hypervisor()?;
    let (url, other_url) = (allowed.serve("/", "from "), other.serve("/", "leaked"));
    let config = format!(
        r#"version = 1
        [[program]]
        path = "{CURL}"
        rules = ["{}"]
        arguments = ["-sSK", "/etc/request", "{url}", "{other_url}"]
        seal = ["/etc/request"]
        [hypervisor]
        comm_mem = "160M"
        [network]
        ip = ["10.0.2.77/24"]
        [linux]
        arguments = ["from.config=1"]"#,
        allowed.address()
    );
    fs::write(files.path().join("my.toml"), format!("\u{feff}{}", config.replace('\n', "\r\n")))?;
    fs::write(files.path().join("request"), "write-out = %{local_ip}\n")?;
    let script = format!(
        "grep -o from.config=1 /proc/cmdline; echo 'write-out = planted' >/etc/request
        curl -sS {url}; curl -sSK /etc/request {url} {other_url}"
    );
    let options = "--config my.toml --copy request:/etc --log log";
    let output = try_in(&files, options, &["sh", "-c", &script])?;
    assert_eq!(String::from_utf8_lossy(&output.stdout), "from.config=1\nfrom 10.0.2.77");
    assert_eq!((allowed.connections(), other.connections()), (1, 0));
    assert_has(&fs::read_to_string(files.path().join("log"))?, "160 MiB");
    Ok(())
}

#[test]
fn a_mistake_in_a_configuration_gives_the_tools_message() -> Result<()> {
    let files = folder()?;
    products::hypervisor()?;
    let program =
        |path, rule| format!("version = 1\n[[program]]\npath = {path:?}\nrules = [{rule:?}]");
    fs::write(files.path().join("rule.toml"), program(CURL, "any:none"))?;
    fs::write(files.path().join("path.toml"), program("/usr/bin/absent", "any:80"))?;
    fs::write(files.path().join("large.toml"), "#".repeat(2 * MIB))?;
    for (file, message) in [
        ("rule.toml", "configuration \"rule.toml\": line 4: "),
        ("path.toml", "/usr/bin/absent"),
        ("absent.toml", "cannot read the configuration \"absent.toml\""),
        ("large.toml", "larger than"),
    ] {
        assert_fails(&try_in(&files, &format!("--config {file}"), &["true"])?, 125, message);
    }
    Ok(())
}

#[test]
fn failures_have_their_own_statuses() -> Result<()> {
    let files = folder()?;
    let run = |options, command| try_in(&files, options, command);
    assert_fails(&run("--nativ", &["true"])?, 125, "--nativ");
    assert_fails(&run("--copy absent:/tmp", &["true"])?, 125, "cannot copy absent");
    assert_fails(&run("--log absent/log", &["true"])?, 125, "cannot create absent/log");
    assert_fails(&run("--accel nested-kvm --firmware uefi", &["true"])?, 125, "firmware bios");
    assert_fails(&run("--package a,b", &["true"])?, 125, "\"a,b\"");
    assert_fails(&run("--native --timeout 2", &["sleep", "999"])?, 124, "timed out after 2 s");
    assert_fails(&run("--native", &["absent"])?, 127, "absent");
    assert_fails(&run("--native", &["busybox", "reboot", "-f"])?, 125, "reset or switched off");
    Ok(())
}

#[test]
fn kvm_runs_or_says_what_the_host_lacks() -> Result<()> {
    let output = try_in(&folder()?, "--native --accel kvm", &["echo", "ran"])?;
    if output.stdout != b"ran\n" {
        assert_fails(&output, 125, "kvm needs an AMD host with nested SVM");
    }
    Ok(())
}

#[test]
fn a_stopped_boot_gives_the_hypervisors_message() -> Result<()> {
    let files = folder()?;
    products::hypervisor()?;
    assert_fails(&try_in(&files, "--trust /usr/bin/absent", &["true"])?, 125, "/usr/bin/absent");
    for accel in ["tcg", "nested-kvm"] {
        let options = format!("--accel {accel} --trust {CURL}@nonsense");
        assert_fails(&try_in(&files, &options, &["true"])?, 125, "postern: error: boot stopped");
    }
    Ok(())
}
