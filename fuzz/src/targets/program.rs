//! The system calls of a fuzzed program: calls that would work, with any argument replaced.

use super::input::Input;
use crate::rig::bundle::{CODE, CONFIG, DATA, DATA_SIZE, OTHER};
use crate::rig::{Action, Thread, address};
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{FIONBIO, FIONREAD, TCGETS};
use linux_raw_sys::net::*;
use zerocopy::IntoBytes;

pub const RULES: &str = "10.0.0.1:80,[2001:db8::1]:80,listen:8080,dns,a.test:80";
pub const HOST: &[u8] = b"a.test";
pub const HOST_PORT: u16 = 80;
/// For the addresses of `HOST`, after the length that it has on a stream.
const FRAMED_QUERY: &[u8] = b"\0\x18id\x01\0\0\x01\0\0\0\0\0\0\x01A\x04test\0\0\x01\0\x01";
pub const LISTEN_PORT: u16 = 8080;
pub const PEERS: [&str; 4] = ["10.0.0.1:80", "[2001:db8::1]:80", "10.0.0.2:80", "0.0.0.0:8080"];

/// The descriptors that a program is given at the start.
pub const STREAM: u64 = 3;
pub const DATAGRAM: u64 = 4;
/// The first process's ID.
const FIRST_ID: u64 = 100;
/// Twins choose descriptors below this, so that programs hit upon them.
pub const DESCRIPTORS: usize = 12;

/// What the arguments point to is in slots of this size.
const SLOT: u64 = 64;
pub const PEER: u64 = DATA;
const SEALED: u64 = DATA + 4 * SLOT;
const LOCAL: u64 = DATA + 5 * SLOT;
const PROGRAM: u64 = DATA + 6 * SLOT;
const RANDOM: u64 = DATA + 7 * SLOT;
const VECTOR: u64 = DATA + 8 * SLOT;
const MESSAGE: u64 = DATA + 9 * SLOT;
const CONTROL: u64 = DATA + 10 * SLOT;
const ACTION: u64 = DATA + 11 * SLOT;
const LIST: u64 = DATA + 12 * SLOT;
const LENGTH: u64 = DATA + 13 * SLOT;
const STACK: u64 = DATA + 14 * SLOT;
const WORD: u64 = DATA + 15 * SLOT;
const FORWARDER: u64 = DATA + 16 * SLOT;
const QUERY: u64 = DATA + 17 * SLOT;
const SLOTS: usize = 18;
pub const BUFFER: u64 = DATA + PAGE;
const MAPPING: u64 = 0x80_0000;
const PAGE: u64 = 4096;

/// Fills the slots.
pub fn prepare() -> Action {
    let words = |words: &[u64]| words.as_bytes().to_vec();
    let paths = [CONFIG, "/srv/../tmp//file", OTHER, "/dev/urandom"].map(Vec::from);
    let structures = [
        words(&[BUFFER, 5, BUFFER + PAGE - 1, 300]),
        words(&[PEER, 16, VECTOR, 2, CONTROL, 24, 0]),
        words(&[20, u64::from(IP_TOS) << 32, 0]),
        words(&[CODE + 8, (SA_SIGINFO | SA_RESTART | SA_ONSTACK).into(), CODE, 0]),
        words(&[LOCAL, SEALED, 0]),
        words(&[28]),
        words(&[DATA + DATA_SIZE / 2, 0, DATA_SIZE / 2]),
        words(&[0]),
        address("127.0.0.1:53"),
        FRAMED_QUERY.into(),
    ];
    let slots = PEERS.map(address).into_iter().chain(paths).chain(structures);
    let padded =
        slots.flat_map(|slot| slot.into_iter().chain([0; SLOT as usize]).take(SLOT as usize));
    Action::Store(DATA, padded.collect())
}

fn pointer(input: &mut Input) -> u64 {
    let near = input.pick(&[BUFFER, MAPPING, MAPPING + PAGE, CODE, DATA + DATA_SIZE - 8]);
    if input.one_in(2) { near } else { DATA + input.below(SLOTS) as u64 * SLOT }
}

fn argument(input: &mut Input) -> u64 {
    if input.one_in(2) { pointer(input) } else { input.number() }
}

fn vary(input: &mut Input, (number, usual): (u32, &[u64])) -> Action {
    let mut args = std::array::from_fn(|index| usual.get(index).copied().unwrap_or(0));
    for _ in 0..input.pick(&[0, 0, 1, 1, 2, 6]) {
        args[input.below(6)] = argument(input);
    }
    Action::Call(number, args)
}

pub fn network_call(input: &mut Input) -> Action {
    let any = input.below(DESCRIPTORS) as u64;
    let socket = input.pick(&[STREAM, DATAGRAM, any, any]);
    let peer = PEER + input.below(PEERS.len()) as u64 * SLOT;
    let flags = [0, 0, MSG_PEEK, MSG_TRUNC, MSG_WAITALL, MSG_DONTWAIT, MSG_OOB, MSG_ERRQUEUE];
    let (flags, size) = (input.pick(&flags).into(), input.pick(&[0, 20, 5000, 150_000]));
    let kinds = [[2, 1, 0], [10, 1, 0], [2, 2, 0], [2, 2, 1], [16, 3, 0], [1, 1, 0]];
    let option = input.pick(&[SO_RCVTIMEO_OLD, SO_ERROR, SO_REUSEADDR, SO_MARK]).into();
    let calls: [(u32, &[u64]); 25] = [
        (__NR_socket, &input.pick(&kinds)),
        (__NR_connect, &[socket, peer, 28]),
        (__NR_bind, &[socket, peer, 16]),
        (__NR_listen, &[socket, 5]),
        (__NR_accept4, &[socket, BUFFER, LENGTH]),
        (__NR_shutdown, &[socket, 1]),
        (__NR_getpeername, &[socket, BUFFER, LENGTH]),
        (__NR_setsockopt, &[socket, 1, option, LENGTH, 16]),
        (__NR_getsockopt, &[socket, 1, option, BUFFER, LENGTH]),
        (__NR_sendto, &[socket, BUFFER, size, flags, peer, 28]),
        (__NR_recvfrom, &[socket, BUFFER, size, flags, BUFFER, LENGTH]),
        (__NR_sendmsg, &[socket, MESSAGE, flags]),
        (__NR_recvmsg, &[socket, MESSAGE, flags]),
        (__NR_sendmmsg, &[socket, MESSAGE, 2, flags]),
        (__NR_recvmmsg, &[socket, MESSAGE, 2, flags]),
        (__NR_write, &[socket, BUFFER, size]),
        (__NR_read, &[socket, BUFFER, size]),
        (__NR_readv, &[socket, VECTOR, 2]),
        (__NR_sendfile, &[socket, any, WORD, size]),
        (__NR_ioctl, &[socket, input.pick(&[FIONREAD, FIONBIO, TCGETS]).into(), LENGTH]),
        (__NR_connect, &[socket, FORWARDER, 16]),
        (__NR_sendto, &[socket, QUERY + 2, FRAMED_QUERY.len() as u64 - 2, 0, FORWARDER, 16]),
        (__NR_write, &[socket, QUERY, FRAMED_QUERY.len() as u64]),
        (__NR_dup2, &[socket, any]),
        (__NR_close, &[socket]),
    ];
    let call = input.pick(&calls);
    vary(input, call)
}

pub fn any_call(input: &mut Input) -> Action {
    const NUMBERS: usize = 470;
    const THREAD: u32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
    if input.one_in(4) {
        return Action::Call(input.below(NUMBERS) as u32, std::array::from_fn(|_| argument(input)));
    }
    let [file, other, rights] = [DESCRIPTORS, DESCRIPTORS, 8].map(|it| input.below(it) as u64);
    let path = input.pick(&[SEALED, LOCAL, PROGRAM, RANDOM]);
    let [start, size] = [MAPPING, PAGE].map(|it| it + input.below(4) as u64 * PAGE);
    let sharing = input.pick(&[MAP_PRIVATE, MAP_SHARED]) | input.pick(&[MAP_ANONYMOUS, 0]);
    let settings = CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
    let calls: [(u32, &[u64]); 45] = [
        (__NR_mmap, &[start, size, rights, (sharing | MAP_FIXED).into(), file, 0]),
        (__NR_mmap, &[0, size, rights, sharing.into(), file, 0]),
        (__NR_munmap, &[start, size]),
        (__NR_mprotect, &[start, size, rights]),
        (__NR_mremap, &[start, PAGE, size, MREMAP_MAYMOVE.into()]),
        (__NR_madvise, &[start, size, MADV_DONTNEED.into()]),
        (__NR_msync, &[start, size]),
        (__NR_open, &[path, 0]),
        (__NR_stat, &[path, BUFFER]),
        (__NR_readlink, &[path, BUFFER, 20]),
        (__NR_pread64, &[file, start, size, 1]),
        (__NR_writev, &[file, VECTOR, 2]),
        (__NR_lseek, &[file, 1, rights]),
        (__NR_fcntl, &[file, other, rights]),
        (__NR_close_range, &[file, other]),
        (__NR_memfd_create, &[LOCAL, MFD_ALLOW_SEALING.into()]),
        (__NR_ftruncate, &[file, size - PAGE]),
        (__NR_fcntl, &[file, F_ADD_SEALS.into(), 1 << rights]),
        (__NR_mremap, &[start, size, PAGE, (MREMAP_MAYMOVE | MREMAP_FIXED).into(), MAPPING]),
        (__NR_set_robust_list, &[LIST, 24]),
        (__NR_pwrite64, &[file, start, size, other]),
        (__NR_pipe, &[BUFFER]),
        (__NR_poll, &[BUFFER, 3, 0]),
        (__NR_pselect6, &[70, BUFFER, start, 0, WORD, LIST]),
        (__NR_epoll_ctl, &[other, rights % 4, file, VECTOR]),
        (__NR_epoll_pwait, &[other, BUFFER, 4, 0, WORD]),
        (__NR_futex, &[WORD, other, 0, 0, 0, 1]),
        (__NR_rt_sigaction, &[input.pick(&[SIGSEGV, SIGUSR1]).into(), ACTION, BUFFER, 8]),
        (__NR_rt_sigprocmask, &[rights % 3, LENGTH, BUFFER, 8]),
        (__NR_rt_sigsuspend, &[WORD, 8]),
        (__NR_rt_sigreturn, &[]),
        (__NR_sigaltstack, &[STACK, BUFFER]),
        (__NR_clone, &[(THREAD | settings).into(), BUFFER + PAGE, WORD, WORD, DATA]),
        (__NR_fork, &[]),
        (__NR_vfork, &[]),
        (__NR_execve, &[path, LIST, LIST]),
        (__NR_getdents64, &[file, BUFFER, 64]),
        (__NR_fstat, &[file, BUFFER]),
        (__NR_timer_create, &[0, input.pick(&[0, MESSAGE]), WORD]),
        (__NR_timer_delete, &[file]),
        (__NR_rt_sigqueueinfo, &[FIRST_ID, other + input.round, MESSAGE]),
        (__NR_rt_sigtimedwait, &[LENGTH, BUFFER, 0, 8]),
        (__NR_epoll_ctl, &[other, 1, file + input.round, VECTOR]),
        (__NR_wait4, &[0, WORD, 0, BUFFER]),
        (input.pick(&[__NR_exit, __NR_brk, __NR_getpid, __NR_arch_prctl]), &[]),
    ];
    let call = input.pick(&calls);
    vary(input, call)
}

/// Something other than a call: an access, an exception, or a return from a signal handler.
pub fn touch(input: &mut Input, thread: &Thread) -> Action {
    let on_stack = thread.registers().rsp.wrapping_add(input.below(200) as u64 * 8);
    let address =
        if input.one_in(4) { on_stack } else { pointer(input) + input.below(8) as u64 * 8 };
    match input.below(8) {
        0 => Action::Load(address, 16),
        1 => Action::Fetch(address),
        2 => Action::Raise(input.below(32) as u8),
        3 => Action::Change(Box::new(|it| it.registers.rsp = it.registers.rsp.wrapping_add(8))),
        _ => Action::Store(address, argument(input).to_le_bytes().into()),
    }
}
