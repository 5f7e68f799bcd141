//! A bundle, a manifest and a postern.toml of format 1 boot and behave as they first did.
//!
//! Commit 2118fd3's `postern seal` made the bundle from the manifest and from the files that
//! [`guest`] adds, and the results are those of that commit's hypervisor. Neither they nor the
//! files in tests/data/format-1 may change.

use crate::common::assert_has;
use postern_tests::{Boot, Config, Machine, Result, network, products};
use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

const PINNED: &str = "/opt/pinned";
/// The same program without pins or rules: the control.
const FREE: &str = "/opt/free";
const RULES: &str = "dns,10.0.2.2:8000,any:8010-8019,listen:80";
const BUNDLE_OPTION: &str =
    "bundle=sha256:3d46c299958802f23c55e031b17ed94c5db018a836a901e90cc7735385050bbd";

/// A name in the survey's output, with its value for [`PINNED`] and for [`FREE`]. 013 is EACCES.
const RESULTS: [(&str, &str, &str); 11] = [
    ("/etc/survey.conf", "as sealed", "as sealed"),
    ("/etc/survey.d/sealed", "as sealed", "as sealed"),
    ("/srv/outbox/report", "from the disk", "from the disk"),
    ("/srv/single", "from the disk", "from the disk"),
    ("/srv/secret", "013", "from the disk"),
    ("tcp 8000", "ok", "ok"),
    ("tcp 8011", "ok", "ok"),
    ("tcp 8020", "013", "ok"),
    ("dns", "ok", "ok"),
    ("listen 80", "ok", "ok"),
    ("listen 81", "013", "ok"),
];

fn stored(name: &str) -> PathBuf {
    products::checkout().join("tests/data/format-1").join(name)
}

fn guest() -> Result<Boot> {
    let flags = ["-static", "-nostdlib", "-s", "-Wl,-z,noseparate-code"];
    let survey = products::c_program("tests/data/format-1/survey.c", &flags)?;
    let boot = Boot::new().copy(&survey, PINNED).copy(&survey, FREE);
    Ok(boot.file("/etc/survey.conf", "as sealed").file("/etc/survey.d/sealed", "as sealed"))
}

/// Checks pins, sealed files, the open list and the rules. Returns what [`FREE`] printed.
fn check_behaviour(machine: &mut Machine) -> Result<String> {
    network::isolate()?;
    let listen = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let (allowed, _in_range, forbidden) = (listen(8000)?, listen(8011)?, listen(8020)?);
    let change_files = "mkdir /srv/outbox
        for file in /etc/survey.conf /etc/survey.d/sealed /etc/survey.d/planted \
            /srv/outbox/report /srv/single /srv/secret; do printf 'from the disk' >$file; done";
    machine.sh(change_files)?.success();

    let other_arguments = machine.run([PINNED, "--to", "elsewhere"])?;
    assert!(other_arguments.status != 0 && other_arguments.stdout.is_empty());

    let mut run = |program| machine.run(["env", "-i", "LANG=mine", program, "--to", "two words"]);
    let pinned = run(PINNED)?.success();
    forbidden.set_nonblocking(true)?;
    assert!(forbidden.accept().is_err(), "the pinned program got past its rules");
    let free = run(FREE)?.success();
    let start = "argument: --to\nargument: two words\nvariable: LANG=";
    assert_has(&pinned, &format!("{start}C\n/etc/"));
    assert_has(&free, &format!("{start}mine\n/etc/"));
    for (name, of_pinned, of_free) in RESULTS {
        assert_has(&pinned, &format!("{name}: {of_pinned}\n"));
        assert_has(&free, &format!("{name}: {of_free}\n"));
    }
    // Each connect has succeeded, so neither accept waits.
    for listener in [allowed, forbidden] {
        let (mut stream, mut greeting) = (listener.accept()?.0, String::new());
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.read_to_string(&mut greeting)?;
        assert_eq!(greeting, "hello");
    }
    Ok(free)
}

#[test]
fn a_bundle_of_format_1() -> Result<()> {
    let boot = guest()?.bundle(stored("bundle")).option(BUNDLE_OPTION);
    let mut machine = boot.trust(format!("{PINNED}@{RULES}")).trust(FREE).start()?;
    // Such a bundle seals the files of a folder, but not the folder.
    assert_has(&check_behaviour(&mut machine)?, "/etc/survey.d/planted: from the disk\n");
    Ok(())
}

#[test]
fn a_manifest_of_format_1() -> Result<()> {
    let boot = guest()?.manifest(fs::read_to_string(stored("manifest.toml"))?);
    check_behaviour(&mut boot.trust(format!("{PINNED}@{RULES}")).trust(FREE).start()?).map(drop)
}

#[test]
fn a_configuration_of_format_1() -> Result<()> {
    let mut machine = guest()?.config(Config::read(&stored("postern.toml"), "stored")?).start()?;
    check_behaviour(&mut machine)?;
    assert_has(&machine.log(), "comm VM: core 1, 160 MiB");
    assert_has(&machine.log(), "network is up: 10.0.2.77\n");
    assert_has(&machine.sh("cat /proc/cmdline")?.success(), " reboot=pci");
    Ok(())
}
