//! Futexes, whose words and waiters only the hypervisor knows.

use crate::*;
use postern_abi::lane::Timeout;

fn wait(thread: &Thread, op: u32, bits: u64) -> Request {
    thread.begin(__NR_futex, &[DATA, op.into(), 0, BUFFER, 0, bits]).asks(Op::Park)
}

/// Returns how many were woken, or an error.
fn wake(thread: &Thread, op: u32, [count, moved, third]: [u64; 3]) -> i64 {
    let mut outcome = thread.begin(__NR_futex, &[DATA, op.into(), count, moved, 0, third]);
    if let Asks(unpark) = outcome {
        outcome = thread.answer(0);
        assert_eq!(outcome, Returns(unpark.args[1] as i64));
    }
    let Returns(result) = outcome else { panic!("the call goes on") };
    result
}

#[test]
fn a_wait_goes_by_the_clock_that_it_names() {
    let machine = machine();
    let thread = machine.plain();
    for (op, clock) in [
        (FUTEX_WAIT_PRIVATE, Timeout::Relative),
        (FUTEX_WAIT_BITSET, Timeout::Monotonic),
        (FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, Timeout::Realtime),
    ] {
        assert_eq!((wait(&thread, op, 1).args[0], thread.answer(0)), (clock as u64, Returns(0)));
    }
    for args in [[DATA + 1, FUTEX_WAIT.into()], [DATA, FUTEX_WAIT_BITSET.into()]] {
        assert_eq!(thread.call(__NR_futex, &args, &[]), failure(EINVAL));
    }
}

#[test]
fn a_wake_takes_as_many_as_it_says_of_those_with_its_bits() {
    for (op, args, woken) in [
        (FUTEX_WAKE, [0, 0, 0], 1),
        (FUTEX_WAKE, [2, 0, 0], 2),
        (FUTEX_WAKE_BITSET, [0, 0, 1], 1),
        (FUTEX_WAKE_BITSET, [9, 0, 1], 2),
        (FUTEX_REQUEUE, [1, 1, 7], 2),
        (FUTEX_CMP_REQUEUE, [1, 9, 0], 3),
        (FUTEX_CMP_REQUEUE, [1, 9, 7], failure(EAGAIN)),
    ] {
        let machine = machine();
        let thread = machine.plain();
        for bits in [1, 2, 3] {
            wait(&thread.spawn(THREAD), FUTEX_WAIT_BITSET, bits);
        }
        assert_eq!(wake(&thread, op, args), woken, "{op} {args:?}");
    }
}

#[test]
fn a_thread_that_exits_is_gone_and_wakes_the_one_that_joins_it() {
    let machine = machine();
    let joiner = machine.plain();
    let thread = joiner.spawn(THREAD);
    wait(&joiner, FUTEX_WAIT, 0);
    thread.call(__NR_set_tid_address, &[thread.put(DATA, &7u32)], &[]);
    assert_eq!(thread.begin(__NR_exit, &[3]).asks(Op::ExitThread).args[1..3], [1, 3]);
    assert_eq!(
        (thread.answer(0), joiner.answer(failure(ETIMEDOUT)), joiner.get(DATA)),
        (Gone, Returns(0), 0u32)
    );
}

#[test]
fn an_exit_frees_the_robust_locks_that_the_thread_holds() {
    let machine = machine();
    let waiter = machine.plain();
    for number in [__NR_exit, __NR_exit_group] {
        let owner = waiter.spawn(THREAD);
        let id = owner.call(__NR_gettid, &[], &[]) as u32;
        // Each entry lies 8 bytes after its lock, and the list is a loop that misses its head.
        owner.put(BUFFER, &[(id | FUTEX_WAITERS).into(), BUFFER + 24, (id + 1).into(), BUFFER + 8]);
        assert_eq!(owner.call(__NR_set_robust_list, &[DATA, 16], &[]), failure(EINVAL));
        owner.call(
            __NR_set_robust_list,
            &[owner.put(DATA, &[BUFFER + 8, -8i64 as u64, 0]), 24],
            &[],
        );
        waiter
            .begin(__NR_futex, &[BUFFER, FUTEX_WAIT.into(), (id | FUTEX_WAITERS).into()])
            .asks(Op::Park);
        owner.begin(number, &[0]).asks(Op::Unpark);
        assert_eq!(waiter.answer(0), Returns(0));
        let words = [BUFFER, BUFFER + 16].map(|it| waiter.get::<u32>(it));
        assert_eq!(words, [FUTEX_WAITERS | FUTEX_OWNER_DIED, id + 1]);
    }
}
