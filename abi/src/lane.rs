//! The lane: the bounce area between one trusted thread and the thread of its twin.
//!
//! The client module allocates it, physically contiguous. It holds a [`Header`] and, from
//! [`DATA_OFFSET`], the data that pointers in a request refer to. The twin loops on
//! `Hypercall::ThreadRun`: after [`Stop::Request`] it does what is asked and stores the result.

use super::macros::{numbered, plain};

/// Size of a lane.
pub const SIZE: usize = 128 * 1024;
/// Where the hypervisor keeps the twin's address of a robust futex that the thread holds in a shared
/// file, or 0. It is the last word of a `robust_list_head`, which the twin may register.
pub const HELD_LOCK_OFFSET: usize = 1016;
/// Where a lane's [`Inherited`] is.
pub const INHERITED_OFFSET: usize = 1024;
/// Where a lane's data begins.
pub const DATA_OFFSET: usize = 4096;
/// Room for data in a lane.
pub const DATA_SIZE: usize = SIZE - DATA_OFFSET;
/// The most trusted threads at once, in all processes.
pub const MAX_THREADS: usize = 1024;
/// The most pages of one `Op::Pin`.
pub const MAX_PINNED: usize = 8192;
/// Asks `ThreadAttach` for the first thread of a new process. Its first run reads a [`Start`].
pub const NEW_PROCESS: u64 = 0;
/// The result of an interruptible request that a signal kept from starting, or that Linux wants
/// restarted after the handler. No system call returns it.
pub const RESTART: i64 = -512;

/// A thread's place among [`MAX_THREADS`]. The rest of its handle is random, so that other
/// processes cannot name it.
pub const fn slot(thread: u64) -> usize {
    thread as usize % MAX_THREADS
}

plain! {
    /// The start of a lane.
    pub struct Header {
        /// Client module: the handle that `ThreadAttach` returned.
        pub thread: u64,
        /// Twin: the result of the last request. Before a thread's first run: its thread ID.
        pub result: i64,
        /// Twin: a signal that it caught, with all signals blocked from then on. The hypervisor
        /// clears this when it takes the signal, and then asks for a new mask.
        pub signal: u64,
        /// Twin: the `siginfo_t` of `signal`.
        pub signal_info: [u8; 128],
        /// Hypervisor: what the twin is to do.
        pub request: Request,
    }

    /// One piece of work for the twin.
    #[derive(Default)]
    pub struct Request {
        /// An [`Op`].
        pub op: u32,
        /// The system call of `Op::Call` and `Op::InterruptibleCall`.
        pub number: u32,
        /// Pointers among these are the twin's addresses of the lane's data.
        pub args: [u64; 6],
    }

    /// The lane's data at the first run of a new process. NUL-terminated strings follow it: the
    /// program's real path, the arguments, the environment.
    pub struct Start {
        /// Blocked signals.
        pub blocked: u64,
        /// Ignored signals.
        pub ignored: u64,
        /// Real and effective user, real and effective group.
        pub ids: [u32; 4],
        /// How many of the strings are arguments.
        pub argument_count: u32,
        /// Bytes of all strings.
        pub length: u32,
    }

    /// What else the twin tells of a new process, at its first run. Zeros tell nothing.
    pub struct Inherited {
        /// A bit for each open descriptor below 1,024.
        pub descriptors: [u64; 16],
        /// The working directory, with a NUL.
        pub folder: [u8; 2048],
    }
}

numbered! {
    /// Why `ThreadRun` returned.
    Stop: u64 {
        /// An interrupt is pending for Linux. Run again.
        Interrupt = 0,
        /// The lane holds a request.
        Request = 1,
    }
}

numbered! {
    /// What a request means. Only those called interruptible return [`RESTART`] or `EINTR`.
    Op: u32 {
        /// Make the system call, even if a signal was caught.
        Call = 1,
        /// Make the system call unless a signal was caught.
        InterruptibleCall = 2,
        /// `(descriptor, address of a ring entry)`: make `ring::IOCTL_CALL`.
        Relay = 3,
        /// `(descriptor or -1, address of a ring entry, socket, SOCK_CLOEXEC | SOCK_NONBLOCK)`:
        /// open `socket` in Postern's family, then relay the entry on the descriptor, or on the
        /// new one. Returns the new descriptor, or closes it if the call failed.
        RelayOpen = 4,
        /// `(timeout, seconds, nanoseconds)`, with a [`Timeout`]: wait for `Unpark`, which may have
        /// come already. Returns 0 or `ETIMEDOUT`. Interruptible, as a futex wait is.
        Park = 5,
        /// `(address, count)` of `u16` slots: wake those threads, in this twin or a forked one.
        Unpark = 6,
        /// `(thread, kind, blocked signals)`, with a [`Spawn`]: start a twin for a new thread.
        /// Returns its thread ID.
        Spawn = 7,
        /// `(thread, path, argv)`: execute a trusted program, whose twin carries on with `thread`.
        /// Interruptible.
        Exec = 8,
        /// `(address, count, status)`: as `Unpark`, then release the lane and end this thread.
        ExitThread = 9,
        /// `(signal, handler, sa_flags)`: 0 and 1 are `SIG_DFL` and `SIG_IGN`, 2 catches the signal.
        Action = 10,
        /// `(signal)`: send it to this thread.
        Raise = 11,
        /// `(signal)`: die of it, whatever its action and the mask are.
        Die = 12,
        /// `(room, address, pages, is writable, anchor)`: pin pages of a file that the twin has
        /// mapped, until the page at `anchor` is unmapped. Returns how many the file has; their
        /// guest-physical addresses are the words after the first at `room`.
        Pin = 13,
    }
}

numbered! {
    /// How long `Op::Park` waits.
    Timeout: u64 {
        /// Until it is woken.
        Never = 0,
        /// For the given time.
        Relative = 1,
        /// Until `CLOCK_MONOTONIC` shows it.
        Monotonic = 2,
        /// Until `CLOCK_REALTIME` shows it.
        Realtime = 3,
    }
}

numbered! {
    /// What `Op::Spawn` starts.
    Spawn: u64 {
        /// A thread of the same twin.
        Thread = 0,
        /// A forked twin.
        Fork = 1,
        /// A forked twin; the request returns once that has called `exec` or ended.
        Vfork = 2,
    }
}
