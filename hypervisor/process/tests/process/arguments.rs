//! What the twin is shown of a call's arguments, and how large they may be.

use crate::*;
use linux_raw_sys::net::{AF_UNIX, SOCK_STREAM};
use postern_abi::lane::{DATA_SIZE as LANE_DATA, RESTART};

const MAX_BUFFER: u64 = 118_784;

#[test]
fn numbers_and_inputs_reach_the_twin_and_the_room_for_outputs_does_not() {
    let machine = machine();
    let thread = machine.plain();
    let request = local(&thread, __NR_setrlimit, &[7, thread.put(DATA, &[1u64, 2])]);
    assert_eq!((request.args[0], thread.shown(request.args[1])), (7, [1u64, 2]));
    thread.answer(0);
    // The rig panics if the secret is written to a lane.
    thread.put(BUFFER, &[SECRET; 4]);
    for (number, args) in
        [(__NR_getcwd, [BUFFER, 32]), (__NR_nanosleep, [DATA, BUFFER]), (__NR_pipe, [BUFFER, 0])]
    {
        assert_eq!(thread.call(number, &args, &[failure(EPERM)]), failure(EPERM));
    }
    assert_eq!(
        local(&thread, __NR_socket, &[AF_UNIX.into(), SOCK_STREAM.into()]).number,
        __NR_socket
    );
}

#[test]
fn room_is_lowered_to_what_the_lane_holds_and_a_larger_input_is_refused() {
    let machine = machine();
    let thread = machine.plain();
    let shown = |number, args: &[u64]| {
        let request = local(&thread, number, args);
        assert_eq!(thread.answer(failure(EPERM)), Returns(failure(EPERM)));
        request.args
    };
    let huge = 1 << 30;
    assert_eq!(shown(__NR_flistxattr, &[0, BUFFER, huge])[2], MAX_BUFFER);
    assert_eq!(
        thread.shown::<u32>(shown(__NR_getsockname, &[0, BUFFER, thread.put(DATA, &huge)])[2]),
        4096
    );
    assert_eq!([5, huge].map(|room| shown(__NR_epoll_wait, &[5, BUFFER, room])[2]), [5, 4096]);
    assert_eq!(shown(__NR_rt_sigpending, &[BUFFER, huge])[1], huge);
    assert_eq!(
        [5, 1 << 40].map(|count| shown(__NR_sendfile, &[1, 0, 0, count])[3]),
        [5, i32::MAX as u64]
    );
    let mask = |size: usize| [0, size as u64, DATA];
    shown(__NR_sched_setaffinity, &mask(LANE_DATA));
    assert_eq!(thread.call(__NR_sched_setaffinity, &mask(LANE_DATA + 1), &[]), failure(EINVAL));
    assert_eq!(thread.call(__NR_sched_setaffinity, &[0, 8, PAGE], &[]), failure(EFAULT));
    assert_eq!(thread.call(__NR_epoll_wait, &[5, BUFFER, 0], &[]), failure(EINVAL));
    // A call that fails halfway gives back what it had laid out.
    assert_eq!(
        thread.call(__NR_rename, &[string(&thread, DATA, "/tmp/a"), PAGE], &[]),
        failure(EFAULT)
    );
    shown(__NR_sched_setaffinity, &mask(LANE_DATA));
}

#[test]
fn a_string_may_cross_a_page() {
    let machine = machine();
    let thread = machine.plain();
    let request = local(&thread, __NR_memfd_create, &[string(&thread, BUFFER - 2, "across")]);
    assert_eq!(&thread.shown::<[u8; 7]>(request.args[0]), b"across\0");
}

#[test]
fn a_vector_is_taken_piece_by_piece_and_no_further_than_its_end() {
    let machine = machine();
    let (thread, text) = (machine.plain(), BUFFER + 8 * PAGE);
    thread.put(text, b"abcdef");
    let vector = thread.put(DATA, &[text + 3, 3, 0, 0, text, 1, text, 4]);
    let request = local(&thread, __NR_writev, &[1, vector, 3]);
    assert_eq!((&thread.shown(request.args[1]), thread.answer(4)), (b"defa", Returns(4)));
    assert_eq!(thread.call(__NR_writev, &[1, BUFFER, 1024], &[0]), 0);
    assert_eq!(thread.call(__NR_writev, &[1, BUFFER, 1025], &[]), failure(EINVAL));

    // Another thread empties the vector, and the entry after it is not the call's.
    let other = thread.spawn(THREAD);
    thread.show(local(&thread, __NR_readv, &[0, vector, 1]).args[1], b"kkk");
    other.put(vector, &[text, 0, text, 3]);
    assert_eq!((thread.answer(3), &thread.get(text)), (Returns(failure(EFAULT)), b"abcdef"));
}

#[test]
fn an_offset_is_not_negative() {
    let machine = machine();
    let thread = machine.plain();
    for number in [__NR_pread64, __NR_pwrite64] {
        assert_eq!(thread.call(number, &[0, BUFFER, 1, 0], &[1]), 1);
        assert_eq!(thread.call(number, &[0, BUFFER, 1, u64::MAX], &[]), failure(EINVAL));
    }
}

#[test]
fn only_a_call_that_a_signal_can_put_off_is_started_again() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_poll, &[DATA, 1], &[RESTART]);
    assert_eq!((thread.registers().rip, thread.registers().rax), (CODE, __NR_poll.into()));
    assert_eq!(thread.call(__NR_close, &[0], &[RESTART]), failure(EIO));
    let after = thread.registers();
    assert_eq!([after.rip, after.rcx, after.r11], [CODE + 2, CODE + 2, after.rflags]);
}

#[test]
fn a_descriptor_in_memory_is_below_the_hypervisors_own() {
    let machine = machine();
    let thread = machine.plain();
    for (pair, result) in [([5u32, (1 << 30) - 1], 0), ([6, 1 << 30], failure(EIO))] {
        thread.show(local(&thread, __NR_pipe, &[BUFFER]).args[0], &pair);
        assert_eq!(thread.answer(0), Returns(result));
    }
}
