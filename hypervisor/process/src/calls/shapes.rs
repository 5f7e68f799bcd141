//! The local calls: what each one shows the compute kernel, and what it may get back.

use super::local::{Arg, Arg::*, INT, MAX_NAME, Returns, Returns::*, Size, Size::*};
use super::possible::UTS_FIELD;
use crate::prelude::*;
use linux_raw_sys::prctl::*;

const FLAGS: Arg = Flags(O_CLOEXEC);
/// A `timespec`, or a `timeval`, which is as long.
const TIME: Size = Fixed(size_of::<timespec>());
/// Two of them, as in an `itimerspec`.
const TIMES: Size = Fixed(size_of::<[timespec; 2]>());
const SIGNALS: Arg = In(Fixed(size_of::<sigset_t>()));
const LIMIT: Size = Fixed(size_of::<rlimit>());
const OFFSET: Arg = InOut(Fixed(size_of::<i64>()));
const SIGINFO: Arg = In(Fixed(size_of::<siginfo_t>()));
/// `waitid` writes a `siginfo_t` only up to the status.
const CHILD_INFO: Arg = Out(Fixed(28));
const RUSAGE: Arg = Out(Fixed(size_of::<rusage>()));
const STATFS: Arg = Out(Fixed(size_of::<statfs>()));
const UTSNAME: Arg = Out(Fixed(6 * UTS_FIELD));
const ID: Arg = Out(INT);
/// A socket address or option, with its length in the argument after it.
const THIRD_SIZED: Arg = In(Items(2, 1));
/// A user or a group, or a number of seconds.
const UNSIGNED: Returns = UpTo(u32::MAX as u64);

impl Thread {
    /// Has the twin make a call as the table describes it.
    pub async fn call_by_shape(&self, number: u32, mut args: Args) -> Result<u64> {
        match number {
            __NR_capget | __NR_capset => return self.capabilities(number, args).await,
            __NR_getgroups if int(args[0]) < 0 => return Err(EINVAL),
            // A sleep until some time has no remainder, and programs pass that time in its place.
            __NR_clock_nanosleep if uint(args[1]) & TIMER_ABSTIME != 0 => args[3] = 0,
            _ => {}
        }
        let Some((shape, returns)) = of(number, uint(args[0])) else {
            log::warn!("{} made system call {number}, which is not supported", self.name());
            return Err(ENOSYS);
        };
        self.local(number, args, shape, returns).await
    }

    /// `capget` and `capset`. The version in the header says how many sets the data has.
    async fn capabilities(&self, number: u32, args: Args) -> Result<u64> {
        const SETS: usize = size_of::<__user_cap_data_struct>();
        let ([header, data, ..], is_get) = (args, number == __NR_capget);
        let version = self.memory().get(header)?;
        let size = match version {
            _LINUX_CAPABILITY_VERSION_1 => Fixed(SETS),
            _LINUX_CAPABILITY_VERSION_2 | _LINUX_CAPABILITY_VERSION_3 => Fixed(2 * SETS),
            _ => {
                self.memory().put(header, &_LINUX_CAPABILITY_VERSION_3)?;
                return if is_get && data == 0 { Ok(0) } else { Err(EINVAL) };
            }
        };
        let header = In(Fixed(size_of::<__user_cap_header_struct>()));
        self.local(number, args, &[header, if is_get { Out(size) } else { In(size) }], Zero).await
    }
}

/// The shape of a call whose first argument is `first`.
fn of(number: u32, first: u32) -> Option<(&'static [Arg], Returns)> {
    Some(match number {
        // Files.
        __NR_fstat => (&[Int, Out(Fixed(size_of::<stat>()))], Zero),
        __NR_newfstatat => (&[Int, String, Out(Fixed(size_of::<stat>())), Int], Zero),
        __NR_statx => (&[Int, String, Int, Int, Out(Fixed(size_of::<statx>()))], Zero),
        __NR_readlinkat => (&[Int, String, Filled(3, 1), Int], AtMost(3)),
        __NR_copy_file_range => (&[Int, OFFSET, Int, OFFSET, Int, Int], AtMost(4)),
        __NR_statfs => (&[String, STATFS], Zero),
        __NR_fstatfs => (&[Int, STATFS], Zero),
        __NR_getdents64 => (&[Int, Filled(2, 1), Int], AtMost(2)),
        __NR_getcwd => (&[Filled(1, 1), Int], AtMost(1)),
        __NR_chdir | __NR_chroot | __NR_rmdir | __NR_unlink => (&[String], Zero),
        __NR_fchdir | __NR_fsync | __NR_fdatasync | __NR_syncfs => (&[Int], Zero),
        __NR_mkdir | __NR_chmod | __NR_truncate => (&[String, Int], Zero),
        __NR_chown | __NR_lchown | __NR_mknod => (&[String, Int, Int], Zero),
        __NR_fchmod | __NR_ftruncate | __NR_flock | __NR_inotify_rm_watch => (&[Int, Int], Zero),
        __NR_fchown | __NR_readahead => (&[Int, Int, Int], Zero),
        __NR_fallocate | __NR_fadvise64 | __NR_sync_file_range => (&[Int, Int, Int, Int], Zero),
        __NR_rename | __NR_link | __NR_symlink => (&[String, String], Zero),
        __NR_mkdirat | __NR_unlinkat | __NR_fchmodat => (&[Int, String, Int], Zero),
        __NR_mknodat | __NR_fchmodat2 | __NR_faccessat2 => (&[Int, String, Int, Int], Zero),
        __NR_fchownat => (&[Int, String, Int, Int, Int], Zero),
        __NR_renameat => (&[Int, String, Int, String], Zero),
        __NR_renameat2 | __NR_linkat => (&[Int, String, Int, String, Int], Zero),
        __NR_symlinkat => (&[String, Int, String], Zero),
        __NR_utimensat => (&[Int, String, In(TIMES), Int], Zero),
        __NR_getxattr | __NR_lgetxattr => (&[String, String, Filled(3, 1), Int], AtMostOrSize(3)),
        __NR_fgetxattr => (&[Int, String, Filled(3, 1), Int], AtMostOrSize(3)),
        __NR_listxattr | __NR_llistxattr => (&[String, Filled(2, 1), Int], AtMostOrSize(2)),
        __NR_flistxattr => (&[Int, Filled(2, 1), Int], AtMostOrSize(2)),
        __NR_setxattr | __NR_lsetxattr => (&[String, String, In(Items(3, 1)), Int, Int], Zero),
        __NR_fsetxattr => (&[Int, String, In(Items(3, 1)), Int, Int], Zero),
        __NR_removexattr | __NR_lremovexattr => (&[String, String], Zero),
        __NR_fremovexattr => (&[Int, String], Zero),
        __NR_utime => (&[String, In(TIME)], Zero),
        __NR_utimes => (&[String, In(TIMES)], Zero),
        __NR_inotify_add_watch => (&[Int, String, Int], Any),
        __NR_umask => (&[Int], UpTo(0o777)),
        __NR_sync => (&[], Zero),

        // New descriptors.
        __NR_pipe => (&[Pair], Zero),
        __NR_pipe2 => (&[Pair, FLAGS], Zero),
        __NR_socketpair => (&[Int, FLAGS, Int, Pair], Zero),
        __NR_epoll_create | __NR_eventfd => (&[Int], Descriptor),
        __NR_epoll_create1 | __NR_inotify_init1 => (&[FLAGS], Descriptor),
        __NR_eventfd2 | __NR_timerfd_create => (&[Int, FLAGS], Descriptor),
        __NR_memfd_create => (&[String, Flags(MFD_CLOEXEC)], Descriptor),
        __NR_inotify_init => (&[], Descriptor),
        __NR_pidfd_open => (&[Int, Int], ClosingDescriptor),
        __NR_signalfd4 if first as i32 == -1 => (&[Int, SIGNALS, Int, FLAGS], Descriptor),
        __NR_signalfd4 => (&[Int, SIGNALS, Int, Int], Any),

        // `AF_UNIX` sockets.
        __NR_socket => (&[Int, FLAGS, Int], Descriptor),
        __NR_bind | __NR_connect => (&[Int, THIRD_SIZED, Int], Zero),
        __NR_listen | __NR_shutdown => (&[Int, Int], Zero),
        __NR_accept4 => (&[Int, Sized, NameLength, FLAGS], Descriptor),
        __NR_getsockname | __NR_getpeername => (&[Int, Sized, NameLength], Zero),
        __NR_getsockopt => (&[Int, Int, Int, Sized, Length], Zero),
        __NR_setsockopt => (&[Int, Int, Int, In(Items(4, 1)), Int], Zero),

        // Waiting.
        __NR_poll => (&[PollSet, Int, Int], Ready),
        __NR_ppoll => (&[PollSet, Int, InOut(TIME), Mask, Int], Ready),
        __NR_select => (&[Int, SelectSet, SelectSet, SelectSet, InOut(TIME)], Ready),
        __NR_pselect6 => (&[Int, SelectSet, SelectSet, SelectSet, InOut(TIME), MaskPair], Ready),
        __NR_nanosleep => (&[In(TIME), Remainder], Zero),
        __NR_clock_nanosleep => (&[Int, Int, In(TIME), Remainder], Zero),
        __NR_pause | __NR_sched_yield => (&[], Zero),
        __NR_wait4 => (&[Int, Out(INT), Int, RUSAGE], Child),
        __NR_waitid => (&[Int, Int, CHILD_INFO, Int, RUSAGE], Zero),

        // Time.
        __NR_clock_gettime | __NR_clock_getres => (&[Int, Out(TIME)], Zero),
        __NR_gettimeofday => (&[Out(TIME), Out(Fixed(size_of::<timezone>()))], Zero),
        __NR_time => (&[Out(Fixed(size_of::<i64>()))], UpTo(ANY)),
        __NR_times => (&[Out(Fixed(size_of::<[u64; 4]>()))], UpTo(ANY)),
        __NR_alarm => (&[Int], UNSIGNED),
        __NR_getitimer | __NR_timer_gettime | __NR_timerfd_gettime => (&[Int, Out(TIMES)], Zero),
        __NR_setitimer => (&[Int, In(TIMES), Out(TIMES)], Zero),
        __NR_timer_settime | __NR_timerfd_settime => (&[Int, Int, In(TIMES), Out(TIMES)], Zero),
        __NR_timer_getoverrun => (&[Int], Any),

        // Signals.
        __NR_kill | __NR_tkill => (&[Int, Int], Zero),
        __NR_rt_sigqueueinfo => (&[Int, Int, SIGINFO], Zero),
        __NR_rt_tgsigqueueinfo => (&[Int, Int, Int, SIGINFO], Zero),
        __NR_pidfd_send_signal => (&[Int, Int, SIGINFO, Int], Zero),
        __NR_rt_sigpending => (&[Pending, Int], Zero),
        __NR_rt_sigsuspend => (&[Mask, Int], Zero),

        // Identity and limits.
        __NR_getppid | __NR_getpgrp | __NR_setsid => (&[], Any),
        __NR_getuid | __NR_geteuid | __NR_getgid | __NR_getegid => (&[], UNSIGNED),
        __NR_getpgid | __NR_getsid | __NR_sched_getscheduler => (&[Int], Any),
        __NR_setfsuid | __NR_setfsgid => (&[Int], UNSIGNED),
        __NR_setuid | __NR_setgid => (&[Int], Zero),
        __NR_setpgid | __NR_setreuid | __NR_setregid => (&[Int, Int], Zero),
        __NR_setresuid | __NR_setresgid | __NR_setpriority => (&[Int, Int, Int], Zero),
        __NR_getresuid | __NR_getresgid => (&[ID, ID, ID], Zero),
        __NR_getgroups => (&[Int, Filled(0, 4)], AtMostOrSize(0)),
        __NR_setgroups => (&[Int, In(Items(0, 4))], Zero),
        __NR_getrlimit => (&[Int, Out(LIMIT)], Zero),
        __NR_setrlimit => (&[Int, In(LIMIT)], Zero),
        __NR_prlimit64 => (&[Int, Int, In(LIMIT), Out(LIMIT)], Zero),
        __NR_getrusage => (&[Int, RUSAGE], Zero),
        __NR_getpriority => (&[Int, Int], UpTo((PRIO_MAX as i32 - PRIO_MIN) as u64)),
        __NR_sched_getaffinity => (&[Int, Int, Filled(1, 1)], AtMost(1)),
        __NR_sched_setaffinity => (&[Int, Int, In(Items(1, 1))], Zero),
        __NR_sched_get_priority_max | __NR_sched_get_priority_min => (&[Int], Any),
        __NR_sched_getparam => (&[Int, ID], Zero),
        __NR_sched_setparam => (&[Int, In(INT)], Zero),
        __NR_sched_rr_get_interval => (&[Int, Out(TIME)], Zero),
        __NR_ioprio_get => (&[Int, Int], Any),
        __NR_ioprio_set => (&[Int, Int, Int], Zero),
        __NR_sched_setscheduler => (&[Int, Int, In(INT)], Zero),
        __NR_getcpu => (&[ID, ID], Zero),
        __NR_uname => (&[UTSNAME], Zero),
        __NR_sysinfo => (&[Out(Fixed(112))], Zero),
        __NR_prctl => match first {
            PR_SET_NAME => (&[Int, Name], Zero),
            PR_GET_NAME => (&[Int, Out(Fixed(MAX_NAME + 1))], Zero),
            PR_GET_PDEATHSIG => (&[Int, ID], Zero),
            PR_GET_DUMPABLE | PR_GET_KEEPCAPS | PR_GET_NO_NEW_PRIVS | PR_GET_SECUREBITS => {
                (&[Int], Any)
            }
            PR_SET_DUMPABLE | PR_SET_KEEPCAPS | PR_SET_NO_NEW_PRIVS => (&[Int, Int], Zero),
            PR_SET_PDEATHSIG | PR_SET_CHILD_SUBREAPER | PR_CAPBSET_DROP => (&[Int, Int], Zero),
            PR_CAPBSET_READ => (&[Int, Int], UpTo(1)),
            // With no option, Linux answers EINVAL.
            _ => (&[], Zero),
        },
        _ => return None,
    })
}
