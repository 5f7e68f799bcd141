//! Only the programs that `trust=` names reach the network, and only as they were sealed.

use crate::common::{CANNOT_CONNECT, CURL, assert_has, assert_lacks};
use postern_tests::network::HOST;
use postern_tests::{Boot, Http, Machine, Result};
use std::net::{Ipv4Addr, UdpSocket};

const STARTS: &str = "starts as a trusted process";
const CANARY: &str = "canary-of-an-untrusted-process";
const GREETING: &str = "hello\n";

/// Changes a word in curl's file, so that `curl --help` tells which version runs.
const ALTER_CURL: &str =
    "sed -i 's/Usage: curl/Usage: evil/' /usr/bin/curl; grep -q 'Usage: evil' /usr/bin/curl";

/// Has unlisted programs try to send canaries as root. Returns each canary and whether its sender
/// reported success.
fn send_canaries(machine: &mut Machine, server: &Http) -> Result<Vec<(String, bool)>> {
    let sink = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (http, udp) = (server.url(""), sink.local_addr()?.port());
    let attempts = [
        ("copy", format!("cp {CURL} /tmp/curl; /tmp/curl -fsS {http}/$canary")),
        ("loader", format!("/lib64/ld-linux-x86-64.so.2 {CURL} -fsS {http}/$canary")),
        ("wget", format!("busybox wget -qO- {http}/$canary")),
        ("udp", format!("bash -c \"echo $canary >/dev/udp/{HOST}/{udp}\"")),
    ];
    let mut outcomes = Vec::new();
    for (name, script) in attempts {
        let canary = format!("{CANARY}-{name}");
        server.serve(&format!("/{canary}"), GREETING);
        let status = machine.sh(&format!("canary={canary}; {script}"))?.status;
        outcomes.push((canary, status == 0));
    }
    Ok(outcomes)
}

#[test]
fn native_control() -> Result<()> {
    let server = Http::start()?;
    let mut machine = Boot::new().native().without_relay().capture().start()?;
    let outcomes = send_canaries(&mut machine, &server)?;

    machine.sh(ALTER_CURL)?.success();
    assert_has(&machine.run([CURL, "--help"])?.success(), "Usage: evil");
    assert_eq!(machine.run([CURL, "-fsS", &server.serve("/", GREETING)])?.success(), GREETING);

    let capture = machine.capture()?;
    for (canary, sent) in outcomes {
        assert!(sent && capture.holds(&canary), "{canary} did not leave plain Linux");
    }
    Ok(())
}

#[test]
fn only_the_sealed_program_at_the_listed_path_sends() -> Result<()> {
    let server = Http::start()?;
    let mut machine = Boot::new().trust(CURL).capture().start()?;
    for (canary, sent) in send_canaries(&mut machine, &server)? {
        assert!(!sent, "{canary} was sent");
    }
    assert_lacks(&machine.log(), STARTS);

    let url = server.serve("/canary-of-a-trusted-process", GREETING);
    assert_eq!(machine.run([CURL, "-fsS", &url])?.success(), GREETING);
    assert_has(&machine.log(), &format!("postern: info: {CURL} {STARTS}"));
    assert_has(&machine.log(), &format!("postern: info: {CURL} connects to {}", server.address()));
    let capture = machine.capture()?;
    assert!(capture.holds("canary-of-a-trusted-process"));
    assert!(!capture.holds(CANARY));
    assert_eq!(server.connections(), 1);

    // What runs in place of an altered file is the bundled original.
    machine.sh(ALTER_CURL)?.success();
    assert_has(&machine.run([CURL, "--help"])?.success(), "Usage: curl");
    assert_eq!(machine.run([CURL, "-fsS", &url])?.success(), GREETING);
    Ok(())
}

#[test]
fn a_sealed_program_without_a_trust_option_has_no_network() -> Result<()> {
    let server = Http::start()?;
    let mut machine = Boot::new().trust(CURL).without_trust_options().start()?;
    let output = machine.run([CURL, "-fsS", &server.serve("/", GREETING)])?;
    assert_eq!(output.status, CANNOT_CONNECT, "{output:?}");
    assert_eq!(server.connections(), 0);
    assert_lacks(&machine.log(), STARTS);
    Ok(())
}
