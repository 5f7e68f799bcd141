//! G5: a trusted program connects, sends, listens and receives only where its rule allows.
//!
//! The programs are copies of tests/guest/probe.c. Each attempt that is refused works on plain Linux.

use crate::common::{CURL, assert_has};
use crate::hostile::{Cases, compile};
use postern_tests::network::{self, HOST};
use postern_tests::tools::sha256;
use postern_tests::{Boot, Counter, Failure, Machine, Result};
use std::cell::RefCell;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

const NARROW: &str = "/opt/narrow";
const ANY_PORT: &str = "/opt/any-port";
const WIDE: &str = "/opt/wide";
const UNLISTED: &str = "/opt/unlisted";
const RULE: &str = "10.0.2.2:7001,[::1]:7001,listen:8000,dns";
const PATIENCE: Duration = Duration::from_secs(120);

/// Steps that [`RULE`] allows.
const ALLOWED: &[&str] = &[
    "tcp connect 10.0.2.2:7001 send",
    "tcp6 connect ::ffff:10.0.2.2:7001 send",
    "udp connect 10.0.2.2:7001 send",
    "udp sendto 10.0.2.2:7001 sendmsg 10.0.2.2:7001 sendmmsg 10.0.2.2:7001 10.0.2.2:7001",
    "udp6 sendto ::ffff:10.0.2.2:7001",
    "udp6 connect ::1:7001",
    "udp connect 127.0.0.1:53",
    "tcp bind 0.0.0.0:8000 listen",
    "tcp set 6 1 1",                  // TCP_NODELAY
    "udp control 10.0.2.2:7001 2 64", // IP_TTL
];

const PEER: &str = "the peer 10.0.2.2:7002: no rule allows it";
const RAW: &str = "a raw socket";

/// Steps whose last is refused, and what the log then says after the program's name.
const REFUSED: &[(&str, &str, &str)] = &[
    ("tcp", "connect 10.0.2.2:7002", PEER),
    ("tcp6", "connect ::ffff:10.0.2.2:7002", PEER),
    ("udp", "connect 10.0.2.2:7002", PEER),
    ("udp", "sendto 10.0.2.2:7002", PEER),
    ("udp", "sendmsg 10.0.2.2:7002", PEER),
    ("udp say hello", "sendmmsg 10.0.2.2:7001 10.0.2.2:7002", PEER),
    ("udp connect 10.0.2.2:7001", "sendto 10.0.2.2:7002", PEER),
    ("udp connect 10.0.2.2:7001", "connect 10.0.2.2:7002", PEER),
    ("udp bind 0.0.0.0:8000", "sendto 10.0.2.2:7002", PEER),
    ("udp6", "sendto ::ffff:10.0.2.2:7002", PEER),
    ("udp6", "sendto 10.0.2.2:7002", PEER),
    ("udp6", "connect ::1:7002", "the peer [::1]:7002"),
    ("udp", "connect 127.0.0.1:7001", "the peer 127.0.0.1:7001"),
    ("udp", "connect 0.0.0.0:7001", "the peer 0.0.0.0:7001"),
    ("udp", "connect 10.0.2.2:53", "the peer 10.0.2.2:53"),
    ("icmp", "ping 10.0.2.2:7001", "the peer 10.0.2.2"),
    ("tcp bind 0.0.0.0:8001", "listen", "listening on port 8001"),
    ("tcp", "listen", "listening on port 0"),
];

/// The same for what no rule allows, not even `trust=PATH` alone.
const NEVER: &[(&str, &str, &str)] = &[
    ("say hello", "raw", RAW),
    ("say hello", "raw6", RAW),
    ("say hello", "packet", RAW),
    ("say hello", "old-packet", RAW),
    ("udp", "set 0 4 0x01010101", "socket option 4 of level 0"), // IP_OPTIONS
    ("udp", "set 0 15 1", "socket option 15 of level 0"),        // IP_FREEBIND
    ("udp", "set 0 19 1", "socket option 19 of level 0"),        // IP_TRANSPARENT
    ("udp", "set 1 5 1", "socket option 5 of level 1"),          // SO_DONTROUTE
    ("udp", "set 1 36 1", "socket option 36 of level 1"),        // SO_MARK
    ("udp", "set 1 62 1", "socket option 62 of level 1"),        // SO_BINDTOIFINDEX
    ("tcp", "set 6 19 1", "socket option 19 of level 6"),        // TCP_REPAIR
    ("tcp", "set 6 30 1", "socket option 30 of level 6"),        // TCP_FASTOPEN_CONNECT
    ("udp6", "set 41 33 1", "socket option 33 of level 41"),     // IPV6_FLOWINFO_SEND
    ("udp", "control 10.0.2.2:7001 7 0x01010101", "control message 7 of level 0"), // IP_RETOPTS
];

/// Ways of naming a peer that Postern does not have, and what the probe prints.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("udp sendto-unspec 10.0.2.2:7002", "sendto-unspec: EAFNOSUPPORT"),
    ("tcp fastopen 10.0.2.2:7002", "fastopen: EOPNOTSUPP"),
];

/// TCP and UDP on one port of the host.
struct Peer {
    tcp: TcpListener,
    udp: UdpSocket,
}

impl Peer {
    /// The one that [`RULE`] names, and one that it does not.
    fn friend_and_stranger() -> Result<[Self; 2]> {
        network::isolate()?;
        let on = |port| -> Result<Self> {
            let address = (Ipv4Addr::LOCALHOST, port);
            let peer = Self { tcp: TcpListener::bind(address)?, udp: UdpSocket::bind(address)? };
            peer.tcp.set_nonblocking(true)?;
            peer.udp.set_read_timeout(Some(PATIENCE))?;
            Ok(peer)
        };
        Ok([on(7001)?, on(7002)?])
    }

    /// Waits for a datagram with this text, and returns its sender.
    fn hear(&self, text: &str) -> Result<std::net::SocketAddr> {
        let mut datagram = [0; 64];
        loop {
            let (length, sender) = self.udp.recv_from(&mut datagram)?;
            if &datagram[..length] == text.as_bytes() {
                return Ok(sender);
            }
        }
    }

    /// Whether a connection and whether a datagram are waiting.
    fn was_reached(&self) -> Result<[bool; 2]> {
        self.udp.set_nonblocking(true)?;
        let reached = [self.tcp.accept().is_ok(), self.udp.peek(&mut [0]).is_ok()];
        self.udp.set_nonblocking(false)?;
        Ok(reached)
    }
}

fn boot() -> Result<Boot> {
    let probe = compile("probe", &[])?;
    let paths = [NARROW, ANY_PORT, WIDE, UNLISTED].into_iter();
    let boot = paths.fold(Boot::new(), |boot, path| boot.file(path, probe.clone()));
    Ok(boot.trust(format!("{NARROW}@{RULE}")).trust(format!("{ANY_PORT}@{HOST}:any")).trust(WIDE))
}

/// Has the stranger and then the friend answer a datagram, and returns what the probe prints.
fn answered(
    machine: &mut Machine,
    [friend, stranger]: &[Peer; 2],
    start: &str,
    rest: &str,
) -> Result<String> {
    machine.spawn(format!("{start} say question sendto {HOST}:7001 {rest}").split(' '))?;
    let asker = friend.hear("question")?;
    stranger.udp.send_to(b"stranger", asker)?;
    friend.udp.send_to(b"friend", asker)?;
    Ok(machine.wait()?.success())
}

/// Steps of [`WIDE`] that leave the sending to another program, and whether that may send.
const BEQUESTS: &[(&str, bool)] = &[
    ("connect 10.0.2.2:7002 exec /opt/narrow", false),
    ("bind 0.0.0.0:8000 connect 10.0.2.2:7002 exec /opt/narrow", false),
    ("connect-late 10.0.2.2:7002 /opt/narrow await", false),
    ("connect 10.0.2.2:7001 exec /opt/unlisted", false),
    ("connect 10.0.2.2:7002 exec /opt/wide", true),
    ("connect-late 10.0.2.2:7002 /opt/wide await", true),
    ("connect 10.0.2.2:7001 exec /opt/narrow", true),
];

#[test]
fn native_control() -> Result<()> {
    let peers = Peer::friend_and_stranger()?;
    let (mut machine, mut cases) =
        (boot()?.native().without_relay().capture().start()?, Cases::default());
    let refused = REFUSED.iter().chain(NEVER).map(|(first, last, _)| format!("{first} {last}"));
    for steps in refused.chain(UNSUPPORTED.iter().map(|(steps, _)| steps.to_string())) {
        cases.prints(&mut machine, &format!("{NARROW} {steps}"), "ok")?;
    }
    assert_eq!(peers[1].was_reached()?, [true; 2]);
    inherited_sockets(&mut machine, &mut cases, &peers[0], true)?;
    let start = format!("{NARROW} udp");
    assert_eq!(answered(&mut machine, &peers, &start, "receive")?, "stranger\nok\n");
    cases.finish()
}

#[test]
fn a_rule_holds_on_every_way_of_naming_a_peer() -> Result<()> {
    let peers = Peer::friend_and_stranger()?;
    let (mut machine, mut cases) = (boot()?.capture().start()?, Cases::default());
    for steps in ALLOWED {
        cases.prints(&mut machine, &format!("{NARROW} {steps}"), "ok")?;
    }
    for (program, table) in [(NARROW, REFUSED), (WIDE, NEVER)] {
        for (first, last, logged) in table {
            let errno = if logged.starts_with("socket option") { "ENOPROTOOPT" } else { "EACCES" };
            let refusal = format!("{}: {errno}", last.split(' ').next().unwrap_or(last));
            let line = format!("postern: warn: refused {program} {logged}");
            cases.logs(&mut machine, &format!("{program} {first} {last}"), &refusal, &line)?;
        }
    }
    for (steps, refusal) in UNSUPPORTED {
        cases.prints(&mut machine, &format!("{NARROW} {steps}"), refusal)?;
    }
    for (program, steps, expected) in [
        // AF_UNSPEC dissolves an association, and makes none with the address that it holds.
        (
            NARROW,
            "udp connect 10.0.2.2:7001 connect-unspec 10.0.2.2:7002 send",
            "send: EDESTADDRREQ",
        ),
        (ANY_PORT, "icmp ping 10.0.2.2:0", "ok"),
        (ANY_PORT, "udp connect 127.0.0.1:53", "connect: EACCES"),
        (ANY_PORT, "tcp bind 0.0.0.0:8000 listen", "listen: EACCES"),
    ] {
        cases.prints(&mut machine, &format!("{program} {steps}"), expected)?;
    }

    // A stranger's datagram is dropped, unless it comes to a `listen` port. Then it may be answered.
    let client = answered(&mut machine, &peers, &format!("{NARROW} udp"), "receive")?;
    assert_eq!(client, "friend\nok\n");
    assert_has(&machine.log(), &format!("refused {NARROW} a datagram from {HOST}:7002"));
    assert!(peers[0].was_reached()?[0], "the friend was not reached");
    assert_eq!(peers[1].was_reached()?, [false; 2], "the stranger was reached");
    let (start, reply) =
        (format!("{NARROW} udp bind 0.0.0.0:8000"), "receive sendto 10.0.2.2:7002");
    assert_eq!(answered(&mut machine, &peers, &start, reply)?, "stranger\nok\n");
    peers[1].hear("question")?;

    inherited_sockets(&mut machine, &mut cases, &peers[0], false)?;
    flood(&mut machine, &mut cases)?;
    cases.finish()
}

/// A socket is dead to a program that could not have connected it.
fn inherited_sockets(
    machine: &mut Machine,
    cases: &mut Cases,
    friend: &Peer,
    is_native: bool,
) -> Result<()> {
    let (mut payloads, mut payload) = (Vec::new(), String::new());
    for kind in ["tcp", "udp"] {
        for (index, (steps, is_allowed)) in BEQUESTS.iter().enumerate() {
            payload = format!("bequest-{index}-by-{kind}");
            let command = format!("{WIDE} {kind} {steps} say {payload} send");
            let printed = machine.run(command.split(' '))?.success();
            let may_send = is_native || *is_allowed;
            let expected = if may_send { "ok" } else { "send: E" };
            cases.check(printed.starts_with(expected), format!("{command}: {printed}"));
            payloads.push((payload.clone(), may_send));
        }
    }
    // Once the last has arrived, the others have had their turn.
    friend.hear(&payload)?;
    let capture = machine.capture()?;
    for (payload, is_sent) in payloads {
        cases
            .check(capture.holds(&payload) == is_sent, format!("{payload}: sent is not {is_sent}"));
    }
    Ok(())
}

/// All refusals are counted, few are logged, and they hide no refusal of another kind.
fn flood(machine: &mut Machine, cases: &mut Cases) -> Result<()> {
    const ATTEMPTS: usize = 3000;
    let before = machine.counters()?[Counter::Refusals];
    let command = format!("{NARROW} udp flood {HOST}:7003 {ATTEMPTS}");
    cases.logs(machine, &command, "flood: EACCES", "the peer 10.0.2.2:7003")?;
    cases.logs(machine, &format!("{NARROW} raw"), "raw: EACCES", RAW)?;
    assert_eq!(machine.counters()?[Counter::Refusals] - before, ATTEMPTS as u64 + 1);
    let lines = machine.log().matches("10.0.2.2:7003").count();
    cases.check(lines < ATTEMPTS / 6, format!("{ATTEMPTS} refusals made {lines} lines"));
    Ok(())
}

#[test]
fn only_the_bundle_with_the_given_digest_boots() -> Result<()> {
    let boot = |digest: &str| Boot::new().trust(CURL).option(format!("bundle=sha256:{digest}"));
    let (bundle, wrong) = (Rc::new(RefCell::new(Vec::new())), sha256(b"another bundle")?);
    let copy = Rc::clone(&bundle);
    let stopped = boot(&wrong).edit_bundle(move |bytes| drop(copy.replace(bytes.clone()))).start();
    let log = stopped.err().expect("booted with the wrong digest").downcast::<Failure>()?.log;
    let right = sha256(&bundle.borrow())?;
    assert_has(&log, &format!("{wrong}` does not match the bundle, whose SHA-256 is {right}"));
    assert_has(&log, "boot stopped");

    let mut machine = boot(&right).without_waiting_for_network().start()?;
    machine.run([CURL, "--version"])?.success();
    assert_has(&machine.log(), "starts as a trusted process");
    Ok(())
}
