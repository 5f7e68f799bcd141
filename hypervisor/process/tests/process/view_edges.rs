//! The edges of the sealed view (G8), on the rig's small one: sizes, flags, and what the twin is told.

use crate::*;
use postern_abi::lane::RESTART;
use postern_fuzz::rig::Link;

const HERE: u64 = AT_FDCWD as u64;

fn with_a_view() -> Machine {
    let trust = postern_config::Config::parse(&format!("trust={PLAIN}")).unwrap().trust;
    Machine::with(with_view(), &trust, Link::new(1))
}

fn open(thread: &Thread, path: &str, flags: u32, results: &[i64]) -> i64 {
    thread.call(__NR_open, &[string(thread, DATA, path), flags.into()], results)
}

fn stat(thread: &Thread, path: &str, results: &[i64]) -> i64 {
    thread.call(__NR_stat, &[string(thread, DATA, path), BUFFER], results)
}

/// The path by which the twin is asked about `path`. Its error is believed.
fn shown(thread: &Thread, path: &str) -> String {
    let start = local(thread, __NR_stat, &[string(thread, DATA, path), BUFFER]).args[1];
    let bytes = (start..).map(|at| thread.shown::<u8>(at)).take_while(|it| *it != 0);
    let text = bytes.map(char::from).collect();
    assert_eq!(thread.answer(failure(EPERM)), Returns(failure(EPERM)));
    text
}

fn repeats(thread: &Thread) -> bool {
    thread.registers().rip == CODE
}

#[test]
fn a_listing_fills_its_buffer_and_takes_few_errors_from_the_kernel() {
    const LONGEST_ENTRY: u64 = 280;
    let machine = with_a_view();
    let thread = machine.plain();
    let list = |descriptor, size, results: &[i64]| {
        thread.call(__NR_getdents64, &[descriptor, BUFFER, size], results)
    };
    open(&thread, "/proc/self", 0, &[5]);
    assert_eq!([24, 24].map(|size| list(5, size, &[])), [24, 24]);
    let errors = [LONGEST_ENTRY - 1, LONGEST_ENTRY].map(|size| list(5, size, &[failure(EINVAL)]));
    assert_eq!(errors, [failure(EINVAL), 0]);
    list(5, PAGE, &[RESTART]);
    assert!(repeats(&thread));

    // The last entry of /etc is not sealed, so its type is unknown.
    open(&thread, "/etc", 0, &[6]);
    let last = BUFFER + list(6, PAGE, &[]) as u64 - 32;
    assert_eq!(thread.load(last + 18, 7), b"\0socket");
}

#[test]
fn a_descriptor_for_a_path_alone_reads_nothing() {
    let machine = with_a_view();
    let thread = machine.plain();
    assert_eq!(open(&thread, "/etc", O_PATH | O_WRONLY, &[5]), 5);
    assert_eq!(
        [__NR_getdents64, __NR_lseek].map(|it| thread.call(it, &[5], &[])),
        [failure(EBADF); 2]
    );
    assert_eq!(
        thread.call(__NR_readlinkat, &[5, string(&thread, DATA, ""), BUFFER, 9], &[]),
        failure(ENOENT)
    );
    open(&thread, CONFIG, O_CLOEXEC, &[6]);
    assert_eq!(thread.call(__NR_fcntl, &[6, F_GETFL.into()], &[]), O_LARGEFILE.into());
}

#[test]
fn an_ancestor_is_the_kernels_as_far_as_that_hides_nothing_sealed() {
    let machine = with_a_view();
    let thread = machine.plain();
    assert_eq!(open(&thread, "/bin", O_TMPFILE | O_RDWR, &[failure(EPERM)]), failure(EPERM));
    assert_eq!(open(&thread, "/proc", 0, &[failure(EPERM), 5]), 5);
    open(&thread, "/bin", 0, &[RESTART]);
    assert!(repeats(&thread));
    stat(&thread, "/bin", &[RESTART]);
    assert!(repeats(&thread));
    assert_eq!(stat(&thread, "/tmp/../etc/config", &[]), 0);
    for path in ["/bin/../tmp/a", "/tmp/../etc/../tmp/a", "/tmp/../bin", "/proc/7/exe"] {
        assert_eq!(shown(&thread, path), path);
    }
    let root = thread.put(DATA, b"\x01\0/.");
    assert_eq!(thread.call(__NR_bind, &[0, root, 4], &[]), failure(EROFS));
}

#[test]
fn names_and_expanded_links_are_as_long_as_on_linux() {
    let machine = with_a_view();
    let thread = machine.plain();
    let name = |length| stat(&thread, &format!("/etc/{}", "n".repeat(length)), &[]);
    assert_eq!([255, 256].map(name), [ENOENT, ENAMETOOLONG].map(failure));
    let expanded = |length: usize| {
        stat(&thread, &format!("/etc/link{}", "/".repeat(length - "../etc/config".len())), &[])
    };
    assert_eq!([4095, 4096].map(expanded), [ENOTDIR, ENAMETOOLONG].map(failure));
}

#[test]
fn an_open_that_waits_holds_no_long_path() {
    let machine = with_a_view();
    let thread = machine.plain();
    let path = string(&thread, DATA, &format!("/etc/{}config", "./".repeat(2000)));
    let before = pool::object_bytes();
    thread.begin(__NR_open, &[path]).asks(Op::Call);
    assert!(pool::object_bytes() - before < 2000);
}

#[test]
fn the_twin_follows_the_working_folder_and_is_believed_only_where_it_is_unsealed() {
    let machine = with_a_view();
    let thread = machine.plain();
    let enter_unsealed = |told: &[u8], result| {
        let request = local(&thread, __NR_chdir, &[string(&thread, DATA, "/etc/socket")]);
        assert_eq!(&thread.shown::<[u8; 12]>(request.args[0]), b"/etc/socket\0");
        thread.show(thread.answer(0).asks(Op::Call).args[0], told);
        assert_eq!(thread.answer(result), Returns(0));
    };
    enter_unsealed(b"/etc\0", failure(ENOENT));
    assert_eq!(shown(&thread, "config"), "config");
    enter_unsealed(b"/etc/socket\0", 12);
    for path in [".", "a/../../socket/b"] {
        assert_eq!(shown(&thread, path), path);
    }
    assert_eq!(local(&thread, __NR_fchdir, &[7]).args[0], 7);
    thread.answer(failure(EBADF));
    thread.show(local(&thread, __NR_getcwd, &[BUFFER, PAGE]).args[0], b"/etc/.\0");
    assert_eq!((thread.answer(7), thread.call(__NR_getcwd, &[BUFFER, 5], &[])), (Returns(5), 5));
    assert_eq!(thread.call(__NR_chdir, &[string(&thread, DATA, "/etc")], &[failure(ENOENT), 0]), 0);
}

#[test]
fn a_change_acts_on_a_link_or_on_its_target_as_its_flags_say() {
    let machine = with_a_view();
    let thread = machine.plain();
    let [old, new] = [string(&thread, DATA, "/etc/broken"), string(&thread, DATA + 64, "/tmp/a")];
    let link = |flags: u32| thread.call(__NR_linkat, &[HERE, old, HERE, new, flags.into()], &[]);
    assert_eq!([0, AT_SYMLINK_FOLLOW].map(link), [EXDEV, ENOENT].map(failure));
    assert_eq!(
        thread.call(__NR_utimensat, &[HERE, old, 0, AT_SYMLINK_NOFOLLOW.into()], &[]),
        failure(EROFS)
    );
}

#[test]
fn only_a_sealed_file_cannot_be_missing_at_exec() {
    let machine = with_a_view();
    let thread = machine.plain();
    for (path, errno) in [(CONFIG, EIO), ("/etc", ENOENT), ("/tmp/a", ENOENT)] {
        assert_eq!(
            thread.call(__NR_execve, &[string(&thread, DATA, path)], &[failure(ENOENT)]),
            failure(errno)
        );
    }
}
