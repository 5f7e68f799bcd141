//! `epoll` and `poll` on remote sockets, which the hypervisor serves without the twin.

use crate::remote::stream;
use crate::*;

const EPOLL: u64 = 4;
const SOCKET: u64 = 5;
const PIPE: u64 = 1;

fn control(thread: &Thread, op: u32, descriptor: u64, events: u32) -> Outcome {
    let event = thread.put(DATA, &[events, descriptor as u32, 0]);
    thread.begin(__NR_epoll_ctl, &[EPOLL, op.into(), descriptor, event])
}

/// The kernel is asked for a change of the socket's registration, and makes it.
#[track_caller]
fn told(thread: &Thread, call: Outcome, op: u32, events: u32) -> Outcome {
    let Request { number, args, .. } = call.asks(Op::Call);
    assert_eq!((number, &args[..3]), (__NR_epoll_ctl, &[EPOLL, op.into(), SOCKET][..]));
    assert_eq!(thread.shown::<u32>(args[3]) & (EPOLLIN | EPOLLOUT), events);
    thread.answer(0)
}

fn wait(thread: &Thread, room: u64) -> Outcome {
    thread.begin(__NR_epoll_wait, &[EPOLL, BUFFER, room, 0])
}

#[track_caller]
fn goes_to_the_kernel(thread: &Thread, call: Outcome) {
    call.asks(Op::InterruptibleCall);
    assert_eq!(thread.answer(0), Returns(0));
}

/// A connected stream, which is writable, registered for `events`. Returns its `Read`.
fn registered(thread: &Thread, events: u32) -> postern_abi::ring::Entry {
    let read = stream(thread);
    let add = control(thread, EPOLL_CTL_ADD, SOCKET, events);
    assert_eq!(told(thread, add, EPOLL_CTL_ADD, events & (EPOLLIN | EPOLLOUT)), Returns(0));
    read
}

#[test]
fn a_ready_socket_is_reported_without_the_twin() {
    let machine = machine();
    let (thread, link) = (machine.plain(), &machine.link);
    let read = registered(&thread, EPOLLIN);
    let poll =
        || thread.begin(__NR_poll, &[thread.put(DATA, &[5, POLLIN, u32::MAX, POLLIN]), 2, 0]);
    goes_to_the_kernel(&thread, wait(&thread, 8));
    goes_to_the_kernel(&thread, poll());

    link.comm.submit(&link.fill_pocket(&read, b"x", 1)).unwrap();
    assert_eq!((wait(&thread, 8), thread.get(BUFFER)), (Returns(1), [EPOLLIN, 5, 0]));
    let polled = [5, POLLIN | (POLLIN << 16), u32::MAX, POLLIN];
    assert_eq!((poll(), thread.get(DATA)), (Returns(1), polled));
    assert_eq!(thread.begin(__NR_epoll_wait, &[EPOLL, 0, 8, 0]), Returns(failure(EFAULT)));
}

#[test]
fn a_local_descriptor_is_not_starved_by_a_ready_socket() {
    let machine = machine();
    let thread = machine.plain();
    registered(&thread, EPOLLOUT);
    assert_eq!(wait(&thread, 8), Returns(1));
    control(&thread, EPOLL_CTL_ADD, PIPE, EPOLLIN).asks(Op::Call);
    thread.answer(0);
    goes_to_the_kernel(&thread, wait(&thread, 8));
    let set = thread.put(DATA, &[5, POLLOUT, PIPE as u32, POLLIN]);
    goes_to_the_kernel(&thread, thread.begin(__NR_poll, &[set, 2, 0]));
}

#[test]
fn the_kernel_keeps_the_edges_and_takes_turns() {
    for flag in [EPOLLET, EPOLLONESHOT] {
        let machine = machine();
        let thread = machine.plain();
        registered(&thread, EPOLLOUT | flag);
        goes_to_the_kernel(&thread, wait(&thread, 8));
        told(&thread, control(&thread, EPOLL_CTL_MOD, SOCKET, EPOLLIN), EPOLL_CTL_MOD, EPOLLIN);
    }
    let machine = machine();
    let thread = machine.plain();
    registered(&thread, EPOLLOUT);
    thread.call(__NR_dup, &[SOCKET], &[6]);
    control(&thread, EPOLL_CTL_ADD, 6, EPOLLOUT).asks(Op::Call);
    thread.answer(0);
    assert_eq!(wait(&thread, 2), Returns(2));
    goes_to_the_kernel(&thread, wait(&thread, 1));
}

#[test]
fn with_a_second_thread_each_change_goes_to_the_kernel() {
    let machine = machine();
    let thread = machine.plain();
    registered(&thread, EPOLLIN);
    let _other = thread.spawn(THREAD);
    told(&thread, control(&thread, EPOLL_CTL_MOD, SOCKET, EPOLLOUT), EPOLL_CTL_MOD, EPOLLOUT);
}

/// The kernel's registration is the program's whenever another call could show it.
#[test]
fn changes_give_linuxs_results_and_reach_the_kernel_in_time() {
    let mut random = fastrand::Rng::with_seed(12);
    let machine = machine();
    let thread = machine.plain();
    registered(&thread, EPOLLIN);
    let (mut wanted, mut shown, mut put_off) = (Some(EPOLLIN), Some(EPOLLIN), 0);
    for _ in 0..3000 {
        let (op, events) = (random.u32(1..=4), [0, EPOLLIN, EPOLLOUT][random.usize(..3)]);
        let expected = match (op, wanted) {
            (EPOLL_CTL_ADD, Some(_)) => failure(EEXIST),
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, None) => failure(ENOENT),
            (4, _) => failure(EINVAL),
            _ => 0,
        };
        if expected == 0 {
            wanted = (op != EPOLL_CTL_DEL).then_some(events);
        }
        let mut outcome = control(&thread, op, SOCKET, events);
        if shown.is_none() {
            outcome.asks(Op::Call);
            (outcome, shown) = (thread.answer(expected), wanted);
        }
        assert_eq!(outcome, Returns(expected));
        put_off += usize::from(shown != wanted);

        if wanted == Some(EPOLLOUT) {
            assert_eq!(wait(&thread, 8), Returns(1));
        }
        if random.u8(..4) == 0 {
            let sleeps = wanted != Some(EPOLLOUT) && random.bool();
            let mut call = if sleeps { wait(&thread, 8) } else { thread.begin(__NR_getppid, &[]) };
            if std::mem::replace(&mut shown, wanted) != wanted {
                let op = if wanted.is_some() { EPOLL_CTL_MOD } else { EPOLL_CTL_DEL };
                call = told(&thread, call, op, wanted.unwrap_or(0));
            }
            goes_to_the_kernel(&thread, call);
        }
    }
    assert!(put_off > 500, "{put_off}");
}
