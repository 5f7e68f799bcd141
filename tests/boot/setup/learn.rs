//! What `postern learn` prints on plain Linux works under `scripts/try --config`, unedited.
//!
//! It learns on the peer, which has the guest's root and is much faster.

use super::world::{CERTIFICATES, World};
use crate::common::assert_has;
use crate::programs::PACKAGES;
use postern::{audit::Audit, settings::Settings};
use postern_tests::Result;
use postern_tests::products::{self, checkout};
use std::fs;
use std::process::Command;

const REPORT: &str = "/srv/outbox/report";
const SCRIPT: &str = "/srv/send.py";
/// QEMU forwards the guest's lookups to its caller's name server: make that the test's.
const WITH_RESOLVER: &str = r#"mount --bind "$0" /etc/resolv.conf; exec "$@""#;

/// Learns `command`, checks its one table, and returns what `script` prints under that table.
fn learn_and_try(world: &World, command: &str, trust: &str, script: &str) -> Result<String> {
    let peer = &world.peer;
    fs::copy(products::tool()?, peer.path("postern"))?;
    fs::copy(checkout().join("tests/boot/setup/send.py"), peer.path("send.py"))?;
    let text = peer.sh(&format!(
        "mkdir outbox; echo 'while learning' >{REPORT}; busybox mount --bind site.crt {CERTIFICATES}
        cd /; HOME=/root /srv/postern learn -- {command}"
    ))?;
    eprintln!("{text}");
    world.take_uploads("site")?;
    let settings = Settings::parse(text.as_bytes())?;
    assert_eq!(settings.options, [format!("trust={trust}")]);
    let inputs = &Audit::of(&settings).programs[0].what;
    assert!(inputs.iter().all(|it| !["arguments", "environment", "any-file"].contains(&it.kind)));

    // It has the same path inside and outside the toolchain tree.
    let folder = tempfile::tempdir_in("/tmp")?;
    let at = |name: &str| folder.path().join(name);
    fs::write(at("learned.toml"), text)?;
    fs::write(at("resolv.conf"), "nameserver 127.0.0.1\n")?;
    let mut postern_try = Command::new("unshare");
    postern_try.args(["--mount", "sh", "-ec", WITH_RESOLVER]).arg(at("resolv.conf"));
    postern_try.arg(env!("CARGO_BIN_EXE_postern-try")).env("POSTERN_CALLER_DIR", folder.path());
    postern_try.args(PACKAGES.iter().flat_map(|name| ["--package", name]));
    postern_try.args(["--config", "learned.toml", "--log", "log", "--timeout", "300"]);
    fs::create_dir(at("outbox"))?;
    for (from, to) in [("site.crt", CERTIFICATES), ("send.py", SCRIPT), ("outbox/report", REPORT)] {
        fs::copy(peer.path(from), at(from))?;
        postern_try.args(["--copy", &format!("{from}:{to}")]);
    }
    // The report must be read anew, and the script and the certificates must not.
    let change = format!("echo 'under Postern' >{REPORT}; : >{SCRIPT}; : >{CERTIFICATES}");
    let output = postern_try.args(["--", "sh", "-ec", &format!("{change}; {script}")]).output()?;
    let (stderr, log) =
        (String::from_utf8(output.stderr)?, fs::read_to_string(at("log")).unwrap_or_default());
    assert!(output.status.success(), "{stderr}\n{log}");
    Ok(String::from_utf8(output.stdout)?)
}

/// Also builds what `scripts/try` could not fetch crates for from inside the test's network.
fn world() -> Result<World> {
    products::hypervisor()?;
    products::twin()?;
    World::start()
}

#[test]
fn curl() -> Result<()> {
    let (world, command) = (world()?, format!("curl -fsS -T {REPORT} https://files.example.org/"));
    learn_and_try(&world, &command, "/usr/bin/curl@files.example.org:443", &command)?;
    assert_eq!(world.take_uploads("site")?, "under Postern\n");
    Ok(())
}

#[test]
fn git() -> Result<()> {
    let command = "git clone -q https://git.example.org/project /tmp/project";
    let trust = "/usr/lib/git-core/git-remote-https@git.example.org:443";
    let output =
        learn_and_try(&world()?, command, trust, &format!("{command}; cat /tmp/project/file"))?;
    assert_eq!(output, "from the repository\n");
    Ok(())
}

#[test]
fn a_python_script() -> Result<()> {
    let (world, command) = (world()?, format!("python3 {SCRIPT}"));
    let output =
        learn_and_try(&world, &command, "/usr/bin/python3@files.example.org:443", &command)?;
    assert_has(&output, "201");
    assert_eq!(world.take_uploads("site")?, "under Postern\n");
    Ok(())
}
