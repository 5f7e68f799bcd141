//! The edges of what a rule, a ring or a store lets through.

use crate::*;
use linux_raw_sys::net::*;
use postern_abi::lane::MAX_THREADS;
use postern_abi::ring::{Envelope, Header, MAX_PAYLOAD, MAX_SOCKETS};
use postern_base::errno::*;
use postern_base::window::Window;
use postern_fuzz::rig::{Ram, pool};
use postern_relay::{Ring, Side};
use std::mem::offset_of;
use zerocopy::{FromBytes, IntoBytes};

const ENVELOPE: usize = size_of::<Envelope>();

fn admits(bench: &Bench, socket: SocketId, name: &[u8]) -> bool {
    let envelope = Envelope::read_from_bytes(&envelope(name, &[], &[])).unwrap();
    bench.link.relay().admit(&bench.trust, socket, &envelope, 0)
}

#[test]
fn a_netlink_socket_connects_nowhere_and_sends_no_long_message() {
    const RTM_GETLINK: u32 = 18;
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Netlink);
    assert_eq!(bench.save(bench.with_input(Op::Connect, socket, &address(PEER))), Err(EACCES));
    for (length, result) in [(256, Ok(0)), (257, Err(EACCES))] {
        let mut query = [16, RTM_GETLINK].as_bytes().to_vec();
        query.resize(length, 0);
        assert_eq!(
            bench.call(bench.with_input(Op::Send, socket, &envelope(&[], &[], &query))),
            result
        );
    }
    assert!(admits(&bench, socket, &[AF_NETLINK as u8, 0]));
}

#[test]
fn an_address_is_judged_by_no_more_bytes_than_were_given() {
    let bench = Bench::new(PEER);
    let (socket, name) = (bench.socket(Kind::Udp), address(PEER));
    let connect = |name: &[u8]| bench.call(bench.with_input(Op::Connect, socket, name));
    assert_eq!(
        [&name[..], &name[..15], &[0, 0], &[0]].map(connect),
        [Ok(0), Err(EINVAL), Ok(0), Err(EINVAL)]
    );
    let mut envelope = Envelope::read_from_bytes(&envelope(&name, &[], &[])).unwrap();
    for (length, is_admitted) in [(16, true), (15, false)] {
        envelope.address_length = length;
        assert_eq!(bench.link.relay().admit(&bench.trust, socket, &envelope, 0), is_admitted);
    }
    let mut unrestricted = Bench::new(PEER);
    unrestricted.trust = Config::parse("trust=/bin/a").unwrap().trust.remove(0);
    assert!(
        admits(&unrestricted, unrestricted.socket(Kind::Udp), &[]) && !admits(&bench, socket, &[])
    );
    let unconnected = unrestricted.socket(Kind::Tcp);
    assert!(unrestricted.link.relay().suits(unconnected, &unrestricted.trust.policy));
}

#[test]
fn a_server_answers_its_64_latest_callers_and_its_heir_none() {
    let mut bench = Bench::new("listen:53");
    let socket = bench.socket(Kind::Udp);
    bench.call(bench.with_input(Op::Bind, socket, &address("0.0.0.0:53"))).unwrap();
    let caller = |port| format!("10.0.0.9:{port}");
    for port in (1..=65).chain([65; 9]) {
        assert!(admits(&bench, socket, &address(&caller(port))));
    }
    assert_eq!(
        [1, 2].map(|port| bench.call(bench.datagram(socket, &caller(port)))),
        [Err(EACCES), Ok(0)]
    );
    bench.trust = trust(PEER);
    assert_eq!(bench.call(bench.datagram(socket, &caller(2))), Err(EACCES));
}

#[test]
fn a_receive_passes_on_only_the_flags_that_mean_something() {
    let bench = Bench::new(PEER);
    let call = Call {
        args: [-1, 9, 7],
        ..bench.with_output(Op::Receive, bench.socket(Kind::Udp), ENVELOPE)
    };
    let flags = MSG_OOB | MSG_PEEK | MSG_TRUNC | MSG_ERRQUEUE;
    assert_eq!(bench.forward(call).unwrap().1.args[..3], [flags as i32, 9, 0]);
}

#[test]
fn an_answer_has_pages_for_what_it_claims_and_no_more() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    let pages = |op, room, result| {
        let call = Call { args: [MSG_TRUNC as i32, 0, 0], ..bench.with_output(op, socket, room) };
        bench.exchange(call, &[], result).map(|_held| pool::used())
    };
    assert_eq!([pages(Op::Receive, 9000, 4096), pages(Op::GetOption, 9000, 4096)], [Ok(2), Ok(1)]);
    assert_eq!(pages(Op::Receive, ENVELOPE, 60_000), Ok(1));
    let name = address("[2001:db8::1]:80");
    assert!(
        bench
            .exchange(
                bench.with_output(Op::Receive, socket, ENVELOPE),
                &envelope(&name, &[], &[]),
                0
            )
            .is_ok()
    );
    pool::set_limit(1);
    assert_eq!(pages(Op::Receive, 9000, 4096), Err(ENOBUFS));
    let longest = ENVELOPE + MAX_PAYLOAD as usize;
    assert!(bench.store.reserve(longest).is_ok() && bench.store.reserve(longest + 1).is_err());
}

#[test]
fn a_kernel_that_reads_no_refusals_is_owed_only_so_many() {
    const MOST: usize = 2 * MAX_THREADS + MAX_SOCKETS as usize;
    let link = Link::new(4);
    for _ in 0..MOST {
        (0..4).for_each(|_| _ = link.compute.queue(&Entry::default()));
        link.compute.kick().unwrap();
    }
    assert_eq!(link.compute.ram.get::<Header>(0).submit_head as usize, 4 * MOST);
    assert_eq!(link.compute.take().len(), 4 + MOST);
}

#[test]
fn a_guest_is_interrupted_for_new_entries_unless_it_is_draining() {
    let link = Link::new(2);
    let interrupts = [0u32, 1, 0].map(|draining| {
        link.compute.ram.put(offset_of!(Header, draining), &draining);
        link.compute.submit(&Entry::default()).unwrap();
        link.compute.take_interrupts()
    });
    // The last finds the ring full.
    assert_eq!(interrupts, [1, 0, 0]);
}

#[test]
fn what_no_rule_is_about_goes_to_the_comm_vm() {
    let bench = Bench::new(&format!("{PEER},[2001:db8::1]:80"));
    let (datagram, name) = (bench.socket(Kind::Udp), address("[2001:db8::1]:80"));
    for op in [Op::Listen, Op::Accept] {
        assert!(bench.save(Call::new(op, datagram)).is_ok());
    }
    bench.call(bench.with_input(Op::Connect, datagram, &name)).unwrap();
    let (_, request) =
        bench.forward(bench.with_input(Op::Send, datagram, &envelope(&[], &[], b"x"))).unwrap();
    assert_eq!(bench.link.input(&request), Ok(envelope(&name, &[], b"x")));

    // Only a datagram can be finished by another holder.
    let (stream, _) = bench.stream();
    assert!(bench.link.relay().suits(stream, &bench.trust.policy));
    let send = bench.with_input(Op::Send, stream, &envelope(&[], &[], b"x"));
    assert_eq!(bench.call(Call { args: [MSG_MORE as i32, 0, 0], ..send }), Ok(0));
}

/// A ring whose guest makes room for one entry just before `backlog` is first set.
struct Racing(Ram);

impl Window for Racing {
    fn read(&self, offset: usize, into: &mut [u8]) {
        self.0.read(offset, into);
    }

    fn write(&self, offset: usize, from: &[u8]) {
        self.0.write(offset, from);
    }

    fn load(&self, offset: usize) -> u32 {
        self.0.load(offset)
    }

    fn store(&self, offset: usize, value: u32) {
        if (offset, value) == (offset_of!(Header, backlog), 1) {
            self.0.store(offset_of!(Header, deliver_head), 1);
        }
        self.0.store(offset, value);
    }
}

#[test]
fn room_that_a_guest_makes_before_it_sees_the_backlog_is_used() {
    let link = Link::unregistered(1);
    let ring = Ring::new(Box::new(Racing(link.compute.ram.clone())), 1, Box::new(|| ()));
    link.relay().register(Side::Compute, ring).unwrap();
    (0..2).for_each(|_| link.compute.submit(&Entry::default()).unwrap());
    let Header { deliver_tail, backlog, .. } = link.compute.ram.get(0);
    assert_eq!((deliver_tail, backlog), (2, 0));
}
