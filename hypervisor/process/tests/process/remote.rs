//! Remote calls: the twin passes them on, and has no say in them.

use crate::*;
use postern_abi::ring;
use postern_fuzz::rig::{address, envelope};

pub const STREAM: [u64; 2] = [2, 1];
pub const DATAGRAM: [u64; 2] = [2, 2];
pub const PEER: &str = "10.0.0.1:80";

/// The twin passes a request on, the comm VM answers it, and the twin claims a result of its own.
fn relay(thread: &Thread, request: Request, answer: (&[u8], i64), claimed: i64) -> Outcome {
    exchange(thread, Asks(request), answer, claimed).1
}

pub fn socket(thread: &Thread, kind: [u64; 2], descriptor: i64) -> Outcome {
    relay(thread, thread.begin(__NR_socket, &kind).asks(Op::RelayOpen), (&[], 0), descriptor)
}

/// As `relay`, for the outcome of a call. Also returns the comm VM's request.
#[track_caller]
pub fn exchange(
    thread: &Thread,
    call: Outcome,
    (output, result): (&[u8], i64),
    claimed: i64,
) -> (ring::Entry, Outcome) {
    let (Asks(request), link) = (call, &thread.machine.link) else {
        panic!("no request: {call:?}")
    };
    thread.forward(&request);
    let entry = *link.comm.take().last().unwrap();
    link.comm.submit(&link.fill_store(&entry, output, result)).unwrap();
    (entry, thread.answer(claimed))
}

/// Connects descriptor 5 to `PEER`, and returns its first `Read`.
pub fn stream(thread: &Thread) -> ring::Entry {
    socket(thread, STREAM, 5);
    let connect = thread.begin(__NR_connect, &[5, thread.put(DATA, &address(PEER)[..]), 16]);
    assert_eq!(exchange(thread, connect, (&[], 0), 0).1, Returns(0));
    thread.machine.link.comm.take_one()
}

/// `count` of `byte`, and then the dot that a test had put there.
pub fn filled(byte: u8, count: usize) -> Vec<u8> {
    [vec![byte; count], vec![b'.']].concat()
}

fn send(thread: &Thread, to: &str) -> Outcome {
    thread.begin(__NR_sendto, &[5, BUFFER, 3, 0, thread.put(DATA, &address(to)[..]), 16])
}

#[test]
fn the_result_is_the_comm_vms_and_not_the_twins() {
    let machine = machine();
    let thread = machine.plain();
    socket(&thread, DATAGRAM, 5);
    let request = || send(&thread, PEER).asks(Op::Relay);
    assert_eq!(relay(&thread, request(), (&[], failure(EPERM)), 3), Returns(failure(EPERM)));
    // Without an answer, neither success nor a reason to send it again is believed.
    for claimed in [3, failure(EAGAIN)] {
        thread.forward(&request());
        assert_eq!(thread.answer(claimed), Returns(failure(EIO)));
    }
    assert_eq!(relay(&thread, request(), (&[], 3), failure(EAGAIN)), Returns(3));
}

#[test]
fn a_socket_cannot_take_the_place_of_standard_output() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(socket(&thread, STREAM, 1), Returns(failure(EIO)));
    assert_eq!(local(&thread, __NR_write, &[1, DATA, 1]).number, __NR_write);
    thread.answer(1);
    assert_eq!(socket(&thread, STREAM, 5), Returns(5));
}

#[test]
fn a_refused_peer_is_neither_sent_to_nor_heard() {
    let machine = machine();
    let thread = machine.plain();
    socket(&thread, DATAGRAM, 5);
    assert_eq!(send(&thread, "10.0.0.2:80"), Returns(failure(EACCES)));
    let [stranger, friend] = [("10.0.0.2:80", b"bad"), (PEER, b"yes")]
        .map(|(from, text)| envelope(&address(from), &[], text));
    let first = thread.begin(__NR_read, &[5, BUFFER, 2]).asks(Op::Relay);
    let second = relay(&thread, first, (&stranger[..258], 2), 0).asks(Op::Relay);
    assert_eq!(relay(&thread, second, (&friend[..258], 2), 0), Returns(2));
    assert_eq!(thread.load(BUFFER, 3), b"ye\0");
}

#[test]
fn a_streams_bytes_pass_the_compute_kernel_by() {
    let machine = machine();
    let (thread, link) = (machine.plain(), &machine.link);
    socket(&thread, STREAM, 5);
    let connect = thread.begin(__NR_connect, &[5, thread.put(DATA, &address(PEER)[..]), 16]);
    assert_eq!(relay(&thread, connect.asks(Op::Relay), (&[], 0), 0), Returns(0));
    let read = link.comm.take_one();
    assert_eq!(thread.call(__NR_write, &[5, thread.put(BUFFER, b"ping"), 4], &[]), 4);
    assert_eq!(link.input(&link.comm.take_one()), Ok(b"ping".into()));

    // The kernel cannot end the stream by its answer to the wait.
    assert_eq!(thread.call(__NR_read, &[5, BUFFER, 9], &[1, failure(ECONNRESET)]), failure(EIO));
    link.output(&read, b"pong").unwrap();
    link.answer(&read, 4);
    assert_eq!((thread.call(__NR_read, &[5, BUFFER, 9], &[]), &thread.get(BUFFER)), (4, b"pong"));
}

#[test]
fn a_socket_closes_with_its_last_holder_even_in_mid_call() {
    let machine = machine();
    let (parent, link) = (machine.plain(), &machine.link);
    socket(&parent, DATAGRAM, 5);
    let child = parent.spawn(SIGCHLD);
    parent.call(__NR_close, &[5], &[0]);
    assert_eq!(link.comm.take(), []);
    child.forward(&send(&child, PEER).asks(Op::Relay));
    machine.system().end(parent.handle).and(machine.system().end(child.handle)).unwrap();
    let [send, close] = link.comm.take()[..] else { panic!("not two requests") };
    assert_eq!(close.op, ring::Op::Close as u16);
    link.answer(&send, 3);
    link.answer(&close, 0);
    assert_eq!(pool::used(), 0);
}

#[test]
fn spinning_for_a_slow_peer_becomes_rare_and_returns_for_a_quick_one() {
    let machine = machine();
    let (thread, link) = (machine.plain(), &machine.link);
    socket(&thread, STREAM, 5);
    let connect = thread.begin(__NR_connect, &[5, thread.put(DATA, &address(PEER)[..]), 16]);
    relay(&thread, connect.asks(Op::Relay), (&[], 0), 0);
    let spins_in = |exchanges, is_quick| {
        let before = machine.spins();
        for _ in 0..exchanges {
            assert_eq!(thread.call(__NR_write, &[5, BUFFER, 1], &[]), 1);
            let [read, write] = link.comm.take()[..] else { panic!("not two requests") };
            link.answer(&write, 1);
            let reply = link.fill_pocket(&read, b"x", 1);
            if is_quick {
                link.comm.offer(&reply);
            }
            if thread.begin(__NR_read, &[5, BUFFER, 1]) != Returns(1) {
                if !is_quick {
                    link.comm.queue(&reply);
                }
                link.comm.kick().unwrap();
                assert_eq!(thread.answer(1), Returns(1));
            }
        }
        machine.spins() - before
    };
    assert_eq!(spins_in(50, true), 50);
    assert!(spins_in(1000, false) < 100 && spins_in(1000, false) < 10);
    spins_in(1000, true);
    assert_eq!(spins_in(50, true), 50);
}
