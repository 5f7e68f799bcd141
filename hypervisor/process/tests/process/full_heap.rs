//! Whatever makes the hypervisor's heap grow first asks for room (G7). As in the hypervisor, the
//! rig's heap counts as full while pages are refused.

use crate::remote::{DATAGRAM, socket};
use crate::*;

#[test]
fn a_call_that_would_add_to_a_full_heap_fails() {
    let fixed = (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED).into();
    const OWN_ID: u64 = 100;
    // The twin's results, of which only the last can come after the check.
    let calls: [(u32, &[u64], &[i64]); 11] = [
        (__NR_eventfd2, &[], &[9]),
        (__NR_dup2, &[0, 9], &[]),
        (__NR_epoll_ctl, &[0, EPOLL_CTL_ADD.into(), 1, DATA], &[]),
        (__NR_timer_create, &[0, 0, DATA], &[]),
        (__NR_rt_sigqueueinfo, &[OWN_ID, 1, DATA], &[]),
        (__NR_mmap, &[0x80_0000, PAGE, 0, fixed], &[]),
        (__NR_mprotect, &[BUFFER, PAGE, 0], &[]),
        (__NR_execve, &[BUFFER, 0, 0], &[]),
        (__NR_socket, &DATAGRAM, &[]),
        (__NR_shutdown, &[5], &[]),
        (__NR_clone, &[THREAD as u64], &[]),
    ];
    for (number, args, results) in calls {
        for is_full in [true, false] {
            let machine = machine();
            let thread = machine.plain();
            socket(&thread, DATAGRAM, 5);
            string(&thread, BUFFER, "/bin/untrusted");
            if is_full {
                pool::set_limit(0);
            }
            let outcome =
                results.iter().fold(thread.begin(number, args), |_, it| thread.answer(*it));
            assert_eq!(outcome == Returns(failure(ENOMEM)), is_full, "call {number}");
        }
    }
}

#[test]
fn a_full_heap_starts_no_thread() {
    let machine = machine();
    let parent = machine.plain();
    let child = parent.begin(__NR_fork, &[]).asks(Op::Spawn).args[0];
    pool::set_limit(0);
    assert!(machine.attach(child).is_err());
    pool::set_limit(pool::PAGES);
    assert!(machine.attach(child).is_ok());
}

#[test]
fn a_fork_copies_no_large_table_to_a_full_heap() {
    let machine = machine();
    let thread = machine.plain();
    let flags = (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED).into();
    for index in 0..3000 {
        thread.call(__NR_mmap, &[0x80_0000 + index * 2 * PAGE, PAGE, 0, flags], &[]);
    }
    let growth = |is_full| {
        pool::set_limit(if is_full { 0 } else { pool::PAGES });
        pool::peak_growth(|| thread.begin(__NR_fork, &[]))
    };
    assert!(growth(true) < 10_000 && growth(false) > 100_000);
}

#[test]
fn a_closed_epoll_takes_its_registrations_along() {
    let machine = machine();
    let thread = machine.plain();
    let growth = |close: &dyn Fn()| {
        let before = pool::object_bytes();
        thread.call(__NR_epoll_create1, &[], &[5]);
        for descriptor in 100..1100 {
            thread.call(__NR_epoll_ctl, &[5, EPOLL_CTL_ADD.into(), descriptor, DATA], &[0]);
        }
        close();
        pool::object_bytes() - before
    };
    let close = |descriptor| _ = thread.call(__NR_close, &[descriptor], &[0]);
    assert!(growth(&|| close(5)) < 1000);
    let through_a_duplicate = || {
        thread.call(__NR_dup, &[5], &[6]);
        close(5);
        thread.call(__NR_dup2, &[0, 6], &[6]);
    };
    assert!(growth(&through_a_duplicate) < 1000);
    assert!(growth(&|| ()) > 10_000);
}

#[test]
fn a_thread_that_waits_in_exec_holds_no_copy_of_its_lists() {
    for path in [PLAIN, "/bin/untrusted"] {
        let machine = machine();
        let thread = machine.plain();
        let list = thread.put(BUFFER, &[string(&thread, DATA, path), 0]);
        let before = pool::object_bytes();
        assert!(matches!(thread.begin(__NR_execve, &[DATA, list, list]), Asks(_)));
        assert!(pool::object_bytes() - before < 50_000);
    }
}
