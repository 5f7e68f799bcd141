//! A descriptor that a process has inherited cannot be given to a new socket or a sealed file.

use crate::*;
use postern_abi::lane::{INHERITED_OFFSET, NEW_PROCESS};

/// Whether a sealed file can get this number. It gives it up again.
fn is_free(thread: &Thread, number: i64) -> bool {
    let is_free = thread.call(__NR_open, &[string(thread, DATA, CONFIG)], &[number]) == number;
    is_free && thread.call(__NR_close_range, &[number as u64; 2], &[0]) == 0
}

fn start_with<'a>(machine: &'a Machine, descriptors: &[usize]) -> Thread<'a> {
    let (thread, mut words) = (machine.attach(NEW_PROCESS).unwrap(), [0u64; 16]);
    descriptors.iter().for_each(|number| words[number / 64] |= 1 << (number % 64));
    thread.name_program(PLAIN, &["plain"], &[]);
    thread.lane.put(INHERITED_OFFSET, &words);
    assert_eq!(thread.answer(machine.fresh_number()), Returns(0));
    thread
}

#[test]
fn those_that_the_twin_lists_are_taken_until_they_are_closed() {
    let machine = machine();
    let thread = start_with(&machine, &[1, 3, 64, 1023]);
    assert_eq!(
        [3, 4, 63, 64, 1023].map(|it| is_free(&thread, it)),
        [false, true, true, false, false]
    );
    assert!(!is_free(&thread.spawn(SIGCHLD), 64));
    thread.call(__NR_close, &[64], &[0]);
    assert!(is_free(&thread, 64));
}

#[test]
fn one_that_the_twin_leaves_out_is_taken_once_it_has_worked() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_fcntl, &[5, F_GETFD.into()], &[0]);
    thread.call(__NR_write, &[2000, DATA, 1], &[1]);
    thread.call(__NR_fcntl, &[6, F_GETFD.into()], &[failure(EBADF)]);
    // Its argument is no descriptor.
    thread.call(__NR_brk, &[7], &[]);
    assert_eq!([5, 2000, 6, 7].map(|it| is_free(&thread, it)), [false, false, true, true]);
}

#[test]
fn exec_keeps_those_that_stay_open_without_asking_the_twin() {
    let machine = machine();
    let old = start_with(&machine, &[3, 4]);
    old.call(__NR_fcntl, &[4, F_SETFD.into(), FD_CLOEXEC.into()], &[0]);
    for (flags, first) in [(0, 10), (u64::from(O_CLOEXEC), 20)] {
        old.call(__NR_open, &[string(&old, DATA, "/tmp/a"), flags], &[first]);
        old.call(__NR_eventfd2, &[0, flags], &[first + 1]);
        old.call(__NR_socket, &[1, 1 | flags], &[first + 2]);
        old.show(
            local(&old, __NR_pipe2, &[BUFFER, flags]).args[0],
            &[first as u32 + 3, first as u32 + 4],
        );
        old.answer(0);
    }
    let list = [string(&old, DATA, PLAIN), 0];
    let request = old.begin(__NR_execve, &[DATA, old.put(BUFFER, &list)]).asks(Op::Exec);
    let new = machine.attach(request.args[0]).unwrap();
    assert_eq!(new.answer(9), Returns(0));
    let taken: Vec<_> = (3..30).filter(|number| !is_free(&new, *number)).collect();
    assert_eq!(taken, [3, 10, 11, 12, 13, 14]);
}
