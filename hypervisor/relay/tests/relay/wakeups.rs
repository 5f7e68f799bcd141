//! Readiness: what the comm VM can show the compute kernel, and what false wake-ups can cause.

use crate::*;
use linux_raw_sys::general::*;
use linux_raw_sys::net::{MSG_DONTWAIT, SO_ERROR, SOL_SOCKET};
use postern_abi::lane;
use postern_abi::ring::READINESS_OFFSET;
use postern_base::errno::*;
use postern_fuzz::rig::bundle::{DATA, PLAIN};
use postern_fuzz::rig::{Machine, Outcome, Thread, failure};
use std::collections::BTreeSet;

pub const SOCKET: u64 = 5;
const BUFFER: u64 = DATA + 64;

impl Bench {
    /// The comm VM reports a socket's `POLL*` bits.
    pub fn report(&self, socket: SocketId, ready: u32) {
        // Both sides count from 1, until a socket is withheld or closed.
        report(&self.link, socket.0, ready);
    }
}

fn report(link: &Link, socket: u32, ready: u32) {
    let event = Entry { op: Op::Event as u16, socket, ready: ready as u16, ..Entry::default() };
    link.comm.submit(&event).unwrap();
}

#[test]
fn the_compute_kernel_gets_six_bits_of_readiness_and_one_of_a_result() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    bench.link.compute.take();
    let shown = |ready| {
        bench.report(socket, ready);
        let shown: u16 = bench.link.compute.ram.get(READINESS_OFFSET + 2 * socket.0 as usize);
        assert_eq!(bench.link.compute.take_one().ready, shown);
        u32::from(shown)
    };
    assert_eq!(BTreeSet::from_iter((0..1 << 16).map(shown)).len(), 1 << 6);
    assert_eq!(shown(POLLIN | POLLERR), POLLIN | POLLRDNORM | POLLERR);
    assert_eq!(shown(POLLOUT), POLLOUT | POLLWRNORM | POLLWRBAND);

    for (result, outcome) in [(0x1234_5678, 0), (failure(EPIPE), failure(EIO))] {
        let given = bench.exchange(Call::new(Op::Query, socket), &[], result).map(|it| it.0);
        assert_eq!((encode(given), bench.link.compute.take()[0].result), (result, outcome));
    }
}

/// The twin passes a call on, and the comm VM answers that the socket is then `ready`.
pub fn relay(thread: &Thread, outcome: Outcome, result: i64, ready: u32) -> Outcome {
    let (link, Outcome::Asks(request)) = (&thread.machine.link, outcome) else { panic!("no call") };
    thread.forward(&request);
    let done = Entry { op: Op::Done as u16, ready: ready as u16, result, ..link.comm.take_one() };
    link.comm.submit(&done).unwrap();
    thread.answer(SOCKET as i64)
}

/// A process with a new socket of this type.
pub fn with_socket(machine: &Machine, kind: u64) -> Thread {
    let thread = machine.plain();
    thread.put(DATA, &address(PEER)[..]);
    relay(&thread, thread.begin(__NR_socket, &[2, kind]), 0, 0);
    thread
}

/// The kernel ends the thread's wait again and again, and each time it only waits anew.
fn wake_falsely(thread: &Thread, mut outcome: Outcome) {
    for _ in 0..10 {
        assert_eq!(outcome.asks(lane::Op::InterruptibleCall).number, __NR_poll);
        outcome = thread.answer(1);
    }
    assert_eq!(thread.machine.link.comm.take(), []);
}

#[test]
fn false_wake_ups_of_a_datagram_socket_make_no_requests() {
    for (number, event) in
        [(__NR_recvfrom, POLLIN), (__NR_sendto, POLLOUT), (__NR_recvfrom, POLLERR)]
    {
        let machine = Machine::new(&format!("trust={PLAIN}@{PEER}"));
        let thread = with_socket(&machine, 2);
        let to = if number == __NR_sendto { DATA } else { 0 };
        let args = |flags: u32| [SOCKET, BUFFER, 1, flags.into(), to, 16];
        assert_eq!(thread.call(number, &args(MSG_DONTWAIT), &[]), failure(EAGAIN));
        wake_falsely(&thread, thread.begin(number, &args(0)));
        report(&machine.link, 1, event);
        thread.answer(1).asks(lane::Op::Relay);
    }
}

#[test]
fn false_wake_ups_of_a_connecting_socket_make_no_requests() {
    let machine = Machine::new(&format!("trust={PLAIN}@{PEER}"));
    let thread = with_socket(&machine, 1);
    let other = thread.spawn(SIGCHLD);
    let connect = thread.begin(__NR_connect, &[SOCKET, DATA, 16]);
    wake_falsely(&thread, relay(&thread, connect, failure(EINPROGRESS), 0));

    let length = other.put(BUFFER + 32, &16u32);
    let error = [SOCKET, SOL_SOCKET.into(), SO_ERROR.into(), other.put(BUFFER, &9u32), length];
    assert_eq!((other.call(__NR_getsockopt, &error, &[]), other.get::<u32>(BUFFER)), (0, 0));
    assert_eq!(other.call(__NR_getpeername, &[SOCKET, BUFFER, length], &[]), failure(ENOTCONN));
    let send = [SOCKET, BUFFER, 1, MSG_DONTWAIT.into()];
    assert_eq!(other.call(__NR_sendto, &send, &[]), failure(EAGAIN));

    report(&machine.link, 1, POLLERR | POLLHUP);
    other.begin(__NR_getsockopt, &error).asks(lane::Op::Relay);
    let refused = failure(ECONNRESET);
    assert_eq!(relay(&thread, thread.answer(1), refused, POLLHUP), Outcome::Returns(refused));
}
