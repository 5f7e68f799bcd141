//! Local calls (G4): what the kernel sees, and what it can change.

use crate::*;

#[test]
fn a_read_changes_only_as_many_bytes_as_it_may_return() {
    let machine = machine();
    let thread = machine.plain();
    for (claimed, result, bytes) in [
        (2, 2, b".kk..."),
        (4, 4, b".kkkk."),
        (5, failure(EIO), b"......"),
        (-4096, failure(EIO), b"......"),
        (failure(EAGAIN), failure(EAGAIN), b"......"),
    ] {
        thread.put(DATA, b"......");
        thread.show(local(&thread, __NR_read, &[0, DATA + 1, 4]).args[1], b"kkkkkk");
        let mut outcome = thread.answer(claimed);
        if claimed == 2 {
            // The hypervisor asks whether this is a file, which might have more.
            outcome = thread.answer(failure(EBADF));
        }
        assert_eq!((outcome, &thread.get(DATA)), (Returns(result), bytes));
    }
}

#[test]
fn the_lane_gets_no_unused_register_and_no_byte_beside_the_inputs() {
    let machine = machine();
    let (thread, secret) = (machine.plain(), u64::from_le_bytes(SECRET));
    thread.put(DATA, &[SECRET, *b"in sight", SECRET]);
    thread.put(BUFFER, &[SECRET; 64]);
    let request = local(&thread, __NR_write, &[1, DATA + 8, 8, secret, secret, secret]);
    assert_eq!((&thread.shown(request.args[1]), thread.answer(8)), (b"in sight", Returns(8)));
    // The rig panics if the secret is written to a lane.
    for (number, args) in [
        (__NR_read, [0, BUFFER, 64, secret, secret, secret]),
        (__NR_fstat, [0, BUFFER, secret, secret, secret, secret]),
        (__NR_waitid, [0, 0, BUFFER, 0, BUFFER, secret]),
        (__NR_fcntl, [0, F_GETFD.into(), secret, secret, secret, secret]),
        (__NR_getuid, [secret; 6]),
    ] {
        assert_eq!(thread.call(number, &args, &[failure(EPERM)]), failure(EPERM));
    }
}

#[test]
#[should_panic(expected = "private bytes were written to a guest")]
fn the_rig_notices_a_secret_in_a_lane() {
    let machine = machine();
    let thread = machine.plain();
    thread.begin(__NR_write, &[1, thread.put(DATA, &SECRET), 8]);
}

#[test]
fn a_new_descriptor_cannot_be_one_in_use() {
    let machine = machine();
    let thread = machine.plain();
    let open = |claimed| thread.call(__NR_open, &[string(&thread, DATA, "/tmp/a")], &[claimed]);
    assert_eq!(open(5), 5);
    assert_eq!([5, 0, 1, 2, 1 << 31, (1 << 32) + 6].map(open), [failure(EIO); 6]);
    thread.call(__NR_close, &[5], &[0]);
    assert_eq!(open(5), 5);
    for (pair, result) in [([6, 7], 0), ([8, 8], failure(EIO)), ([9, -1], failure(EIO))] {
        thread.show(local(&thread, __NR_pipe, &[BUFFER]).args[0], &pair);
        assert_eq!((thread.answer(0), thread.get(BUFFER)), (Returns(result), [6, 7]));
    }
}

#[test]
fn a_length_cannot_exceed_its_room() {
    let machine = machine();
    let thread = machine.plain();
    for (claimed, result) in [(4u32, 0), (5, failure(EIO))] {
        let request = local(&thread, __NR_getsockopt, &[0, 1, 4, BUFFER, thread.put(DATA, &4u32)]);
        thread.show(request.args[3], b"kkkkk");
        thread.show(request.args[4], &claimed);
        assert_eq!(thread.answer(0), Returns(result));
        assert_eq!((thread.get(DATA), &thread.get(BUFFER)), (4u32, b"kkkk\0"));
    }
}

#[test]
fn epoll_returns_only_data_that_is_registered_with_it_now() {
    let machine = machine();
    let thread = machine.plain();
    thread.put(thread.put(DATA, &EPOLLIN) + 4, &SECRET);
    let add = |epoll| {
        assert_eq!(thread.call(__NR_epoll_create1, &[], &[epoll]), epoll);
        let args = [epoll as u64, EPOLL_CTL_ADD.into(), 0, DATA];
        let event: [u8; 12] =
            thread.shown(thread.begin(__NR_epoll_ctl, &args).asks(Op::Call).args[3]);
        thread.answer(0);
        event
    };
    let is_reported = |epoll, event: &[u8; 12]| {
        thread.put(BUFFER + 4, &0u64);
        thread.show(local(&thread, __NR_epoll_wait, &[epoll, BUFFER, 1]).args[1], event);
        thread.answer(1);
        thread.get::<[u8; 8]>(BUFFER + 4) == SECRET
    };
    let (first, second) = (add(5), add(6));
    assert!(is_reported(5, &first) && is_reported(6, &second));
    assert!(!is_reported(5, &second) && !is_reported(5, &[0x41; 12]));
    thread.call(__NR_epoll_ctl, &[5, EPOLL_CTL_DEL.into(), 0], &[failure(EPERM)]);
    assert_eq!(thread.call(__NR_dup, &[6], &[7]), 7);
    thread.call(__NR_close, &[6], &[0]);
    assert!(!is_reported(5, &first) && !is_reported(6, &second) && is_reported(7, &second));
    thread.call(__NR_close, &[7], &[0]);
    assert!(!is_reported(7, &second));
}

#[test]
fn a_sealed_file_is_read_without_the_kernel_which_cannot_hide_it() {
    let machine = machine();
    let thread = machine.plain();
    let path = string(&thread, DATA, "/etc/../etc//./config");
    assert_eq!(thread.call(__NR_open, &[path], &[failure(ENOENT)]), failure(EMFILE));
    assert_eq!(thread.call(__NR_open, &[path, O_RDWR.into()], &[]), failure(EROFS));
    assert_eq!(thread.call(__NR_open, &[path], &[5]), 5);
    let count = thread.call(__NR_read, &[5, BUFFER, 100], &[]);
    assert_eq!(thread.load(BUFFER, count as usize), CONFIG_TEXT);
}

#[test]
fn randomness_never_comes_from_the_kernel() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(thread.call(__NR_open, &[string(&thread, DATA, "/dev/urandom")], &[5]), 5);
    assert_eq!(thread.call(__NR_read, &[5, BUFFER, 8], &[]), 8);
    assert_eq!(thread.call(__NR_getrandom, &[BUFFER + 8, 8], &[]), 8);
    let [first, second, beyond] = thread.get::<[u64; 3]>(BUFFER);
    assert!(first != 0 && second != 0 && first != second && beyond == 0);
}
