//! Rules by host name (G5): what a lookup shows the comm VM, and what its answer allows.

use crate::dns::{A, AAAA, TXT, host, query};
use crate::*;
use linux_raw_sys::general::POLLIN;
use linux_raw_sys::ioctl::FIONREAD;
use linux_raw_sys::net::{MSG_PEEK, MSG_TRUNC};
use postern_abi::ring::{Envelope, MAX_ADDRESSES, MAX_LOOKUPS, READINESS_OFFSET};
use postern_base::errno::*;
use postern_fuzz::rig::failure;
use zerocopy::{FromBytes, IntoBytes};

pub const FORWARDER: &str = "127.0.0.1:53";
const RULES: &str = "files.example.org:443,*.cdn.test:80";
const FILES: &str = "files.example.org";
const ENVELOPE: usize = size_of::<Envelope>();

impl Bench {
    /// A call as a process makes it. Returns `None` if it was saved for the comm VM.
    pub fn attempt(&self, mut call: Call) -> Result<Option<u64>> {
        let result = self.link.relay().shortcut(&self.trust, &mut call)?;
        result.map_or_else(|| self.save(call).map(|_| None), |result| Ok(Some(result)))
    }

    pub fn connect(&self, socket: SocketId, peer: &str) -> Result<Option<u64>> {
        self.attempt(self.with_input(Op::Connect, socket, &address(peer)))
    }

    /// A socket that is connected to the forwarder, unknown to the comm VM.
    pub fn resolver(&self, kind: Kind) -> SocketId {
        let socket = self.socket(kind);
        assert_eq!((self.connect(socket, FORWARDER), self.link.comm.take()), (Ok(Some(0)), vec![]));
        socket
    }

    pub fn ask(&self, socket: SocketId, message: &[u8]) -> Result<Option<u64>> {
        self.attempt(self.with_input(Op::Send, socket, &envelope(&[], &[], message)))
    }

    /// The comm VM answers a `Resolve`.
    fn find(&self, request: &Entry, addresses: &[impl AsRef<str>]) {
        let records = Vec::from_iter(addresses.iter().map(|it| host(it.as_ref())));
        self.link.output(request, records.as_bytes()).unwrap();
        self.link.answer(request, records.as_bytes().len() as i64);
    }

    fn resolve(&self, socket: SocketId, name: &str, addresses: &[impl AsRef<str>]) -> Vec<u8> {
        self.ask(socket, &query(1, name, A)).unwrap();
        self.find(&self.link.comm.take_one(), addresses);
        self.reply(socket).unwrap()
    }

    fn reply(&self, socket: SocketId) -> Option<Vec<u8>> {
        let (count, output) = self.take_reply(socket, 4096, 0)?;
        assert_eq!(output.get::<[u8; ENVELOPE]>(0)[..], envelope(&address(FORWARDER), &[], &[]));
        Some(output.get::<[u8; 512]>(ENVELOPE)[..count as usize].into())
    }

    fn may_reach(&self, peer: &str) -> bool {
        self.connect(self.socket(Kind::Tcp), peer).is_ok()
    }
}

/// A reply's error code, and how many records it has.
fn summary(reply: &[u8]) -> (u8, u8) {
    (reply[3] & 15, reply[7])
}

pub fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

#[test]
fn the_comm_vm_sees_the_same_however_a_name_is_asked_for() {
    let seen = |kind, message: &[u8]| {
        let bench = Bench::new(RULES);
        let socket = bench.resolver(kind);
        match kind {
            Kind::Udp => assert_eq!(bench.ask(socket, message), Ok(Some(message.len() as u64))),
            _ => framed(message).chunks(5).for_each(|part| bench.write(socket, part).unwrap()),
        }
        let request = bench.link.comm.take_one();
        (request, bench.link.input(&request).unwrap())
    };
    let plain = seen(Kind::Udp, &query(0, FILES, A));
    assert_eq!((plain.0.op, plain.0.socket, &*plain.1), (Op::Resolve as u16, 0, FILES.as_bytes()));
    let loud = [query(0x5ec7, "FiLes.eXample.ORG", AAAA), b"secret padding".into()].concat();
    assert_eq!([seen(Kind::Udp, &loud), seen(Kind::Tcp, &loud)], [plain.clone(), plain]);
    assert_eq!(seen(Kind::Udp, &query(0, "Eu.WEST.cdn.test", A)).1, b"eu.west.cdn.test");
}

#[test]
fn any_other_lookup_fails_at_once_and_unseen() {
    const NO_SUCH_NAME: u8 = 3;
    const REFUSED: u8 = 5;
    let bench = Bench::new(RULES);
    let (udp, tcp) = (bench.resolver(Kind::Udp), bench.resolver(Kind::Tcp));
    for (name, kind, code) in [
        ("secret.evil.test", A, NO_SUCH_NAME),
        ("secret.files.example.org", A, NO_SUCH_NAME),
        ("files.example.org.evil.test", AAAA, NO_SUCH_NAME),
        ("files,example.org", A, NO_SUCH_NAME),
        ("evil,cdn.test", A, NO_SUCH_NAME),
        ("se\0cret.cdn.test", A, NO_SUCH_NAME),
        (FILES, TXT, REFUSED),
    ] {
        bench.ask(udp, &query(9, name, kind)).unwrap();
        bench.write(tcp, &framed(&query(9, name, kind))).unwrap();
        let reply = bench.reply(udp).unwrap();
        assert_eq!(
            (summary(&reply), bench.read(tcp, 999)),
            ((code, 0), Ok(framed(&reply))),
            "{name}"
        );
    }
    assert_eq!(bench.ask(udp, b"secret"), Err(EACCES));
    assert_eq!(bench.write(tcp, &framed(b"secret")), Err(EACCES));
    assert_eq!(bench.write(tcp, b"secret"), Err(EMSGSIZE));
    assert_eq!(bench.connect(udp, "127.0.0.2:53"), Err(EACCES));
    assert_eq!(bench.link.comm.take(), []);
    // Past the shortcut, the forwarder is a peer like any other.
    assert_eq!(bench.save(bench.datagram(udp, FORWARDER)).err(), Some(EACCES));
    assert_eq!(summary(&bench.resolve(udp, FILES, &["192.0.2.1"])), (0, 1));

    let bench = Bench::new(PEER);
    assert_eq!(bench.connect(bench.socket(Kind::Udp), FORWARDER), Err(EACCES));
}

#[test]
fn an_answer_allows_its_addresses_at_the_ports_of_its_name() {
    let mut bench = Bench::new(RULES);
    let socket = bench.resolver(Kind::Udp);
    assert!(!bench.may_reach("192.0.2.1:443"));
    bench.resolve(socket, FILES, &["192.0.2.1", "2001:db8::1"]);
    bench.resolve(socket, FILES, &["192.0.2.2"]);
    bench.resolve(socket, "a.cdn.test", &["192.0.2.3"]);
    for peer in ["192.0.2.1", "192.0.2.2", "[::ffff:192.0.2.1]", "[2001:db8::1]"] {
        assert_eq!([443, 80].map(|port| bench.may_reach(&format!("{peer}:{port}"))), [true, false]);
    }
    assert!(bench.may_reach("192.0.2.3:80") && !bench.may_reach("192.0.2.3:443"));

    // Sorting addresses takes a connection to another port, which carries nothing.
    let sorter = bench.socket(Kind::Udp);
    assert_eq!(bench.call(bench.with_input(Op::Connect, sorter, &address("192.0.2.1:9"))), Ok(0));
    assert_eq!(bench.ask(sorter, b"secret"), Err(EACCES));
    assert_eq!(bench.attempt(bench.datagram(sorter, "192.0.2.1:443")), Ok(None));
    assert_eq!(bench.connect(sorter, "192.0.2.4:9"), Err(EACCES));

    bench.trust = trust("other.test:443,*.cdn.test:443");
    assert!(!bench.may_reach("192.0.2.1:443") && bench.may_reach("192.0.2.3:443"));
    assert_eq!(bench.connect(sorter, "192.0.2.1:9"), Err(EACCES));
}

#[test]
fn an_answer_cannot_open_the_comm_vm_or_its_link() {
    let bench = Bench::new("a.test:any");
    let socket = bench.resolver(Kind::Udp);
    let near = ["127.0.0.2", "0.0.0.0", "0.1.2.3", "169.254.1.1", "224.0.0.251", "255.255.255.255"];
    for ip in near.into_iter().chain(["::", "::1", "fe80::1", "ff02::fb", "10.0.0.1", "fd00::1"]) {
        bench.resolve(socket, "a.test", &[ip]);
        let peer = std::net::SocketAddr::new(ip.parse().unwrap(), 80).to_string();
        assert_eq!(bench.may_reach(&peer), matches!(ip, "10.0.0.1" | "fd00::1"), "{ip}");
    }
}

#[test]
fn a_failed_or_forged_answer_allows_nothing() {
    let bench = Bench::new(RULES);
    let (socket, record) = (bench.resolver(Kind::Udp), host("192.0.2.1"));
    let (one, all) = (size_of_val(&record) as i64, (size_of_val(&record) * MAX_ADDRESSES) as i64);
    for (result, expected) in [
        (failure(ENOENT), (3, 0)),
        (failure(EIO), (2, 0)),
        (all + 1, (2, 0)),
        (one - 1, (0, 0)),
        (one, (0, 1)),
    ] {
        bench.ask(socket, &query(1, FILES, A)).unwrap();
        let request = bench.link.comm.take_one();
        bench.link.output(&request, record.as_bytes()).unwrap();
        bench.link.answer(&request, result);
        assert_eq!(summary(&bench.reply(socket).unwrap()), expected);
        assert_eq!(bench.may_reach("192.0.2.1:443"), result == one);
    }
    // Nor can a datagram pass for a reply.
    let hears = |socket, from| {
        let envelope = Envelope::read_from_bytes(&envelope(&address(from), &[], &[])).unwrap();
        bench.link.relay().admit(&bench.trust, socket, &envelope, 0)
    };
    assert!(!hears(socket, FORWARDER) && !hears(socket, "192.0.2.1:443"));
    assert!(hears(bench.socket(Kind::Udp), "192.0.2.1:443"));
}

#[test]
fn a_reply_is_polled_for_measured_peeked_at_and_cut_like_any_datagram() {
    let bench = Bench::new(RULES);
    let socket = bench.resolver(Kind::Udp);
    bench.report(socket, 4);
    let is_readable = || {
        let ready: u16 = bench.link.compute.ram.get(READINESS_OFFSET + 2 * socket.0 as usize);
        u32::from(ready) & POLLIN != 0
    };
    let size =
        || bench.attempt(Call { args: [FIONREAD as i32, 0, 0], ..Call::new(Op::Query, socket) });
    assert_eq!((is_readable(), size()), (false, Ok(Some(0))));
    bench.ask(socket, &query(1, "a.b", A)).unwrap();
    assert_eq!((is_readable(), size()), (true, Ok(Some(21))));
    for (flags, count) in [(MSG_PEEK, 5), (MSG_TRUNC, 21)] {
        let (result, output) = bench.take_reply(socket, ENVELOPE + 5, flags).unwrap();
        assert_eq!((result, output.get::<Envelope>(0).flags), (count, MSG_TRUNC));
    }
    assert_eq!((is_readable(), bench.reply(socket)), (false, None));
}

#[test]
fn lookups_replies_and_addresses_are_bounded() {
    let bench = Bench::new(RULES);
    let (socket, closed) = (bench.resolver(Kind::Udp), bench.resolver(Kind::Udp));
    let taken = |socket, name| {
        (0..999).take_while(|_| bench.ask(socket, &query(1, name, A)).is_ok()).count()
    };
    assert_eq!([taken(closed, "refused.test"), taken(closed, FILES)], [MAX_LOOKUPS; 2]);
    bench.link.relay().close(closed);
    for request in bench.link.comm.take() {
        bench.link.answer(&request, 0);
    }
    assert_eq!(bench.reply(socket), None);

    bench.resolve(socket, FILES, &["192.0.2.1", "192.0.2.2"]);
    for round in 0..8 {
        assert!(bench.may_reach("192.0.2.1:443"));
        let many = Vec::from_iter((0..MAX_ADDRESSES).map(|index| format!("10.0.{round}.{index}")));
        bench.resolve(socket, "a.cdn.test", &many);
        bench.resolve(socket, FILES, &["192.0.2.2"]);
    }
    assert!(!bench.may_reach("192.0.2.1:443") && bench.may_reach("192.0.2.2:443"));
}

#[test]
fn a_reply_does_not_go_to_a_later_socket_with_the_same_id() {
    let bench = Bench::new(RULES);
    let socket = bench.resolver(Kind::Udp);
    bench.ask(socket, &query(1, FILES, A)).unwrap();
    let request = bench.link.comm.take_one();
    bench.link.relay().close(socket);
    bench.link.answer(&bench.link.comm.take_one(), 0);
    while bench.link.relay().open(Kind::Udp, &bench.store) != Ok(socket) {}
    bench.find(&request, &["192.0.2.1"]);
    assert_eq!(bench.reply(socket), None);
}

#[test]
fn beside_dns_a_host_rule_still_learns_its_addresses() {
    let bench = Bench::new("dns,files.example.org:443");
    let (udp, tcp) = (bench.socket(Kind::Udp), bench.socket(Kind::Tcp));
    for socket in [udp, tcp] {
        assert_eq!(bench.connect(socket, FORWARDER), Ok(None));
        bench.call(bench.with_input(Op::Connect, socket, &address(FORWARDER))).unwrap();
    }
    assert_eq!(bench.link.comm.take_one().op, Op::Read as u16);
    let other = query(1, FILES, TXT);
    assert_eq!(bench.ask(udp, &other), Ok(None));
    bench.write(tcp, &[framed(&other), framed(&query(2, FILES, A))].concat()).unwrap();
    let [write, resolve] = bench.link.comm.take()[..] else { panic!("not two requests") };
    assert_eq!(bench.link.input(&write), Ok(framed(&other)));
    bench.find(&resolve, &["192.0.2.1"]);
    bench.resolve(udp, FILES, &["192.0.2.2"]);
    assert!(bench.may_reach("192.0.2.1:443") && bench.may_reach("192.0.2.2:443"));
}
