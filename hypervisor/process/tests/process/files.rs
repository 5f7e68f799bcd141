//! Sealed files under a bundle of format 1, the loader's view, and the table of descriptors.

use crate::remote::{DATAGRAM, STREAM, socket};
use crate::*;
use postern_abi::bundle::{Bundle, Image, Program, Segment};
use postern_fuzz::rig::Link;
use zerocopy::{FromBytes, IntoBytes};

const HERE: u64 = AT_FDCWD as u64;
/// The first descriptor that has no counterpart in the twin.
const UNBACKED: i64 = 1 << 30;

fn open(thread: &Thread, path: &str, flags: u32, results: &[i64]) -> i64 {
    thread.call(__NR_open, &[string(thread, DATA, path), flags.into()], results)
}

/// Whether the hypervisor answers a read of this descriptor itself.
fn is_sealed(thread: &Thread, descriptor: u64) -> bool {
    let outcome = thread.begin(__NR_pread64, &[descriptor, BUFFER, 1]);
    outcome == Returns(1) || thread.answer(failure(EBADF)) != Returns(failure(EBADF))
}

pub fn exec<'a>(thread: &Thread<'a>, path: &str, argument: &str) -> Thread<'a> {
    let list = [string(thread, DATA, path), string(thread, DATA + 64, argument), 0];
    let request = thread.begin(__NR_execve, &[DATA, thread.put(BUFFER, &list)]).asks(Op::Exec);
    let next = thread.machine.attach(request.args[0]).unwrap();
    next.answer(9);
    next
}

#[test]
fn a_sealed_file_has_a_position() {
    let machine = machine();
    let thread = machine.plain();
    open(&thread, CONFIG, 0, &[5]);
    let read = |number| {
        assert_eq!(thread.call(number, &[5, BUFFER, 2, 9], &[]), 2);
        thread.get::<[u8; 2]>(BUFFER)
    };
    let seek =
        |offset: i64, from: u32| thread.call(__NR_lseek, &[5, offset as u64, from.into()], &[]);
    assert_eq!([__NR_read, __NR_pread64, __NR_read].map(read), [*b"ve", *b"ye", *b"ri"]);
    assert_eq!(
        [seek(-5, SEEK_CUR), seek(-4, SEEK_CUR), seek(-2, SEEK_END)],
        [failure(EINVAL), 0, 11]
    );
    assert_eq!(&read(__NR_read), b"s\n");
}

#[test]
fn a_sealed_file_is_opened_and_described_as_a_regular_file() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(
        [O_DIRECTORY, O_CREAT | O_EXCL].map(|it| open(&thread, CONFIG, it, &[])),
        [ENOTDIR, EEXIST].map(failure)
    );
    let placeholder =
        thread.begin(__NR_open, &[DATA, (O_CLOEXEC | O_NOFOLLOW).into()]).asks(Op::Call);
    assert_eq!((placeholder.args[1], thread.answer(5)), (O_CLOEXEC.into(), Returns(5)));
    let empty = string(&thread, DATA + 64, "");
    for args in [
        [HERE, DATA, BUFFER, 0],
        [0, DATA, BUFFER, AT_EMPTY_PATH.into()],
        [5, empty, BUFFER, AT_EMPTY_PATH.into()],
    ] {
        thread.put(BUFFER, &[0u64; 18]);
        assert_eq!(thread.call(__NR_newfstatat, &args, &[]), 0);
        assert_eq!(
            (thread.get(BUFFER + 24), thread.get(BUFFER + 48)),
            (S_IFREG | 0o755, CONFIG_TEXT.len())
        );
    }
    assert_eq!(thread.call(__NR_statx, &[HERE, DATA, 0, 0, BUFFER], &[]), failure(ENOSYS));
    assert_eq!(thread.call(__NR_access, &[DATA, R_OK.into()], &[]), 0);
    // Such a bundle knows nothing of links, rights to write, or a file as a folder.
    let is_the_kernels =
        |number, args: &[u64]| thread.call(number, args, &[failure(EPERM)]) == failure(EPERM);
    assert!(
        is_the_kernels(__NR_lstat, &[DATA, BUFFER])
            && is_the_kernels(__NR_access, &[DATA, W_OK.into()])
    );
    assert!(
        is_the_kernels(__NR_newfstatat, &[5, empty, BUFFER, 0])
            && is_the_kernels(__NR_unlink, &[DATA])
    );
    assert!(
        is_the_kernels(__NR_chdir, &[DATA]) && is_the_kernels(__NR_getdents64, &[5, BUFFER, 99])
    );
    assert!(is_the_kernels(__NR_open, &[string(&thread, DATA, "/etc/config/")]));
    assert_eq!(thread.call(__NR_newfstatat, &[5, 0, BUFFER, 0], &[]), failure(EFAULT));
}

#[test]
fn a_program_learns_its_own_path_from_the_bundle() {
    let machine = machine();
    let thread = machine.plain();
    let args = |size| [string(&thread, DATA, "/proc/self/exe"), thread.put(BUFFER, b"...."), size];
    assert_eq!((thread.call(__NR_readlink, &args(1), &[]), &thread.get(BUFFER)), (1, b"/..."));
    assert_eq!(thread.call(__NR_readlink, &args(99), &[]), PLAIN.len() as i64);
    assert_eq!(thread.call(__NR_readlink, &args(0), &[]), failure(EINVAL));
}

#[test]
fn the_kernel_sees_a_mode_only_for_a_new_file() {
    let machine = machine();
    let thread = machine.start(PINNED, &["a", "--safe"], &[]).unwrap();
    for (flags, mode) in [(O_CREAT, 0o600), (0, 0)] {
        let request =
            local(&thread, __NR_open, &[string(&thread, DATA, "/srv"), flags.into(), 0o600]);
        assert_eq!(
            (request.args[3], thread.answer(failure(EPERM))),
            (mode, Returns(failure(EPERM)))
        );
    }
}

#[test]
fn both_random_devices_are_the_hypervisors_and_a_long_read_lets_linux_run() {
    const MOST: i64 = 1 << 20;
    let machine = machine();
    let thread = machine.plain();
    open(&thread, "/dev/random", 0, &[5]);
    let large = thread.call(
        __NR_mmap,
        &[0, 2 * MOST as u64, READ_WRITE, (MAP_PRIVATE | MAP_ANONYMOUS).into()],
        &[],
    );
    assert_ne!(thread.begin(__NR_read, &[5, large as u64, 2 * MOST as u64]), Returns(2 * MOST));
    assert_eq!(thread.run(), Returns(2 * MOST));
    assert_eq!(
        (thread.call(__NR_fstat, &[5, BUFFER], &[]), thread.get(BUFFER + 24)),
        (0, S_IFCHR | 0o666)
    );
    assert_eq!(
        thread.call(__NR_statx, &[5, 0, AT_EMPTY_PATH.into(), 0, BUFFER], &[]),
        failure(ENOSYS)
    );
}

/// A machine on which the first program has `edit` made to it.
fn edited(edit: impl FnOnce(&mut Program)) -> Machine {
    let mut pages = sample();
    let bytes = pages.as_mut_bytes();
    let offset = Bundle::parse(bytes).unwrap().programs.as_ptr() as usize - bytes.as_ptr() as usize;
    edit(Program::mut_from_prefix(&mut bytes[offset..]).unwrap().0);
    sign(bytes);
    let trust = postern_config::Config::parse(&format!("trust={OTHER}")).unwrap().trust;
    Machine::with(pages, &trust, Link::new(1))
}

#[test]
fn the_loader_finds_only_what_is_sealed() {
    // The rig's calls come from `CODE`, which is now the loader's.
    let machine = edited(|it| {
        (it.loader, it.image) =
            (Image { entry: CODE + 1, ..it.image }, Image { relocatable: 1, ..it.image })
    });
    let thread = machine.start(OTHER, &["name"], &[]).unwrap();
    assert_eq!(thread.registers().rip, CODE + 1);
    assert_eq!(open(&thread, "/lib/planted.so", 0, &[0]), failure(ENOENT));
    assert_eq!(thread.call(__NR_access, &[DATA], &[]), failure(ENOENT));
    assert_eq!([0; 2].map(|_| open(&thread, CONFIG, 0, &[])), [UNBACKED, UNBACKED + 1]);
    assert_eq!(thread.call(__NR_close, &[UNBACKED as u64], &[]), 0);
    assert_eq!(thread.call(__NR_close, &[UNBACKED as u64], &[failure(EBADF)]), failure(EBADF));
}

#[test]
fn a_relocatable_program_lies_somewhere_else_each_time() {
    let machine = edited(|it| it.image.relocatable = 1);
    let [first, second] =
        [0; 2].map(|_| machine.start(OTHER, &["name"], &[]).unwrap().registers().rip);
    assert!(first != second && first > 1 << 40);
}

#[test]
fn a_segment_holds_its_part_of_the_file_and_then_zeros() {
    for (memory_size, second_byte) in [(2, 0), (1, 0x05)] {
        let mut pages = sample();
        let bytes = pages.as_mut_bytes();
        let bundle = Bundle::parse(bytes).unwrap();
        let segments = bundle.segments(&bundle.programs[0].image);
        let offset = segments.as_ptr() as usize - bytes.as_ptr() as usize;
        let ([code, data], _) = <[Segment; 2]>::mut_from_prefix(&mut bytes[offset..]).unwrap();
        (code.file_size, code.memory_size, data.memory_size) = (1, memory_size, 0);
        sign(bytes);
        let trust = postern_config::Config::parse(&format!("trust={PLAIN}")).unwrap().trust;
        let machine = Machine::with(pages, &trust, Link::new(1));
        assert_eq!(machine.plain().load(CODE, 2), [0x0f, second_byte]);
    }
}

#[test]
fn a_duplicate_is_what_its_original_is() {
    let machine = machine();
    let thread = machine.plain();
    open(&thread, CONFIG, 0, &[5]);
    assert_eq!((thread.call(__NR_dup2, &[5, 0], &[0]), is_sealed(&thread, 0)), (0, true));
    assert_eq!(
        (thread.call(__NR_dup2, &[1, 5], &[failure(EBADF)]), is_sealed(&thread, 5)),
        (failure(EBADF), true)
    );
    assert_eq!((thread.call(__NR_dup2, &[1, 5], &[5]), is_sealed(&thread, 5)), (5, false));
    // Only a call that Linux would refuse can fail for a sealed file.
    let most = UNBACKED as u64 - 1;
    for (args, fails) in
        [([0, most, 0], false), ([0, most + 1, 0], true), ([0, 0, 0], true), ([0, 6, 1], true)]
    {
        assert_eq!(thread.call(__NR_dup3, &args, &[failure(EINVAL)]) < 0, fails, "{args:?}");
    }
    assert_eq!(
        [7, 8].map(|it| thread.call(__NR_fcntl, &[1, F_DUPFD.into(), 8], &[it])),
        [failure(EIO), 8]
    );

    thread.call(__NR_epoll_create1, &[], &[10]);
    let event = thread.put(DATA, &[EPOLLIN, 7, 0]);
    let shown: [u32; 3] = thread.shown(
        thread.begin(__NR_epoll_ctl, &[10, EPOLL_CTL_ADD.into(), 1, event]).asks(Op::Call).args[3],
    );
    thread.answer(0);
    thread.call(__NR_epoll_create1, &[], &[12]);
    thread.call(__NR_epoll_ctl, &[12, EPOLL_CTL_ADD.into(), 1, event], &[0]);
    thread.call(__NR_close, &[12], &[0]);
    for new in [10, 11] {
        thread.call(__NR_dup2, &[10, new], &[new as i64]);
        thread.show(local(&thread, __NR_epoll_wait, &[new, BUFFER, 1]).args[1], &shown);
        assert_eq!(thread.answer(1), Returns(1));
    }
}

#[test]
fn each_way_to_mark_a_descriptor_decides_whether_the_next_program_gets_it() {
    const CLOSE_RANGE_CLOEXEC: u64 = 4;
    use linux_raw_sys::ioctl::{FIOCLEX, FIONCLEX};
    let machine = machine();
    let thread = machine.plain();
    for descriptor in 3..=9 {
        open(&thread, CONFIG, if descriptor == 9 { O_CLOEXEC } else { 0 }, &[descriptor]);
    }
    thread.call(__NR_fcntl, &[4, F_SETFD.into(), FD_CLOEXEC.into()], &[0]);
    thread.call(__NR_ioctl, &[5, FIOCLEX.into()], &[0]);
    thread.call(__NR_close_range, &[6, 6, CLOSE_RANGE_CLOEXEC], &[0]);
    thread.call(__NR_close_range, &[7, 7], &[0]);
    thread.call(__NR_dup3, &[3, 8, O_CLOEXEC.into()], &[8]);
    thread.call(__NR_ioctl, &[9, FIONCLEX.into()], &[0]);
    for args in [[3, 2, 0], [3, 3, 1]] {
        assert_eq!(thread.call(__NR_close_range, &args, &[]), failure(EINVAL));
    }
    let next = exec(&thread, PLAIN, "");
    assert_eq!(Vec::from_iter((3..=9).filter(|it| is_sealed(&next, *it))), [3, 9]);
}

#[test]
fn another_program_gets_only_the_sockets_that_suit_its_rules() {
    for (path, argument, kept) in [(PLAIN, "", [true, true]), (PINNED, "--safe", [false, true])] {
        let machine = machine();
        let thread = machine.plain();
        socket(&thread, STREAM, 5);
        socket(&thread, DATAGRAM, 6);
        let next = exec(&thread, path, argument);
        let is_remote = |descriptor| {
            let Asks(request) = next.begin(__NR_shutdown, &[descriptor]) else {
                panic!("no request")
            };
            next.answer(0);
            request.op == Op::Relay as u32
        };
        assert_eq!([5, 6].map(is_remote), kept);
    }
}

#[test]
fn what_is_not_sealed_is_the_kernels_to_refuse() {
    let machine = machine();
    let thread = machine.plain();
    open(&thread, "/dev/random", 0, &[5]);
    let [config, other] = [string(&thread, DATA + 2, CONFIG), string(&thread, DATA + 64, "/tmp/a")];
    let calls: [(u32, &[u64]); 5] = [
        (__NR_access, &[other]),
        (__NR_fcntl, &[0, F_SETFD.into()]),
        (__NR_newfstatat, &[5, other, BUFFER]),
        (__NR_chmod, &[config]),
        (__NR_connect, &[0, DATA, 20]),
    ];
    for (number, args) in calls {
        assert_eq!(thread.call(number, args, &[failure(EPERM)]), failure(EPERM));
    }
    // No call moves more than Linux's limit.
    let vector = thread.put(DATA, &[BUFFER, 1 << 40]);
    assert_eq!(
        [
            thread.call(__NR_write, &[5, BUFFER, 1 << 40], &[]),
            thread.call(__NR_writev, &[5, vector, 1], &[])
        ],
        [0x7fff_f000; 2]
    );
}

#[test]
fn a_descriptor_that_is_closed_during_a_call_stays_free() {
    let machine = machine();
    let thread = machine.plain();
    let other = thread.spawn(THREAD);
    local(&thread, __NR_read, &[0, BUFFER, 1]);
    other.call(__NR_close, &[0], &[0]);
    thread.answer(1);
    assert_eq!(open(&thread, "/tmp/a", 0, &[0]), 0);
}

#[test]
fn a_relative_folder_in_the_open_list_is_not_left_by_dots() {
    let mut pages = sample();
    let bytes = pages.as_mut_bytes();
    bytes[bytes.windows(6).position(|it| it == b"/srv/\0").unwrap()] = b'x';
    sign(bytes);
    let trust = postern_config::Config::parse(&format!("trust={PINNED}")).unwrap().trust;
    let machine = Machine::with(pages, &trust, Link::new(1));
    let thread = machine.start(PINNED, &["a", "--safe"], &[]).unwrap();
    assert_eq!(
        [open(&thread, "xsrv/a", 0, &[5]), open(&thread, "xsrv/../a", 0, &[])],
        [5, failure(EACCES)]
    );
}
