//! Answers that Linux cannot give (G4). Each comes with a neighbour that it can give.

use crate::*;
use linux_raw_sys::prctl::*;
use zerocopy::IntoBytes;

const UNTOUCHED: [u8; 512] = [b'.'; 512];
const BILLION: i64 = 1_000_000_000;
const MILLION: i64 = 1_000_000;

/// Whether the program gets `result`, and `bytes` for the argument that is `BUFFER`. If it does
/// not, it must get EIO and none of them.
#[track_caller]
fn is_believed(number: u32, args: &[u64], result: i64, bytes: &[u8]) -> bool {
    let machine = machine();
    let thread = machine.plain();
    string(&thread, DATA, "/tmp/a");
    thread.put(BUFFER, &UNTOUCHED);
    let request = local(&thread, number, args);
    if let Some(index) = args.iter().position(|arg| *arg == BUFFER) {
        thread.show(request.args[index], bytes);
    }
    let outcome = thread.answer(result);
    if outcome == Returns(result) {
        assert_eq!(thread.load(BUFFER, bytes.len()), bytes);
    } else {
        assert_eq!((outcome, thread.get(BUFFER)), (Returns(failure(EIO)), UNTOUCHED));
    }
    outcome == Returns(result)
}

/// For a call that returns 0 and writes the words of `good`: each `(index, value)` spoils them.
#[track_caller]
fn check_words(number: u32, args: &[u64], good: &[i64], faults: &[(usize, i64)]) {
    assert!(is_believed(number, args, 0, good.as_bytes()), "call {number}");
    for &(index, value) in faults {
        let mut words = good.to_vec();
        words[index] = value;
        assert!(!is_believed(number, args, 0, words.as_bytes()), "call {number}: {words:?}");
    }
}

/// For a call that returns how many bytes it has written.
#[track_caller]
fn check_bytes(number: u32, args: &[u64], good: &[&[u8]], bad: &[&[u8]]) {
    for (list, is_good) in [(good, true), (bad, false)] {
        for bytes in list {
            let verdict = is_believed(number, args, bytes.len() as i64, bytes);
            assert_eq!(verdict, is_good, "call {number}: {}", bytes.escape_ascii());
        }
    }
}

fn entry(length: u16, kind: u32, name: &[u8]) -> Vec<u8> {
    let mut entry = [&[1; 16], length.as_bytes(), &[kind as u8], name].concat();
    entry.resize(entry.len().next_multiple_of(8), 0);
    entry
}

#[test]
fn capabilities_are_as_long_as_their_version_says() {
    let machine = machine();
    let thread = machine.plain();
    for (version, size) in [(_LINUX_CAPABILITY_VERSION_1, 12), (_LINUX_CAPABILITY_VERSION_3, 24)] {
        let args = [thread.put(DATA, &[version, 0]), thread.put(BUFFER, &UNTOUCHED)];
        let request = local(&thread, __NR_capget, &args);
        thread.show(request.args[0], &[9u32; 2]);
        thread.show(request.args[1], &[b'k'; 32]);
        assert_eq!((thread.answer(0), thread.get(DATA)), (Returns(0), [version, 0]));
        assert_eq!(thread.load(BUFFER, size + 1), [vec![b'k'; size], vec![b'.']].concat());
        // The rig panics if the secret is written to a lane.
        thread.put(BUFFER + size as u64, &SECRET);
        let shown: [u8; 24] = thread.shown(local(&thread, __NR_capset, &args).args[1]);
        assert_eq!((&shown[..size], thread.answer(0)), (&vec![b'k'; size][..], Returns(0)));
    }
    let invalid = failure(EINVAL);
    for (number, data, result) in
        [(__NR_capget, 0, 0), (__NR_capget, BUFFER, invalid), (__NR_capset, 0, invalid)]
    {
        assert_eq!(thread.call(number, &[thread.put(DATA, &7u64), data], &[]), result);
        assert_eq!(thread.get::<u32>(DATA), _LINUX_CAPABILITY_VERSION_3);
    }
}

#[test]
fn directory_entries_are_whole() {
    let (short, long) = (entry(24, DT_REG, b"four\0"), entry(32, 15, b"five5\0"));
    let huge = |length: usize| {
        entry((length + 20).next_multiple_of(8) as u16, 0, &[vec![b'x'; length], vec![0]].concat())
    };
    let good = [&[], &short[..], &[&long[..], &short].concat(), &huge(255)];
    let bad: [&[u8]; 11] = [
        &entry(0, DT_REG, b"four\0"),
        &entry(32, DT_REG, b"four\0"),
        &entry(32, DT_REG, b"four\0\0\0\0\0"),
        &entry(21, DT_REG, b"a\0")[..21],
        &entry(24, DT_REG, b"five5"),
        &entry(24, DT_REG, b"\0"),
        &entry(24, DT_REG, b"../a\0"),
        &entry(24, 16, b"four\0"),
        &[&short[..], &long[..24]].concat(),
        &[&short[..], &[0]].concat(),
        &huge(5000),
    ];
    check_bytes(__NR_getdents64, &[0, BUFFER, 8000], &good, &bad);
}

#[test]
fn paths_and_names_end_where_they_should() {
    let long = |length: usize| [vec![b'/'; length - 1], vec![0]].concat();
    let good: [&[u8]; 4] = [b"/\0", b"/srv/a\0", b"(unreachable)/a\0", &long(4096)];
    let bad: [&[u8]; 6] = [b"", b"\0", b"/srv", b"srv\0", b"/a\0b\0", &long(4097)];
    check_bytes(__NR_getcwd, &[BUFFER, 8000], &good, &bad);
    let link = [AT_FDCWD as u64, DATA, BUFFER, 8000];
    check_bytes(__NR_readlinkat, &link, &[b"../a"], &[b"a\0b", &[b'a'; 4097]]);
    check_bytes(__NR_listxattr, &[DATA, BUFFER, 99], &[b"", b"user.a\0"], &[b"user.a\0user.b"]);

    let mut names = [[b'x'; 65]; 6];
    names.iter_mut().for_each(|name| name[64] = 0);
    assert!(is_believed(__NR_uname, &[BUFFER], 0, names.as_bytes()));
    for index in 0..names.len() {
        let mut names = names;
        names[index][64] = b'x';
        assert!(!is_believed(__NR_uname, &[BUFFER], 0, names.as_bytes()));
    }
    for (name, is_good) in [(b"fifteen letters\0", true), (b"sixteen letters!", false)] {
        assert_eq!(is_believed(__NR_prctl, &[PR_GET_NAME.into(), BUFFER], 0, name), is_good);
    }
}

#[test]
fn a_threads_name_is_read_no_further_than_linux_reads_it() {
    let machine = machine();
    let thread = machine.plain();
    let name = thread.put(DATA, &[b"fifteen letters", &SECRET[..]].concat()[..]);
    let request = local(&thread, __NR_prctl, &[PR_SET_NAME.into(), name]);
    assert_eq!(
        (&thread.shown(request.args[1]), thread.answer(0)),
        (b"fifteen letters\0", Returns(0))
    );
    assert_eq!(thread.call(__NR_prctl, &[PR_SET_NAME.into(), PAGE], &[]), failure(EFAULT));
}

#[test]
fn a_files_size_and_times_are_in_range() {
    let mut status = [0; 18];
    (status[6], status[9], status[10]) = (i64::MAX, -1, BILLION - 1);
    let faults = [(6, -1), (7, -1), (8, -1), (10, BILLION), (12, -1), (14, BILLION)];
    check_words(__NR_fstat, &[0, BUFFER], &status, &faults);
    check_words(__NR_newfstatat, &[0, DATA, BUFFER, 0], &status, &faults);
    let mut status = [0; 32];
    (status[5], status[8], status[9]) = (i64::MAX, -1, BILLION - 1);
    let faults = [(5, -1), (6, -1), (9, BILLION), (15, BILLION)];
    check_words(__NR_statx, &[0, DATA, 0, 0, BUFFER], &status, &faults);
}

#[test]
fn times_are_normal() {
    let calls: [(u32, &[u64], usize, i64); 12] = [
        (__NR_clock_gettime, &[0, BUFFER], 1, BILLION),
        (__NR_clock_getres, &[0, BUFFER], 1, BILLION),
        (__NR_gettimeofday, &[BUFFER], 1, MILLION),
        (__NR_getitimer, &[0, BUFFER], 2, MILLION),
        (__NR_setitimer, &[0, DATA, BUFFER], 2, MILLION),
        (__NR_timer_gettime, &[0, BUFFER], 2, BILLION),
        (__NR_timerfd_settime, &[0, 0, DATA, BUFFER], 2, BILLION),
        (__NR_getrusage, &[0, BUFFER], 2, MILLION),
        (__NR_select, &[0, 0, 0, 0, BUFFER], 1, MILLION),
        (__NR_pselect6, &[0, 0, 0, 0, BUFFER], 1, BILLION),
        (__NR_ppoll, &[0, 0, BUFFER], 1, BILLION),
        (__NR_timerfd_gettime, &[0, BUFFER], 2, BILLION),
    ];
    for (number, args, count, limit) in calls {
        let last = 2 * count - 1;
        check_words(
            number,
            args,
            &[0, limit - 1].repeat(count),
            &[(0, -1), (last, -1), (last, limit)],
        );
    }
    for (fraction, is_good) in [(BILLION - 1, true), (BILLION, false)] {
        let (left, interrupted) = ([0, fraction], failure(EINTR));
        assert_eq!(
            is_believed(__NR_nanosleep, &[DATA, BUFFER], interrupted, left.as_bytes()),
            is_good
        );
        let args = [0, 0, DATA, BUFFER];
        assert_eq!(is_believed(__NR_clock_nanosleep, &args, interrupted, left.as_bytes()), is_good);
    }
    assert!(
        is_believed(__NR_time, &[BUFFER], 7, 7u64.as_bytes())
            && is_believed(__NR_time, &[0], 1 << 40, &[])
    );
    assert!(!is_believed(__NR_time, &[BUFFER], 7, 8u64.as_bytes()));
}

#[test]
fn a_sleep_until_some_time_leaves_that_time_alone() {
    let machine = machine();
    let thread = machine.plain();
    let time = thread.put(DATA, &[5u64, 6]);
    let request = local(&thread, __NR_clock_nanosleep, &[0, TIMER_ABSTIME.into(), time, time]);
    assert_eq!((request.args[3], thread.answer(failure(EINTR))), (0, Returns(failure(EINTR))));
    assert_eq!(thread.get::<[u64; 2]>(time), [5, 6]);
}

#[test]
fn a_wait_reports_only_the_child_and_the_change_that_it_is_for() {
    let wait = |child: i64, options: u32, result, status: u32| {
        is_believed(__NR_wait4, &[child as u64, BUFFER, options.into()], result, status.as_bytes())
    };
    assert!(wait(7, 0, 7, 0) && wait(-1, 0, 8, 0) && wait(0, 0, 8, 0) && !wait(7, 0, 8, 0));
    assert!([0xff00, 9, 0x8b, 64].iter().all(|status| wait(7, 0, 7, *status)));
    assert!(
        [0x1_0000, 65, 0x80, 0x109, 0x137f, 0xffff].iter().all(|status| !wait(7, 0, 7, *status))
    );
    assert!(
        wait(7, WUNTRACED, 7, 0x137f)
            && !wait(7, WUNTRACED, 7, 0x7f)
            && wait(7, WCONTINUED, 7, 0xffff)
    );
    assert!(!wait(1, 0, 2, 0));
    // With no child to report, nothing is written.
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_wait4, &[7, thread.put(BUFFER, &9u32), WNOHANG.into()], &[0]);
    assert_eq!(thread.get::<u32>(BUFFER), 9);
    assert!(wait(7, WNOHANG, 0, u32::from_le_bytes(*b"....")) && !wait(7, 0, 0, 0));
    assert!(!is_believed(__NR_wait4, &[7, 0, 0, BUFFER], 7, [0, MILLION].as_bytes()));

    let wait = |kind: u32, options: u32, info: [u32; 7]| {
        is_believed(__NR_waitid, &[kind.into(), 7, BUFFER, options.into()], 0, info.as_bytes())
    };
    let info = |signal, code, child, status| [signal, 0, code, 0, child, 0, status];
    assert!(
        wait(P_PID, 0, info(SIGCHLD, CLD_EXITED, 7, 255))
            && wait(P_ALL, 0, info(SIGCHLD, CLD_KILLED, 8, 9))
    );
    assert!(wait(P_PID, WNOHANG, [0; 7]) && is_believed(__NR_waitid, &[0, 0, 0, 0], 0, &[]));
    for bad in [
        [0; 7],
        info(SIGINT, 1, 7, 0),
        info(SIGCHLD, 7, 7, 0),
        info(SIGCHLD, 1, 8, 0),
        info(SIGCHLD, 1, 7, 256),
    ] {
        assert!(!wait(P_PID, 0, bad), "{bad:?}");
    }
    assert!(!is_believed(__NR_waitid, &[0, 0, 0, 0, BUFFER], 0, [0, MILLION].as_bytes()));
}

#[test]
fn numbers_are_in_range() {
    let calls: [(u32, &[u64], i64, i64); 9] = [
        (__NR_umask, &[], 0o777, 0o1000),
        (__NR_getuid, &[], u32::MAX.into(), 1 << 32),
        (__NR_getppid, &[], 1, 1 << 31),
        (__NR_getpriority, &[], 40, 41),
        (__NR_getgroups, &[0], 65_536, 65_537),
        (__NR_getgroups, &[2, DATA], 2, 3),
        (__NR_signalfd4, &[2, DATA, 8], 2, 1),
        (__NR_pause, &[], failure(EINTR), 0),
        (__NR_rt_sigsuspend, &[DATA, 8], failure(EINTR), 0),
    ];
    for (number, args, good, bad) in calls {
        assert!(
            is_believed(number, args, good, &[]) && !is_believed(number, args, bad, &[]),
            "{number}"
        );
    }
    check_words(__NR_getrlimit, &[0, BUFFER], &[5, 5], &[(0, 6), (0, -1)]);
    check_words(__NR_prlimit64, &[0, 0, 0, BUFFER], &[5, -1], &[(1, 4)]);
    check_words(__NR_sendfile, &[1, 0, BUFFER, 9], &[0], &[(0, -1)]);
    let cores = [1u64, 0, 3, 0x101].map(u64::to_le_bytes);
    check_bytes(
        __NR_sched_getaffinity,
        &[0, 128, BUFFER],
        &[&cores[0]],
        &[&[], &cores[1], &cores[2], &cores[3]],
    );
    let int = |number, args: &[u64], value: u32| is_believed(number, args, 0, value.as_bytes());
    assert!(int(__NR_getcpu, &[BUFFER], 0) && !int(__NR_getcpu, &[BUFFER], 1));
    let args = [PR_GET_PDEATHSIG.into(), BUFFER];
    assert!(int(__NR_prctl, &args, 64) && !int(__NR_prctl, &args, 65));
}

#[test]
fn negative_room_is_no_room() {
    let machine = machine();
    let thread = machine.plain();
    let length = thread.put(DATA, &-1i32);
    assert_eq!(thread.call(__NR_getsockname, &[0, BUFFER, length], &[]), failure(EINVAL));
    assert_eq!(thread.call(__NR_getgroups, &[u64::MAX, BUFFER], &[]), failure(EINVAL));
}

#[test]
fn only_a_blocked_signal_is_pending() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_rt_sigprocmask, &[SIG_BLOCK.into(), thread.put(DATA, &0b110u64), 0, 8], &[0]);
    for (pending, result) in [(0b010u8, 0), (0b011, failure(EIO))] {
        thread.put(BUFFER, &[0b010u8, 7]);
        thread.show(local(&thread, __NR_rt_sigpending, &[BUFFER, 1]).args[0], &[pending, 0]);
        assert_eq!((thread.answer(0), thread.get(BUFFER)), (Returns(result), [0b010u8, 7]));
    }
}

#[test]
fn what_no_check_is_about_is_believed() {
    let usage = [&[0; 4][..], &[-1i64; 14]].concat();
    assert!(is_believed(__NR_getrusage, &[0, BUFFER], 0, usage.as_bytes()));
    assert!(is_believed(
        __NR_ioctl,
        &[0, linux_raw_sys::ioctl::TCGETS.into(), BUFFER],
        0,
        &[1; 36]
    ));
    let new = [u64::MAX, DATA, 8];
    assert!(
        is_believed(__NR_signalfd4, &new, 5, &[]) && !is_believed(__NR_signalfd4, &new, 1, &[])
    );
}
