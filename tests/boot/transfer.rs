//! Trusted programs move data as they do on plain Linux: each case runs on both.

use crate::common::{AWAIT, CURL, MIB, assert_has, guest_sha256, noise};
use postern_tests::tools::sha256;
use postern_tests::{Boot, Counter, Http, Machine, Result, Server};
use std::io::{Read, Write};
use std::sync::mpsc;
use std::time::Duration;

/// Unlike curl, which waits in `poll`, a Perl script can wait in `recv` itself.
const PERL: &str = "/usr/bin/perl";
const LARGE: usize = 64 * MIB;

fn large_download_and_upload(machine: &mut Machine) -> Result<()> {
    let server = Http::start()?;
    let contents = noise(1, LARGE);
    let url = server.serve("/down", &contents);
    machine.run([CURL, "-fsS", "-o", "/tmp/large", &url])?.success();
    assert_eq!(guest_sha256(machine, "/tmp/large")?, sha256(&contents)?);

    machine.run([CURL, "-fsS", "-T", "/tmp/large", &server.url("/up")])?.success();
    assert_eq!(sha256(&server.file("/up").expect("no upload"))?, sha256(&contents)?);
    Ok(())
}

/// Neither download can end until both are under way.
fn two_at_once(machine: &mut Machine) -> Result<()> {
    let server = Http::start()?;
    let files = [("/a", noise(2, 4 * MIB)), ("/b", noise(3, 4 * MIB))];
    let mut pauses = Vec::new();
    for (path, contents) in &files {
        pauses.push(server.pause(path));
        let url = server.serve(path, contents);
        let download = format!("{CURL} -fsS -o /tmp{path} {url}; echo $? >/tmp{path}.status");
        machine.sh(&format!("(set +e; {download}) >/dev/console 2>&1 &"))?.success();
    }
    machine.sh(&format!("{AWAIT}; await test -s /tmp/a -a -s /tmp/b"))?.success();
    machine.sh("test ! -e /tmp/a.status -a ! -e /tmp/b.status")?.success();

    drop(pauses);
    let statuses = "await test -s /tmp/a.status -a -s /tmp/b.status; cat /tmp/[ab].status";
    assert_eq!(machine.sh(&format!("{AWAIT}; {statuses}"))?.success(), "0\n0\n");
    for (path, contents) in &files {
        assert_eq!(guest_sha256(machine, &format!("/tmp{path}"))?, sha256(contents)?);
    }
    Ok(())
}

/// An expression that connects the handle `S`.
fn perl_connect(server: &Server) -> String {
    format!(
        r#"socket(S, 2, 1, 0) && connect(S, pack("SnC4x8", 2, {}, 10, 0, 2, 2))"#,
        server.port()
    )
}

/// The comm VM holds large writes of all three at once, since their peers read in turn.
fn three_uploads_in_turn(machine: &mut Machine) -> Result<()> {
    const WRITES: u32 = 96;
    const SIZE: usize = 128 << 10;
    let (arrivals, arrived) = mpsc::channel();
    let server = Server::start(move |stream| {
        let _ = arrivals.send(stream);
        Ok(())
    })?;
    let mut peers = Vec::new();
    for first in [0, WRITES, 2 * WRITES] {
        let sender = format!(
            r#"{} or die "$!\n";
               syswrite(S, pack("N", {first} + $_) x ({SIZE} / 4)) == {SIZE} or die for 1..{WRITES}"#,
            perl_connect(&server)
        );
        machine.sh(&format!("{PERL} -e '{sender}' >/dev/console 2>&1 &"))?.success();
        let peer = arrived.recv_timeout(Duration::from_secs(120))?;
        peer.set_read_timeout(Some(Duration::from_secs(120)))?;
        peers.push((first, peer));
    }
    let mut bytes = vec![0; SIZE];
    for write in 1..=WRITES {
        for (first, peer) in &mut peers {
            peer.read_exact(&mut bytes)?;
            let number = *first + write;
            assert!(bytes == number.to_be_bytes().repeat(SIZE / 4), "write {number} differs");
        }
    }
    Ok(())
}

/// The receiver waits for an answer that another process has yet to compute.
fn others_run_during_recv(machine: &mut Machine) -> Result<()> {
    let (arrivals, arrived) = mpsc::channel();
    let server = Server::start(move |mut stream| {
        stream.read_exact(&mut [0])?;
        let _ = arrivals.send(stream);
        Ok(())
    })?;
    let receiver = format!(
        r#"{} && send(S, "?", 0) && defined recv(S, $answer, 100, 0) or die "$!\n"; print $answer"#,
        perl_connect(&server)
    );
    machine
        .sh(&format!("{PERL} -e '{receiver}' >/tmp/answer 2>/dev/console & echo $! >/tmp/pid"))?
        .success();
    let mut peer = arrived.recv_timeout(Duration::from_secs(120))?;

    let asleep = "grep -q '^State:.S' /proc/$(cat /tmp/pid)/status";
    let work =
        format!("{AWAIT}; await {asleep}; seq 100000 | wc -l; {asleep}; test ! -s /tmp/answer");
    let answer = machine.sh(&work)?.success();
    assert_eq!(answer, "100000\n");

    peer.write_all(answer.as_bytes())?;
    let received = machine.sh(&format!("{AWAIT}; await test -s /tmp/answer; cat /tmp/answer"))?;
    assert_eq!(received.success(), answer);
    Ok(())
}

#[test]
fn native_control() -> Result<()> {
    let mut machine = Boot::new().native().without_relay().start()?;
    large_download_and_upload(&mut machine)?;
    two_at_once(&mut machine)?;
    three_uploads_in_turn(&mut machine)?;
    others_run_during_recv(&mut machine)
}

#[test]
fn sixty_four_mib_each_way() -> Result<()> {
    let mut machine = Boot::new().trust(CURL).start()?;
    large_download_and_upload(&mut machine)?;
    let counters = machine.counters()?;
    assert!(counters[Counter::BytesReceived] >= LARGE as u64, "{counters:?}");
    assert!(counters[Counter::BytesSent] >= LARGE as u64, "{counters:?}");
    assert_eq!(counters[Counter::Refusals], 0);
    Ok(())
}

#[test]
fn a_waiting_process_holds_up_no_other() -> Result<()> {
    let mut machine = Boot::new().trust(CURL).trust(PERL).start()?;
    two_at_once(&mut machine)?;
    three_uploads_in_turn(&mut machine)?;
    others_run_during_recv(&mut machine)?;
    assert_has(&machine.log(), &format!("{PERL} starts as a trusted process"));
    Ok(())
}
