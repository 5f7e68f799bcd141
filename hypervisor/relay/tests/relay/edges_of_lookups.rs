//! Where the hypervisor plays the DNS forwarder and where it does not, and that role's limits.

use crate::dns::{A, host, query};
use crate::*;
use linux_raw_sys::general::{POLLIN, POLLOUT};
use linux_raw_sys::ioctl::FIONREAD;
use linux_raw_sys::net::*;
use postern_abi::ring::{Envelope, MAX_ADDRESSES, MAX_LOOKUPS};
use postern_base::errno::*;
use postern_fuzz::rig::{failure, pool};
use postern_relay::dns::Query;
use zerocopy::{FromBytes, IntoBytes};

const FORWARDER: &str = "127.0.0.1:53";
const RULES: &str = "*.a.test:80,10.0.0.1:80,listen:80";

impl Bench {
    fn foreseen(&self, mut call: Call) -> Result<Option<u64>> {
        self.link.relay().shortcut(&self.trust, &mut call)
    }

    fn connect_to(&self, socket: SocketId, peer: &str) -> Call {
        self.with_input(Op::Connect, socket, &address(peer))
    }

    fn send_query(&self, socket: SocketId, message: &[u8]) -> Result<Option<u64>> {
        self.foreseen(self.with_input(
            Op::Send,
            socket,
            &envelope(&address(FORWARDER), &[], message),
        ))
    }

    /// Asks for a name that a rule allows, and returns the comm VM's request.
    fn start_lookup(&self, socket: SocketId, name: &str) -> Entry {
        self.send_query(socket, &query(1, name, A)).unwrap();
        self.link.comm.take_one()
    }

    fn end_lookup(&self, request: &Entry, peer: &str, count: usize) {
        let records = host(peer).as_bytes().repeat(count);
        self.link
            .comm
            .submit(&self.link.fill_store(request, &records, records.len() as i64))
            .unwrap();
    }
}

#[test]
fn a_reply_fits_its_room_exactly_and_echoes_no_stray_flag() {
    let mut message = query(1, "a.test", A);
    let whole = Query::parse(&message).unwrap().reply(Ok(&[host("10.0.0.1")]), usize::MAX);
    message[3] = 0x1f;
    assert_eq!(Query::parse(&message).unwrap().reply(Ok(&[host("10.0.0.1")]), whole.len()), whole);
}

#[test]
fn a_reply_wakes_its_own_socket_and_goes_with_it() {
    let bench = Bench::new(RULES);
    let (socket, other) = (bench.socket(Kind::Udp), bench.socket(Kind::Udp));
    bench.unready(Call::new(Op::Shutdown, socket), 0);
    bench.link.event(1, POLLOUT);
    let request = bench.start_lookup(socket, "x.a.test");
    bench.close(other);
    bench.end_lookup(&request, "10.0.0.2", 1);
    assert_eq!(bench.polled(socket) & POLLIN, POLLIN);
    let whole =
        bench.foreseen(Call { args: [FIONREAD as i32, 0, 0], ..Call::new(Op::Query, socket) });
    let room = size_of::<Envelope>() + whole.unwrap().unwrap() as usize - 1;
    let (_, output) = bench.take_reply(socket, room, MSG_PEEK).unwrap();
    assert_eq!(output.get::<Envelope>(0).flags, MSG_TRUNC);
    drop(output);
    assert_eq!(
        bench.send_query(socket, query(1, "x.a.test", A).split_last().unwrap().1),
        Err(EACCES)
    );
    bench.link.relay().close(socket);
    assert_eq!(pool::used(), 0);
}

#[test]
fn repeating_an_address_makes_no_other_forgotten() {
    let bench = Bench::new(RULES);
    let socket = bench.socket(Kind::Udp);
    bench.end_lookup(&bench.start_lookup(socket, "x.a.test"), "10.0.0.2", 1);
    for _ in 0..9 {
        bench.end_lookup(&bench.start_lookup(socket, "y.a.test"), "10.0.0.3", MAX_ADDRESSES);
    }
    assert_eq!(bench.call(bench.datagram(socket, "10.0.0.2:80")), Ok(0));
}

#[test]
fn lookups_that_were_lost_with_the_comm_vm_leave_room_for_new_ones() {
    let bench = Bench::new(RULES);
    for _ in 0..2 {
        let socket = bench.socket(Kind::Udp);
        (0..MAX_LOOKUPS).for_each(|_| _ = bench.start_lookup(socket, "x.a.test"));
        bench.link.relay().lose_comm();
        bench.link.comm.restart();
    }
}

#[test]
fn a_stream_to_the_forwarder_has_its_name_and_its_limits() {
    let bench = Bench::new(RULES);
    let socket = bench.socket(Kind::Tcp);
    bench.unready(Call::new(Op::Shutdown, socket), 0);
    let peer_name = |room| {
        let mut call = Call { args: [1, 0, 0], ..bench.with_output(Op::Name, socket, room) };
        let length = bench.link.relay().shortcut(&bench.trust, &mut call).unwrap()?;
        Some(call.output.unwrap().get::<[u8; 28]>(0)[..length as usize].to_vec())
    };
    assert_eq!(peer_name(28), None);
    assert_eq!(
        (bench.foreseen(bench.connect_to(socket, FORWARDER)), bench.polled(socket) & POLLOUT),
        (Ok(Some(0)), POLLOUT)
    );
    assert_eq!([28, 4].map(peer_name), [16, 4].map(|it| Some(address(FORWARDER)[..it].to_vec())));
    let ask = |length: u16| {
        let mut message = query(1, "b.test", A);
        message.resize(length.into(), 0);
        bench.write(socket, &[&length.to_be_bytes(), &message[..]].concat())
    };
    assert_eq!([4096, 4097].map(ask), [Ok(()), Err(EMSGSIZE)]);
    // Unread replies fill the window, at a page each.
    assert_eq!((0..1000).take_while(|_| ask(99).is_ok()).count(), 255);
}

#[test]
fn a_stream_that_is_in_use_does_not_become_the_forwarders() {
    let bench = Bench::new(RULES);
    let (listening, (connected, _), in_flight) =
        (bench.listener(), bench.stream(), bench.socket(Kind::Tcp));
    bench.forward(bench.connect_to(in_flight, PEER)).unwrap();
    for socket in [listening, connected, in_flight] {
        assert_eq!(bench.foreseen(bench.connect_to(socket, FORWARDER)), Ok(None));
    }
}

#[test]
fn without_a_host_rule_the_forwarder_is_a_peer_like_any_other() {
    let bench = Bench::new("dns");
    let socket = bench.socket(Kind::Tcp);
    bench.call(bench.connect_to(socket, FORWARDER)).unwrap();
    bench.link.comm.take();
    bench.write(socket, b"x").unwrap();
    assert_eq!(bench.link.comm.take_one().op, Op::Write as u16);
    let bench = Bench::new(PEER);
    assert_eq!(bench.send_query(bench.socket(Kind::Udp), &query(1, "a.test", A)), Ok(None));
}

#[test]
fn a_socket_that_is_connected_to_the_forwarder_hears_only_that() {
    let bench = Bench::new(&format!("dns,{RULES}"));
    let socket = bench.socket(Kind::Udp);
    bench.call(bench.connect_to(socket, FORWARDER)).unwrap();
    let admits = |peer| {
        let envelope = Envelope::read_from_bytes(&envelope(&address(peer), &[], &[])).unwrap();
        bench.link.relay().admit(&bench.trust, socket, &envelope, 0)
    };
    assert_eq!([FORWARDER, PEER].map(admits), [true, false]);
}

#[test]
fn a_call_whose_result_is_not_certain_goes_to_the_comm_vm() {
    let bench = Bench::new(RULES);
    let [datagram, netlink, connecting, fresh] =
        [Kind::Udp, Kind::Netlink, Kind::Tcp, Kind::Tcp].map(|it| bench.socket(it));
    for socket in [datagram, netlink] {
        bench.unready(Call::new(Op::Shutdown, socket), 0);
    }
    let number = bench.unready(bench.connect_to(connecting, PEER), failure(EINPROGRESS));
    for call in [
        bench.connect_to(datagram, PEER),
        Call { args: [FIONREAD as i32, 0, 0], ..Call::new(Op::Query, netlink) },
        bench.with_input(Op::Connect, connecting, &[0; 16]),
        bench.with_input(Op::Send, fresh, &envelope(&[], &[], b"x")),
    ] {
        assert_eq!(bench.foreseen(call), Ok(None));
    }
    bench.link.event(number, POLLOUT);
    bench.link.event(number, 0);
    assert_eq!(bench.foreseen(Call::new(Op::Receive, connecting)), Ok(None));
}
