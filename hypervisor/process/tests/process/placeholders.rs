//! The twin's descriptor for a sealed file serves again for the next one, and no program can tell.

use crate::*;

fn open(thread: &Thread, flags: u32, results: &[i64]) -> i64 {
    thread.call(__NR_open, &[string(thread, DATA, CONFIG), flags.into()], results)
}

/// A thread that has opened and closed descriptor 5, which its twin still has.
fn with_spare(machine: &Machine) -> Thread<'_> {
    let thread = machine.plain();
    assert_eq!(open(&thread, 0, &[5]), 5);
    assert_eq!(thread.call(__NR_close, &[5], &[]), 0);
    thread
}

#[track_caller]
fn asked(outcome: Outcome) -> (u32, u64) {
    let Asks(request) = outcome else { panic!("no request: {outcome:?}") };
    (request.number, request.args[0])
}

#[test]
fn files_that_are_read_one_after_another_need_the_twin_once() {
    let machine = machine();
    let thread = with_spare(&machine);
    for _ in 0..3 {
        assert_eq!(open(&thread, 0, &[]), 5);
        assert_eq!(thread.call(__NR_read, &[5, BUFFER, 2], &[]), 2);
        assert_eq!(&thread.get::<[u8; 2]>(BUFFER), b"ve");
        assert_eq!(thread.call(__NR_close, &[5], &[]), 0);
    }
}

#[test]
fn the_twin_closes_it_before_it_does_anything_else() {
    for (number, first) in [(__NR_read, 5), (__NR_close, 5), (__NR_eventfd2, 0)] {
        let machine = machine();
        let thread = with_spare(&machine);
        assert_eq!(asked(thread.begin(number, &[first, 0, 0])), (__NR_close, 5));
        assert_eq!(asked(thread.answer(0)), (number, first));
        assert_eq!(thread.answer(failure(EBADF)), Returns(failure(EBADF)));
        assert_eq!(open(&thread, 0, &[4]), 4);
    }
}

#[test]
fn one_that_is_open_or_has_other_flags_does_not_serve() {
    let machine = machine();
    let thread = with_spare(&machine);
    assert_eq!(open(&thread, O_CLOEXEC, &[0, 5]), 5);
    assert_eq!(open(&thread, O_CLOEXEC, &[6]), 6);
}

#[test]
fn a_lower_number_that_has_become_free_is_given_first() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!([5, 6].map(|number| open(&thread, 0, &[number])), [5, 6]);
    assert_eq!([5, 6].map(|number| thread.call(__NR_close, &[number], &[0])), [0, 0]);
    assert_eq!(open(&thread, 0, &[5]), 5);
}

#[test]
fn with_a_second_thread_it_is_closed_at_once() {
    let machine = machine();
    let thread = machine.plain();
    let _other = thread.spawn(THREAD);
    assert_eq!(open(&thread, 0, &[5]), 5);
    assert_eq!(asked(thread.begin(__NR_close, &[5])), (__NR_close, 5));
}

#[test]
fn a_threads_last_request_is_for_its_end() {
    let machine = machine();
    assert_eq!(asked(with_spare(&machine).begin(__NR_exit_group, &[7])), (__NR_exit_group, 7));
    with_spare(&machine).begin(__NR_exit, &[7]).asks(Op::ExitThread);
    with_spare(&machine).act(Action::Load(0, 1)).asks(Op::Die);
}
