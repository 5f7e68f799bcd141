//! Files from `memfd_create`: the kernel learns their size, and nothing else (G4).

use crate::*;

pub const START: u64 = 0x80_0000;
pub const FILE: u64 = 5;
pub const TEXT: [u8; 8] = *b"contents";

/// Makes descriptor [`FILE`] a memory file of two pages, which start with [`TEXT`].
pub fn create(thread: &Thread, flags: u32) {
    assert_eq!(
        thread.call(
            __NR_memfd_create,
            &[string(thread, DATA, "name"), flags.into()],
            &[FILE as i64]
        ),
        5
    );
    assert_eq!(thread.call(__NR_ftruncate, &[FILE, 2 * PAGE], &[0]), 0);
    assert_eq!(thread.call(__NR_write, &[FILE, thread.put(BUFFER, &TEXT), 8], &[]), 8);
}

pub fn map(thread: &Thread, at: u64, protection: u32, sharing: u32) -> i64 {
    thread.call(
        __NR_mmap,
        &[at, 2 * PAGE, protection.into(), (sharing | MAP_FIXED).into(), FILE],
        &[],
    )
}

#[test]
fn mappings_and_transfers_share_pages_that_the_twin_is_never_asked_for() {
    let machine = machine();
    let thread = machine.plain();
    create(&thread, 0);
    let [writable, code, copy] = [0, 2, 4].map(|pages| START + pages * PAGE);
    map(&thread, writable, PROT_READ | PROT_WRITE, MAP_SHARED);
    map(&thread, code, PROT_READ | PROT_EXEC, MAP_SHARED);
    // The rig fails the test if these bytes ever reach a guest.
    thread.put(writable + PAGE + 64, &SECRET);
    thread.put(writable + PAGE - 2, b"ab");
    thread.put(writable + PAGE, b"cd");
    map(&thread, copy, PROT_READ | PROT_WRITE, MAP_PRIVATE);
    thread.spawn(SIGCHLD).put(writable + PAGE, b"C");
    thread.put(copy + PAGE - 1, b"B");
    assert!(survives(&thread, Action::Fetch(code)) && !survives(&thread, Action::Fetch(writable)));
    assert_eq!([code, copy].map(|it| thread.get::<[u8; 4]>(it + PAGE - 2)), [*b"abCd", *b"aBcd"]);

    // The buffer is the file itself.
    assert_eq!(thread.call(__NR_pread64, &[FILE, writable + 8, 4, PAGE - 2], &[]), 4);
    assert_eq!(
        (thread.call(__NR_read, &[FILE, BUFFER, 3 * PAGE], &[]), thread.get(BUFFER)),
        (8184, *b"abCd")
    );
    let seek =
        |offset: i64, from: u32| thread.call(__NR_lseek, &[FILE, offset as u64, from.into()], &[]);
    let places =
        [seek(-1, SEEK_CUR), seek(9, SEEK_DATA), seek(9, SEEK_HOLE), seek(8192, SEEK_DATA)];
    assert_eq!(places, [8191, 9, 8192, failure(ENXIO)]);
    let grow = thread.begin(__NR_write, &[FILE, BUFFER, 3]).asks(Op::Call);
    assert_eq!((grow.number, grow.args[1], thread.answer(0)), (__NR_ftruncate, 8195, Returns(3)));
}

#[test]
fn pages_that_are_cut_off_leave_every_process() {
    let machine = machine();
    let thread = machine.plain();
    create(&thread, 0);
    map(&thread, START, PROT_READ | PROT_WRITE, MAP_SHARED);
    let child = thread.spawn(SIGCHLD);
    child.put(START + PAGE, &1u8);
    // The kernel's answer has no say.
    thread.call(__NR_ftruncate, &[FILE, 1], &[failure(EIO)]);
    assert_eq!(child.get::<[u8; 2]>(START), [TEXT[0], 0]);
    assert_eq!(child.act(Action::Load(START + PAGE, 1)).asks(Op::Die).args[0], SIGBUS.into());
    let allocate =
        |mode, length, results| thread.call(__NR_fallocate, &[FILE, mode, PAGE, length], results);
    assert_eq!([allocate(1, 1, &[]), allocate(0, 0, &[])], [EOPNOTSUPP, EINVAL].map(failure));
    assert_eq!((allocate(0, 9, &[0]), allocate(0, 1, &[]), thread.get(START + PAGE)), (0, 0, 0u8));
}

#[test]
fn seals_hold_without_the_kernel() {
    let machine = machine();
    let attempts = |flags, seals: u32| {
        let thread = machine.plain();
        create(&thread, flags);
        let seal =
            |seals: u32| thread.call(__NR_fcntl, &[FILE, F_ADD_SEALS.into(), seals.into()], &[]);
        seal(seals);
        let resize = |size| match thread.begin(__NR_ftruncate, &[FILE, size]) {
            Asks(_) => thread.answer(0),
            refusal => refusal,
        };
        let write = thread.call(__NR_pwrite64, &[FILE, BUFFER, 1, 0], &[]);
        let mapping = map(&thread, START, PROT_READ | PROT_WRITE, MAP_SHARED);
        let results =
            [resize(3 * PAGE), resize(PAGE), Returns(write), Returns(mapping), Returns(seal(0))];
        results.map(|it| it == Returns(failure(EPERM)))
    };
    assert_eq!(attempts(MFD_ALLOW_SEALING, 0), [false; 5]);
    assert_eq!(attempts(0, F_SEAL_GROW), [false, false, false, false, true]);
    assert_eq!(attempts(MFD_NOEXEC_SEAL, F_SEAL_GROW), [true, false, false, false, false]);
    assert_eq!(
        attempts(MFD_ALLOW_SEALING, F_SEAL_SHRINK | F_SEAL_SEAL),
        [false, true, false, false, true]
    );
    for seal in [F_SEAL_WRITE, F_SEAL_FUTURE_WRITE] {
        assert_eq!(attempts(MFD_ALLOW_SEALING, seal), [false, false, true, true, false]);
    }

    let thread = machine.plain();
    create(&thread, MFD_ALLOW_SEALING);
    map(&thread, START, PROT_READ, MAP_SHARED);
    let seal = |seals: u32| thread.call(__NR_fcntl, &[FILE, F_ADD_SEALS.into(), seals.into()], &[]);
    assert_eq!(
        [seal(F_SEAL_WRITE), seal(1 << 9), seal(F_SEAL_GROW)],
        [failure(EBUSY), failure(EINVAL), 0]
    );
    assert_eq!(thread.call(__NR_fcntl, &[FILE, F_GET_SEALS.into()], &[]), F_SEAL_GROW.into());
}

#[test]
fn opened_again_for_reading_it_cannot_be_written() {
    let machine = machine();
    let thread = machine.plain();
    create(&thread, MFD_ALLOW_SEALING);
    let open = |flags: u32, results| {
        thread.call(__NR_open, &[string(&thread, DATA, "/dev/fd/5"), flags.into()], results)
    };
    assert_eq!([open(O_RDWR | O_TRUNC, &[]), open(O_RDONLY, &[6])], [failure(EINVAL), 6]);
    thread.call(__NR_dup2, &[6, FILE], &[5]);
    assert_eq!((thread.call(__NR_read, &[FILE, DATA, 1], &[]), thread.get(DATA)), (1, TEXT[0]));
    assert_eq!(map(&thread, START, PROT_READ | PROT_WRITE, MAP_SHARED), failure(EACCES));
    assert_eq!(map(&thread, START, PROT_READ, MAP_SHARED), START as i64);
    for (number, args, errno) in [
        (__NR_mprotect, [START, PAGE, READ_WRITE, 0], EACCES),
        (__NR_write, [FILE, DATA, 1, 0], EBADF),
        (__NR_ftruncate, [FILE, 0, 0, 0], EINVAL),
        (__NR_fallocate, [FILE, 0, 0, 1], EBADF),
        (__NR_fcntl, [FILE, F_ADD_SEALS.into(), 0, 0], EPERM),
        (__NR_copy_file_range, [FILE, 0, 1, 0], EXDEV),
        (__NR_copy_file_range, [1, 0, FILE, 0], EXDEV),
    ] {
        assert_eq!(thread.call(number, &args, &[]), failure(errno), "{number}");
    }
}

#[test]
fn only_an_unlisted_program_that_inherits_it_makes_it_the_kernels() {
    let machine = machine();
    let first_request = |flags, path| {
        let thread = machine.plain();
        create(&thread, flags);
        let Asks(request) = thread.begin(__NR_execve, &[string(&thread, DATA, path)]) else {
            panic!()
        };
        (request.number == __NR_pwrite64).then(|| thread.shown::<[u8; 8]>(request.args[1]).to_vec())
    };
    assert_eq!(first_request(0, "/bin/unlisted"), Some(TEXT.into()));
    assert_eq!(
        [first_request(MFD_CLOEXEC, "/bin/unlisted"), first_request(0, PLAIN)],
        [None, None]
    );
}

#[test]
fn a_short_write_of_a_file_that_is_handed_out_goes_on_where_it_stopped() {
    let machine = machine();
    let thread = machine.plain();
    create(&thread, 0);
    let execute = || thread.begin(__NR_execve, &[string(&thread, DATA, "/bin/unlisted")]);
    let write = |outcome: Outcome| {
        let Request { number, args: [_, bytes, length, offset, ..], .. } = outcome.asks(Op::Call);
        assert_eq!(number, __NR_pwrite64);
        (thread.shown::<u8>(bytes), length, offset)
    };
    assert_eq!(write(execute()), (TEXT[0], PAGE, 0));
    assert_eq!(write(thread.answer(3)), (TEXT[3], PAGE - 3, 3));
    // A write that takes nothing would be repeated for ever.
    assert_eq!(thread.answer(0), Returns(failure(EIO)));

    assert_eq!(write(execute()), (TEXT[0], PAGE, 0));
    assert_eq!(write(thread.answer(PAGE as i64 - 1)), (0, 1, PAGE - 1));
    assert_eq!(thread.answer(1).asks(Op::Call).number, __NR_lseek);
}
