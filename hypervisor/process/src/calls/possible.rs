//! What Linux can answer to each local call, beyond the bounds of its shape.
//!
//! The kernel may lie about the world, but programs index, loop and allocate by an answer's form.
//! An output that was not asked for is empty here, and a field of it reads as 0.

use super::local::Outputs;
use crate::prelude::*;
use core::ffi::CStr;
use linux_raw_sys::prctl::{PR_GET_NAME, PR_GET_PDEATHSIG};

const MICROSECONDS: u64 = 1_000_000;
const NANOSECONDS: u64 = 1_000_000_000;
const TIME: usize = size_of::<timespec>();
/// Each of the six strings in `utsname`.
pub const UTS_FIELD: usize = 65;

/// The field at `offset`, with zeros for bytes past the end.
pub fn field<T: FromBytes + IntoBytes>(bytes: &[u8], offset: usize) -> T {
    let mut value = T::new_zeroed();
    copy(value.as_mut_bytes(), after(bytes, offset));
    value
}

/// Whether Linux can end a call with this result, having written these bytes for each argument.
pub fn is_possible(number: u32, args: &Args, result: Result<u64>, outputs: &Outputs) -> bool {
    let [out0, out1, out2, out3, out4, _] = outputs.each_ref().map(Vec::as_slice);
    let [arg0, arg1, arg2, arg3, ..] = args.map(uint);
    match (number, result) {
        // An interrupted wait reports the time that was left.
        (__NR_select, _) => are_times(out4, MICROSECONDS),
        (__NR_pselect6, _) => are_times(out4, NANOSECONDS),
        (__NR_ppoll, _) => are_times(out2, NANOSECONDS),
        (__NR_nanosleep, _) => are_times(out1, NANOSECONDS),
        (__NR_clock_nanosleep, _) => are_times(out3, NANOSECONDS),
        (_, Err(_)) => true,

        (__NR_stat | __NR_lstat | __NR_fstat, _) => is_stat(out1),
        (__NR_newfstatat, _) => is_stat(out2),
        (__NR_statx, _) => is_statx(out4),
        (__NR_getdents64, _) => are_entries(out1),
        (__NR_getcwd, _) => {
            let is_absolute = out0.starts_with(b"/") || out0.starts_with(b"(unreachable)/");
            is_absolute && CStr::from_bytes_with_nul(out0).is_ok() && fits_path(out0)
        }
        (__NR_readlinkat, _) => !out2.contains(&0) && fits_path(out2),
        (__NR_listxattr | __NR_llistxattr | __NR_flistxattr, _) => matches!(out1, [] | [.., 0]),
        (__NR_sendfile, _) => field::<i64>(out2, 0) >= 0,
        (__NR_copy_file_range, _) => field::<i64>(out1, 0) >= 0 && field::<i64>(out3, 0) >= 0,
        (__NR_signalfd4, Ok(descriptor)) => arg0 as i32 == -1 || descriptor == arg0.into(),

        (__NR_pause | __NR_rt_sigsuspend, _) => false,
        (__NR_wait4, Ok(0)) => arg2 & WNOHANG != 0,
        (__NR_wait4, Ok(child)) => {
            let is_awaited = arg0 as i32 <= 0 || child == arg0.into();
            is_awaited && is_status(field(out1, 0), arg2) && is_usage(out3)
        }
        (__NR_waitid, _) if !is_usage(out4) => false,
        (__NR_waitid, _) => match field::<[u32; 7]>(out2, 0) {
            [0, 0, 0, _, 0, 0, 0] => out2.is_empty() || arg3 & WNOHANG != 0,
            [SIGCHLD, 0, CLD_EXITED..=CLD_CONTINUED, _, child @ 1..=u32::MAX, _, 0..=255] => {
                arg0 != P_PID || child == arg1
            }
            _ => false,
        },

        (__NR_clock_gettime | __NR_clock_getres, _) => are_times(out1, NANOSECONDS),
        (__NR_timer_gettime | __NR_timerfd_gettime, _) => are_times(out1, NANOSECONDS),
        (__NR_sched_rr_get_interval, _) => are_times(out1, NANOSECONDS),
        (__NR_timer_settime | __NR_timerfd_settime, _) => are_times(out3, NANOSECONDS),
        (__NR_gettimeofday, _) => are_times(out0, MICROSECONDS),
        (__NR_getitimer, _) => are_times(out1, MICROSECONDS),
        (__NR_setitimer, _) => are_times(out2, MICROSECONDS),
        (__NR_time, Ok(now)) => out0.is_empty() || field::<u64>(out0, 0) == now,
        (__NR_getrusage, _) => is_usage(out1),

        // A soft limit is never above its hard one.
        (__NR_getrlimit, _) => field::<[u64; 2]>(out1, 0).is_sorted(),
        (__NR_prlimit64, _) => field::<[u64; 2]>(out3, 0).is_sorted(),
        // Programs size and index tables by these, and the compute VM has one core.
        (__NR_sched_getaffinity, _) => {
            matches!(out2, [1, rest @ ..] if rest.iter().all(|it| *it == 0))
        }
        (__NR_getcpu, _) => field::<u32>(out0, 0) == 0,
        (__NR_uname, _) => out0.chunks(UTS_FIELD).all(|string| string.contains(&0)),
        (__NR_prctl, _) if arg0 == PR_GET_NAME => out1.contains(&0),
        (__NR_prctl, _) if arg0 == PR_GET_PDEATHSIG => field::<u32>(out1, 0) <= _NSIG,
        _ => true,
    }
}

/// `timespec`s or `timeval`s, with this many fractions to the second.
fn are_times(bytes: &[u8], fractions: u64) -> bool {
    let is_time = |[seconds, fraction]: [u64; 2]| seconds as i64 >= 0 && fraction < fractions;
    bytes.chunks(TIME).all(|time| is_time(field(time, 0)))
}

fn fits_path(bytes: &[u8]) -> bool {
    bytes.len() <= PATH_MAX as usize
}

/// `rusage` starts with two times.
fn is_usage(bytes: &[u8]) -> bool {
    are_times(first(bytes, 2 * TIME), MICROSECONDS)
}

fn is_stat(bytes: &[u8]) -> bool {
    let [_, accessed, _, modified, _, changed]: [u64; 6] = field(bytes, offset_of!(stat, st_atime));
    let sizes_and_blocks: [i64; 3] = field(bytes, offset_of!(stat, st_size));
    sizes_and_blocks.iter().all(|it| *it >= 0)
        && [accessed, modified, changed].iter().all(|it| *it < NANOSECONDS)
}

fn is_statx(bytes: &[u8]) -> bool {
    let times: [[u32; 4]; 4] = field(bytes, offset_of!(statx, stx_atime));
    let size_and_blocks: [i64; 2] = field(bytes, offset_of!(statx, stx_size));
    size_and_blocks.iter().all(|it| *it >= 0)
        && times.iter().all(|[_, _, fraction, _]| u64::from(*fraction) < NANOSECONDS)
}

/// Whole `linux_dirent64`s, each as long as its name makes it.
fn are_entries(mut bytes: &[u8]) -> bool {
    const NAME: usize = offset_of!(linux_dirent64, d_name);
    while !bytes.is_empty() {
        let length = usize::from(field::<u16>(bytes, offset_of!(linux_dirent64, d_reclen)));
        let Some((entry, rest)) = bytes.split_at_checked(length) else { return false };
        let name = CStr::from_bytes_until_nul(after(entry, NAME)).unwrap_or_default().to_bytes();
        let is_name = !name.is_empty() && !name.contains(&b'/') && fits_path(name);
        let kind = u32::from(field::<u8>(entry, offset_of!(linux_dirent64, d_type)));
        // A type is the top four bits of a mode.
        if !is_name || length != (NAME + name.len() + 1).next_multiple_of(8) || kind > 0xf {
            return false;
        }
        bytes = rest;
    }
    true
}

/// The bytes of a status from `wait4`: a child has exited, was killed, has stopped or goes on.
fn is_status(status: [u8; 4], options: u32) -> bool {
    const CORE_DUMPED: u8 = 0x80;
    match status {
        [0, _, 0, 0] => true,
        [0x7f, 1..=64, 0, 0] => options & WUNTRACED != 0,
        [0xff, 0xff, 0, 0] => options & WCONTINUED != 0,
        [signal, 0, 0, 0] => matches!(signal & !CORE_DUMPED, 1..=64),
        _ => false,
    }
}
