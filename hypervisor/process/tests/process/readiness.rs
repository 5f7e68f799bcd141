//! `poll`, `select` and `epoll` report only what the program asked about (G4).

use crate::*;

const FOR_EVER: u64 = u64::MAX;
const EPOLL: u64 = 5;

/// Whether the program is about to make its call again.
fn repeats(thread: &Thread) -> bool {
    thread.registers().rip == CODE
}

/// A `pollfd`.
fn polled(descriptor: i32, events: u32, happened: u32) -> [u32; 2] {
    [descriptor as u32, events | (happened << 16)]
}

#[test]
fn poll_reports_and_counts_only_what_was_asked() {
    let machine = machine();
    let thread = machine.plain();
    let set = [polled(0, POLLIN, 7), polled(-1, POLLIN, 7), polled(2, POLLIN, 7), polled(3, 0, 7)];
    let request = local(&thread, __NR_poll, &[thread.put(DATA, &set), 4, FOR_EVER]);
    let claimed = [POLLIN | POLLOUT, POLLIN, POLLOUT, 0xffff].map(|events| polled(9, 9, events));
    thread.show(request.args[0], &claimed);
    let always = POLLERR | POLLHUP | POLLNVAL;
    let narrowed = [
        polled(0, POLLIN, POLLIN),
        polled(-1, POLLIN, 0),
        polled(2, POLLIN, 0),
        polled(3, 0, always),
    ];
    assert_eq!((thread.answer(4), thread.get(DATA)), (Returns(2), narrowed));
}

#[test]
fn select_reports_and_counts_only_what_was_asked() {
    let machine = machine();
    let thread = machine.plain();
    let sets = [thread.put(DATA, &0x7_0003u64), thread.put(BUFFER, &0b1u64)];
    let request = local(&thread, __NR_select, &[18, sets[0], sets[1]]);
    thread.show(request.args[1], &0x6_0006u64);
    thread.show(request.args[2], &u64::MAX);
    assert_eq!(
        (thread.answer(30), sets.map(|set| thread.get(set))),
        (Returns(3), [0x2_0002u64, 1])
    );
}

#[test]
fn a_wait_without_a_time_out_does_not_time_out() {
    let machine = machine();
    let thread = machine.plain();
    let calls: [(u32, [u64; 5], [u64; 5]); 6] = [
        (__NR_poll, [DATA, 1, 0, 0, 0], [DATA, 1, FOR_EVER, 0, 0]),
        (__NR_ppoll, [DATA, 1, BUFFER, 0, 0], [DATA, 1, 0, 0, 0]),
        (__NR_select, [1, DATA, 0, 0, BUFFER], [1, DATA, 0, 0, 0]),
        (__NR_pselect6, [1, DATA, 0, 0, BUFFER], [1, DATA, 0, 0, 0]),
        (__NR_epoll_pwait, [EPOLL, DATA, 1, 0, 0], [EPOLL, DATA, 1, FOR_EVER, 0]),
        (__NR_epoll_pwait2, [EPOLL, DATA, 1, BUFFER, 0], [EPOLL, DATA, 1, 0, 0]),
    ];
    for (number, timed, endless) in calls {
        assert_eq!((thread.call(number, &timed, &[0]), repeats(&thread)), (0, false));
        assert_eq!(thread.call(number, &endless, &[failure(EINTR)]), failure(EINTR));
        thread.call(number, &endless, &[0]);
        assert!(repeats(&thread), "call {number}");
    }
}

/// Registers a descriptor, with its number as the data. Returns the key that the kernel gets.
fn register(thread: &Thread, op: u32, descriptor: u32, events: u32, result: i64) -> [u32; 2] {
    let args = [EPOLL, op.into(), descriptor.into(), thread.put(DATA, &[events, descriptor, 0])];
    let key = thread.shown(thread.begin(__NR_epoll_ctl, &args).asks(Op::Call).args[3] + 4);
    assert_eq!(thread.answer(result), Returns(result));
    key
}

/// The kernel claims these events. Returns those that the program gets, each with its data.
fn wait(thread: &Thread, claimed: &[(u32, [u32; 2])]) -> Vec<(u32, u32)> {
    let request = local(thread, __NR_epoll_wait, &[EPOLL, thread.put(BUFFER, &[0u32; 24]), 8]);
    let events: Vec<_> = claimed.iter().map(|&(events, [low, high])| [events, low, high]).collect();
    thread.show(request.args[1], &events[..]);
    let Outcome::Returns(count) = thread.answer(events.len() as i64) else { panic!("no return") };
    assert_ne!(count, 0, "nothing to report, and the call does not start again");
    let count = if repeats(thread) { 0 } else { count as u64 };
    assert_eq!(thread.get::<u32>(BUFFER + count * 12), 0, "an event past the count");
    (0..count).map(|index| thread.get::<[u32; 2]>(BUFFER + index * 12).into()).collect()
}

#[test]
fn epoll_reports_a_registration_once_in_a_batch_and_only_its_events() {
    let machine = machine();
    let thread = machine.plain();
    let [one, two] = [1, 2].map(|it| register(&thread, EPOLL_CTL_ADD, it, EPOLLIN | EPOLLET, 0));
    let twice = [(EPOLLIN, one), (EPOLLIN, one), (EPOLLHUP, two), (EPOLLIN, one)];
    assert_eq!(wait(&thread, &twice), [(EPOLLIN, 1), (EPOLLHUP, 2)]);
    assert_eq!(
        wait(&thread, &[(EPOLLOUT, one), (u32::MAX, two)]),
        [(EPOLLIN | EPOLLERR | EPOLLHUP, 2)]
    );
    register(&thread, EPOLL_CTL_MOD, 1, EPOLLOUT, failure(ENOMEM));
    let three = register(&thread, EPOLL_CTL_ADD, 3, EPOLLIN, failure(EPERM));
    assert_eq!(wait(&thread, &[(EPOLLIN | EPOLLOUT, one), (EPOLLIN, three)]), [(EPOLLIN, 1)]);
    register(&thread, EPOLL_CTL_ADD, 3, EPOLLIN, 0);
    thread.call(__NR_epoll_ctl, &[EPOLL, EPOLL_CTL_DEL.into(), 3], &[0]);
    assert_eq!(wait(&thread, &[(EPOLLIN, three)]), []);
    thread.call(__NR_close, &[1], &[0]);
    assert_eq!(wait(&thread, &[(EPOLLIN, one), (EPOLLIN, two)]), [(EPOLLIN, 2)]);
}

#[test]
fn a_one_shot_registration_is_silent_until_it_is_armed_again() {
    let machine = machine();
    let thread = machine.plain();
    let key = register(&thread, EPOLL_CTL_ADD, 1, EPOLLIN | EPOLLONESHOT, 0);
    for _ in 0..2 {
        assert_eq!(wait(&thread, &[(EPOLLOUT, key)]), []);
        assert_eq!(wait(&thread, &[(EPOLLIN, key)]), [(EPOLLIN, 1)]);
        assert_eq!(wait(&thread, &[(EPOLLIN | EPOLLHUP, key)]), []);
        register(&thread, EPOLL_CTL_MOD, 1, EPOLLIN | EPOLLONESHOT, 0);
    }
}

#[test]
fn a_time_out_is_shown_and_its_address_is_not() {
    let machine = machine();
    let thread = machine.plain();
    let request =
        local(&thread, __NR_epoll_pwait2, &[EPOLL, BUFFER, 1, thread.put(DATA, &[5u64, 6])]);
    assert_eq!(thread.shown::<[u64; 2]>(request.args[3]), [5, 6]);
}

#[test]
fn select_counts_no_more_than_the_kernel_does() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(thread.call(__NR_select, &[64, thread.put(DATA, &u64::MAX), 0, 0, BUFFER], &[0]), 0);
}

#[test]
fn an_inherited_epoll_keeps_its_registrations_once_it_is_known() {
    let machine = machine();
    let thread = machine.plain();
    let key = register(&thread, EPOLL_CTL_ADD, 1, EPOLLIN, 0);
    thread.call(__NR_fcntl, &[EPOLL, F_GETFD.into()], &[0]);
    assert_eq!(wait(&thread, &[(EPOLLIN, key)]), [(EPOLLIN, 1)]);
}
