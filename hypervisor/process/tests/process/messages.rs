//! Sending and receiving on remote sockets: each byte that leaves is the program's, and each that
//! arrives stays within its room (G3, G4).

use crate::remote::*;
use crate::*;
use linux_raw_sys::net::*;
use postern_abi::ring::{self, Envelope, MAX_PAYLOAD};
use postern_fuzz::rig::{address, envelope};
use zerocopy::IntoBytes;

const HEADER: u64 = DATA;
const NAME: u64 = DATA + 256;
const CONTROL: u64 = DATA + 512;
const VECTOR: u64 = DATA + 768;
const LENGTH: u64 = DATA + 800;
const PAYLOAD: u64 = MAX_PAYLOAD as u64;
const ENVELOPE: u64 = size_of::<Envelope>() as u64;
/// A mapping of twice the largest payload.
const LARGE: u64 = 0x80_0000;

fn datagram_socket(machine: &Machine) -> Thread {
    let thread = machine.plain();
    socket(&thread, DATAGRAM, 5);
    map_large(&thread);
    thread
}

fn map_large(thread: &Thread) {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    thread.call(__NR_mmap, &[LARGE, 2 * PAYLOAD, READ_WRITE, flags.into()], &[]);
}

fn header(thread: &Thread, name: [u64; 2], data: [u64; 2], control: [u64; 2]) -> u64 {
    thread.put(HEADER, &[name[0], name[1], thread.put(VECTOR, &data), 1, control[0], control[1], 0])
}

fn control(level: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    [(16 + data.len()).as_bytes(), [level, kind].as_bytes(), data].concat()
}

/// The input of the request that a call makes, which then fails.
fn sent(thread: &Thread, call: Outcome) -> Vec<u8> {
    let link = &thread.machine.link;
    thread.forward(&call.asks(Op::Relay));
    let request = *link.comm.take().last().unwrap();
    let input = link.input(&request).unwrap();
    link.answer(&request, failure(EPERM));
    assert_eq!(thread.answer(0), Returns(failure(EPERM)));
    input
}

#[test]
fn a_datagram_leaves_with_its_name_and_control_messages_and_nothing_beside_them() {
    let machine = machine();
    let thread = datagram_socket(&machine);
    let (name, options) = (address(PEER), control(SOL_IP, IP_TOS, &[7; 8]));
    thread.put(NAME, &[&name[..], &SECRET].concat()[..]);
    let parts = [thread.put(BUFFER, b"text"), thread.put(CONTROL, &options[..])];
    let call = thread
        .begin(__NR_sendmsg, &[5, header(&thread, [NAME, 16], [parts[0], 4], [parts[1], 24])]);
    assert_eq!(sent(&thread, call), envelope(&name, &options, b"text"));

    thread.put(NAME + 16, &0u64);
    let send =
        |length, name_length| thread.begin(__NR_sendto, &[5, LARGE, length, 0, NAME, name_length]);
    assert_eq!(sent(&thread, send(PAYLOAD, 9000)).len() as u64, ENVELOPE + PAYLOAD);
    assert_eq!(
        [send(PAYLOAD + 1, 16), send(1, u64::MAX)],
        [EMSGSIZE, EINVAL].map(|it| Returns(failure(it)))
    );
    for (count, result) in [(1024, EDESTADDRREQ), (1025, EMSGSIZE)] {
        // A null name or control buffer has no length.
        thread.put(HEADER, &[0, 16, LARGE, count, 0, 24, 0]);
        assert_eq!(thread.call(__NR_sendmsg, &[5, HEADER], &[]), failure(result));
    }
    assert_eq!(
        thread.call(__NR_sendto, &[5, BUFFER, 1, 0, 0, u64::MAX], &[]),
        failure(EDESTADDRREQ)
    );
}

#[test]
fn a_received_datagram_stays_within_each_of_its_rooms() {
    let machine = machine();
    let thread = datagram_socket(&machine);
    let (name, options) = (address(PEER), control(SOL_IP, IP_TTL, &[7; 8]));
    for (name_room, control_room, asked) in [(3, 24, 24), (100, 9000, 216)] {
        thread.put(DATA, &[b'.'; 2 * PAGE as usize]);
        let args = [
            5,
            header(&thread, [NAME, name_room], [BUFFER, 4], [CONTROL, control_room]),
            MSG_TRUNC.into(),
        ];
        let mut output = envelope(&name, &options, b"kkkk");
        output[std::mem::offset_of!(Envelope, flags)] = MSG_TRUNC as u8;
        let (request, outcome) =
            exchange(&thread, thread.begin(__NR_recvmsg, &args), (&output, 9000), 0);
        assert_eq!(
            (request.args[1], u64::from(request.output.length), outcome),
            (asked, ENVELOPE + 4, Returns(9000))
        );
        let written = name.len().min(name_room as usize);
        assert_eq!(thread.load(NAME, written + 1), [&name[..written], b"."].concat());
        assert_eq!(
            (thread.load(CONTROL, 25), thread.load(BUFFER, 5)),
            ([&options[..], b"."].concat(), filled(b'k', 4))
        );
        assert_eq!(
            thread.get::<[u64; 7]>(HEADER),
            [NAME, 16, VECTOR, 1, CONTROL, 24, MSG_TRUNC.into()]
        );
    }
    let receive = |number, args: &[u64]| {
        thread.put(LARGE, b"....");
        let (request, outcome) =
            exchange(&thread, thread.begin(number, args), (&envelope(&name, &[], b"kkkk"), 2), 0);
        assert_eq!(
            (u64::from(request.output.length), outcome, thread.load(LARGE, 3)),
            (ENVELOPE + PAYLOAD, Returns(2), filled(b'k', 2))
        );
    };
    receive(__NR_recvmsg, &[5, header(&thread, [0, 9], [LARGE, 2 * PAYLOAD], [0, 0])]);
    assert_eq!(thread.get::<u32>(HEADER + 8), 9);
    receive(__NR_recvfrom, &[5, LARGE, 2 * PAYLOAD, 0, 0, PAGE]);
    receive(
        __NR_recvfrom,
        &[5, LARGE, 2 * PAYLOAD, 0, thread.put(NAME, b"..."), thread.put(LENGTH, &2u32)],
    );
    assert_eq!((thread.get(NAME), thread.get(LENGTH)), ([2, 0, b'.'], 16u32));
}

#[test]
fn a_timestamp_is_the_processs_own_time() {
    let machine = machine();
    let thread = datagram_socket(&machine);
    let stamped = |kind, stamp: &[u8]| {
        let ttl = control(SOL_IP, IP_TTL, &[7; 8]);
        [&ttl[..], &control(SOL_SOCKET, kind, stamp), &control(SOL_SOCKET, SO_RXQ_OVFL, &[7; 8])]
            .concat()
    };
    for (kind, length, fraction) in
        [(SO_TIMESTAMP_OLD, 16, 3), (SO_TIMESTAMP_OLD, 8, 3), (SO_TIMESTAMPNS_OLD, 16, 3004u64)]
    {
        let call =
            thread.begin(__NR_recvmsg, &[5, header(&thread, [0, 0], [BUFFER, 4], [CONTROL, 100])]);
        let (_, outcome) = exchange(
            &thread,
            call,
            (&envelope(&address(PEER), &stamped(kind, &vec![1; length]), &[]), 0),
            0,
        );
        thread.show(outcome.asks(Op::Call).args[1], &[2u64, 3004]);
        let expected = stamped(kind, &[2, fraction].as_bytes()[..length]);
        assert_eq!(
            (thread.answer(0), thread.load(CONTROL, expected.len())),
            (Returns(0), expected)
        );
    }
}

#[test]
fn a_receive_waits_unless_it_must_not() {
    let machine = machine();
    let thread = datagram_socket(&machine);
    let receive = |flags: u32| {
        exchange(
            &thread,
            thread.begin(__NR_recvfrom, &[5, BUFFER, 1, flags.into()]),
            (&[], failure(EAGAIN)),
            0,
        )
        .1
    };
    assert_eq!(
        (receive(0).asks(Op::InterruptibleCall).number, thread.answer(0)),
        (__NR_poll, Returns(failure(EAGAIN)))
    );
    assert_eq!([MSG_DONTWAIT, MSG_ERRQUEUE].map(receive), [Returns(failure(EAGAIN)); 2]);
    thread.call(__NR_fcntl, &[5, F_SETFL.into(), O_NONBLOCK.into()], &[0]);
    assert_eq!(receive(0), Returns(failure(EAGAIN)));
    assert_eq!(thread.call(__NR_read, &[5, BUFFER, 0], &[]), 0);
    assert_eq!(
        [__NR_pread64, __NR_pwrite64].map(|it| thread.call(it, &[5, BUFFER, 1], &[])),
        [failure(ESPIPE); 2]
    );
}

#[test]
fn several_messages_are_moved_one_by_one() {
    const MSG_WAITFORONE: u32 = 0x10000;
    let machine = machine();
    let thread = machine.plain();
    map_large(&thread);
    let flags_of = |number, count: u64, flags: u32| {
        let (mut outcome, mut shown) =
            (thread.begin(number, &[0, LARGE, count, flags.into()]), Vec::new());
        while let Asks(request) = outcome {
            assert_eq!(request.number == __NR_sendmsg, number == __NR_sendmmsg);
            shown.push(request.args[2] as u32);
            outcome = thread.answer(0);
        }
        assert_eq!(outcome, Returns(shown.len() as i64));
        shown
    };
    assert_eq!(flags_of(__NR_recvmmsg, 3, MSG_WAITFORONE), [0, MSG_DONTWAIT, MSG_DONTWAIT]);
    assert_eq!(flags_of(__NR_sendmmsg, 2000, 0), [0; 1024]);
    assert_eq!(thread.call(__NR_sendmmsg, &[0, LARGE, 3], &[0, failure(EPERM)]), 1);
}

#[test]
fn a_stream_is_peeked_at_discarded_and_waited_for_as_the_flags_say() {
    let machine = machine();
    let (thread, link) = (machine.plain(), &machine.link);
    let mut read = stream(&thread);
    let mut arrive = |bytes: &[u8]| {
        link.comm.submit(&link.fill_store(&read, bytes, bytes.len() as i64)).unwrap();
        read = link.comm.take().pop().unwrap_or_default();
    };
    let receive = |length, flags: u32| {
        thread.begin(__NR_recvfrom, &[5, thread.put(BUFFER, b"...."), length, flags.into()])
    };
    arrive(b"abcd");
    assert_eq!((receive(9, MSG_PEEK | MSG_WAITALL), &thread.get(BUFFER)), (Returns(4), b"abcd"));
    assert_eq!((receive(2, MSG_TRUNC), &thread.get(BUFFER)), (Returns(2), b"...."));
    receive(3, MSG_WAITALL).asks(Op::InterruptibleCall);
    arrive(b"e");
    assert_eq!((thread.answer(1), &thread.get(BUFFER)), (Returns(3), b"cde."));
    arrive(b"f");
    arrive(b"");
    assert_eq!([0; 2].map(|_| receive(3, MSG_WAITALL)), [Returns(1), Returns(0)]);
    for (number, op) in [(__NR_recvfrom, ring::Op::Receive), (__NR_sendto, ring::Op::Send)] {
        let urgent = thread.begin(number, &[5, BUFFER, 1, MSG_OOB.into()]);
        assert_eq!(exchange(&thread, urgent, (&[], failure(EINVAL)), 0).0.op, op as u16);
    }
}

#[test]
fn a_long_write_leaves_in_payloads() {
    let machine = machine();
    let thread = machine.plain();
    stream(&thread);
    map_large(&thread);
    assert_eq!(
        [PAYLOAD + 1, 0].map(|it| thread.call(__NR_write, &[5, LARGE, it], &[])),
        [PAYLOAD as i64 + 1, 0]
    );
    assert_eq!(
        Vec::from_iter(machine.link.comm.take().iter().map(|it| it.input.length)),
        [MAX_PAYLOAD, 1]
    );
    let urgent = thread.begin(__NR_sendto, &[5, LARGE, PAYLOAD + 1, MSG_OOB.into()]);
    assert_eq!(sent(&thread, urgent).len() as u64, ENVELOPE + PAYLOAD);
}

#[test]
fn only_a_broken_stream_raises_sigpipe() {
    let machine = machine();
    let thread = machine.plain();
    stream(&thread);
    exchange(&thread, thread.begin(__NR_shutdown, &[5, 1]), (&[], 0), 0);
    assert_eq!(thread.begin(__NR_write, &[5, BUFFER, 1]).asks(Op::Raise).args[0], SIGPIPE.into());
    assert_eq!(thread.answer(0), Returns(failure(EPIPE)));
    assert_eq!(thread.call(__NR_sendto, &[5, BUFFER, 1, MSG_NOSIGNAL.into()], &[]), failure(EPIPE));
    socket(&thread, DATAGRAM, 6);
    let call =
        thread.begin(__NR_sendto, &[6, BUFFER, 1, 0, thread.put(NAME, &address(PEER)[..]), 16]);
    assert_eq!(exchange(&thread, call, (&[], failure(EPIPE)), 0).1, Returns(failure(EPIPE)));
}

#[test]
fn sendfile_sends_as_much_of_a_file_as_it_is_asked_to() {
    let machine = machine();
    let (thread, link) = (machine.plain(), &machine.link);
    stream(&thread);
    thread.call(__NR_open, &[string(&thread, DATA, CONFIG)], &[6]);
    let offset = thread.put(LENGTH, &0u64);
    for (count, bytes) in [(3, &CONFIG_TEXT[..3]), (u64::MAX, &CONFIG_TEXT[3..])] {
        assert_eq!(thread.call(__NR_sendfile, &[5, 6, offset, count], &[]), bytes.len() as i64);
        assert_eq!(link.input(&link.comm.take_one()).unwrap(), bytes);
    }
    for (count, room) in [(3, 3), (PAYLOAD, postern_abi::lane::DATA_SIZE as u64)] {
        let request = thread.begin(__NR_sendfile, &[5, 0, offset, count]).asks(Op::Call);
        thread.show(request.args[1], b"kkk");
        if let Asks(_) = thread.answer(3) {
            assert_eq!(thread.answer(0), Returns(3));
        }
        assert_eq!((request.args[2], link.input(&link.comm.take_one())), (room, Ok(b"kkk".into())));
    }
    socket(&thread, DATAGRAM, 7);
    assert_eq!(thread.call(__NR_sendfile, &[7, 6, offset, 1], &[]), failure(EINVAL));
    for (start, result) in [(i64::MAX, 0), (i64::MIN, failure(EINVAL))] {
        assert_eq!(thread.call(__NR_sendfile, &[5, 6, thread.put(offset, &start), 1], &[]), result);
    }
}

#[test]
fn a_write_that_fills_the_window_returns_and_a_spin_takes_the_answer() {
    let machine = machine();
    let (thread, link) = (machine.plain(), &machine.link);
    let read = stream(&thread);
    map_large(&thread);
    for length in [PAYLOAD, PAYLOAD, PAYLOAD, PAYLOAD, 0] {
        assert_eq!(thread.call(__NR_write, &[5, LARGE, length], &[]), length as i64);
    }
    link.comm.offer(&link.fill_pocket(&read, b"x", 1));
    assert_eq!(thread.call(__NR_read, &[5, BUFFER, 1], &[]), 1);
}

#[test]
fn bytes_that_were_left_out_of_a_send_are_sent_again() {
    for (kind, length, is_repeated) in [(STREAM, 1, true), (STREAM, 0, false), (DATAGRAM, 1, false)]
    {
        let machine = machine();
        let thread = machine.plain();
        socket(&thread, kind, 5);
        let call = thread
            .begin(__NR_sendto, &[5, BUFFER, length, 0, thread.put(NAME, &address(PEER)[..]), 16]);
        assert_eq!(exchange(&thread, call, (&[], 0), 0).1 != Returns(0), is_repeated);
    }
}

#[test]
fn the_hypervisors_reply_to_a_lookup_is_not_in_the_error_queue() {
    const QUERY: &[u8] = b"id\0\0\0\x01\0\0\0\0\0\0\x01b\0\0\x01\0\x01";
    let machine = Machine::new(&format!("trust={PLAIN}@a.test:80"));
    let (thread, length) = (datagram_socket(&machine), QUERY.len() as u64);
    let name = thread.put(NAME, &address("127.0.0.1:53")[..]);
    thread.call(__NR_sendto, &[5, thread.put(BUFFER, QUERY), length, 0, name, 16], &[]);
    let errors = thread.begin(__NR_recvfrom, &[5, BUFFER, 99, MSG_ERRQUEUE.into()]);
    assert_eq!(exchange(&thread, errors, (&[], failure(EAGAIN)), 0).1, Returns(failure(EAGAIN)));
    assert_eq!(thread.call(__NR_read, &[5, BUFFER, 99], &[]), length as i64);
}

#[test]
fn an_heir_reads_nothing_from_a_stream_that_was_redirected_past_its_rules() {
    let machine = Machine::new(&format!("trust={PLAIN}@any:80 trust={OTHER}@{PEER}"));
    let (parent, link) = (machine.plain(), &machine.link);
    socket(&parent, [2, (SOCK_STREAM | O_NONBLOCK).into()], 5);
    let connect = |peer, ready: u32| {
        let call = parent.begin(__NR_connect, &[5, parent.put(NAME, &address(peer)[..]), 16]);
        parent.forward(&call.asks(Op::Relay));
        let answer = link.fill_store(&link.comm.take_one(), &[], failure(EINPROGRESS));
        link.comm.submit(&ring::Entry { ready: ready as u16, ..answer }).unwrap();
        parent.answer(0);
    };
    connect(PEER, POLLERR);
    let heir = crate::files::exec(&parent.spawn(SIGCHLD), OTHER, "");
    connect("10.0.0.2:80", POLLOUT);
    link.answer(&link.comm.take_one(), 1);
    assert_eq!(
        [&heir, &parent].map(|it| it.call(__NR_read, &[5, BUFFER, 1], &[])),
        [failure(EACCES), 1]
    );
}

#[test]
fn recvmmsg_stops_after_the_message_that_comes_too_late() {
    let machine = machine();
    let thread = datagram_socket(&machine);
    let timeout = thread.put(LENGTH, &[0u64, 1_000_000_000]);
    assert_eq!(thread.call(__NR_recvmmsg, &[5, LARGE, 3, 0, timeout], &[]), failure(EINVAL));
    thread.put(LENGTH, &[2u64, 0]);
    let tell = |outcome: Outcome, time: [u64; 2]| {
        thread.show(outcome.asks(Op::Call).args[1], &time);
        thread.answer(0)
    };
    let mut outcome = tell(thread.begin(__NR_recvmmsg, &[5, LARGE, 3, 0, timeout]), [10, 5]);
    for time in [[12, 4], [12, 5]] {
        outcome =
            tell(exchange(&thread, outcome, (&envelope(&address(PEER), &[], &[]), 0), 0).1, time);
    }
    assert_eq!((outcome, thread.get(LENGTH)), (Returns(2), [0u64; 2]));
}
