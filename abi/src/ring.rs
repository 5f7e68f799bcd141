//! The ring that each VM shares with the hypervisor, and its entries.
//!
//! A ring is physically contiguous and page-aligned: a [`Header`], the readiness table, then two
//! queues of `capacity` entries. The guest fills the submit queue and the hypervisor the deliver
//! queue. Indices run freely and wrap at 2^32; an entry's slot is its index modulo the capacity.

use super::macros::{numbered, plain};
use core::mem::size_of;

/// The most entries in a queue. A capacity is a power of two.
pub const MAX_CAPACITY: u32 = 4096;
/// Remote sockets are numbered from 0 to just below this.
pub const MAX_SOCKETS: u32 = 8192;
/// The most payload bytes in one request.
pub const MAX_PAYLOAD: u32 = 256 * 1024;
/// The most [`Op::Resolve`] requests in flight.
pub const MAX_LOOKUPS: usize = 256;
/// The most addresses in the answer to one.
pub const MAX_ADDRESSES: usize = 128;
/// Postern's protocol family. DECnet had the number until Linux 6.1.
pub const FAMILY: u16 = 12;
/// `ioctl(socket, IOCTL_CALL, &Entry)`: the client module puts its own number for the socket in
/// the entry, submits it, and returns the result of the matching [`Op::Done`].
pub const IOCTL_CALL: u32 = 0x89e0;

/// Offset of the compute VM's [`Clock`], which another for `CLOCK_MONOTONIC_RAW` follows.
/// Trusted processes can read the ring's first page.
pub const CLOCK_OFFSET: usize = 64;
/// Offset of the compute VM's readiness table: a `u16` of `POLL*` bits for each socket, which the
/// hypervisor keeps current so that `poll` causes no exit.
pub const READINESS_OFFSET: usize = 4096;
/// The most bytes in a pocket, which carries a small input or output beside its entry and so saves
/// the exit of a store access. See [`pockets_size`].
pub const POCKET_SIZE: usize = 4096;
/// Where the comm VM's ring had its one input pocket, until version 5. It is left empty.
pub const INPUT_POCKET: usize = READINESS_OFFSET;
/// The same for its output pocket, which is marked as full for good.
pub const OUTPUT_POCKET: usize = INPUT_POCKET + POCKET_SIZE;
/// The index in [`Entry::args`] that is nonzero for a `Send` or `Receive` that stays in flight, behind
/// earlier ones of its kind, until it would not block. Only a comm VM with pockets gets such requests.
pub const WAITS: usize = 2;
/// The index in [`Entry::args`] of how many bytes the entry has in a pocket.
pub const POCKETED: usize = 5;
/// Offset of the submit queue.
pub const SUBMIT_OFFSET: usize = READINESS_OFFSET + MAX_SOCKETS as usize * size_of::<u16>();

/// Offset of the deliver queue.
pub const fn deliver_offset(capacity: u32) -> usize {
    SUBMIT_OFFSET + capacity as usize * size_of::<Entry>()
}

/// Size of a whole ring.
pub const fn size(capacity: u32) -> usize {
    deliver_offset(capacity) + capacity as usize * size_of::<Entry>()
}

/// Size of the comm VM's pockets: one for each slot of the submit queue, and then one for each slot
/// of the deliver queue. A pocket is its entry's until the head of the queue has passed that.
pub const fn pockets_size(capacity: u32) -> usize {
    2 * capacity as usize * POCKET_SIZE
}

plain! {
    /// The start of a ring. All zero at registration.
    pub struct Header {
        /// Guest: index after the last submitted entry.
        pub submit_tail: u32,
        /// Hypervisor: index after the last entry it took. A kick takes them all.
        pub submit_head: u32,
        /// Hypervisor: index after the last delivered entry.
        pub deliver_tail: u32,
        /// Guest: index after the last entry it took.
        pub deliver_head: u32,
        /// Hypervisor: nonzero while entries wait for room. The guest kicks once it has made some.
        pub backlog: u32,
        /// Guest: nonzero to waive interrupts. After clearing it, fence and look at the queue again.
        pub draining: u32,
        /// Comm VM: index after the last submitted entry that may be taken without a kick.
        pub offer_tail: u32,
        /// Hypervisor: nonzero while it promises to take offers. After an offer, fence and read it.
        pub watching: u32,
        /// Unused.
        pub input_pocket_is_full: u32,
        /// Hypervisor: always 1.
        pub output_pocket_is_full: u32,
    }

    /// The time, kept by the client module. In nanoseconds, a clock shows its base plus
    /// `((TSC - cycles) * multiplier + fraction) >> shift`.
    pub struct Clock {
        /// Changes with every update.
        pub sequence: u64,
        /// The TSC at the last update.
        pub cycles: u64,
        /// 0 while Linux does not keep time by the TSC.
        pub multiplier: u64,
        /// Shifted nanoseconds at the last update.
        pub fraction: u64,
        /// Below 64.
        pub shift: u64,
        /// Of `CLOCK_REALTIME` and `CLOCK_MONOTONIC`; the raw clock has the first alone.
        pub bases: [i64; 2],
    }

    /// Bytes of the store that a request belongs to.
    #[derive(Default)]
    pub struct Span {
        /// From the start of the store.
        pub offset: u32,
        /// In bytes.
        pub length: u32,
    }

    /// A request, an answer or a notice. Unused fields are zero.
    #[derive(Default)]
    pub struct Entry {
        /// An [`Op`].
        pub op: u16,
        /// In answers and events: the socket's `POLL*` bits after the call.
        pub ready: u16,
        /// The hypervisor's number for the socket.
        pub socket: u32,
        /// The hypervisor's number for the request.
        pub tag: u64,
        /// Arguments of fixed size.
        pub args: [i32; 6],
        /// What the comm VM may read.
        pub input: Span,
        /// What the comm VM may write.
        pub output: Span,
        /// In answers: a count or a negated errno.
        pub result: i64,
    }

    /// What stands before the payload of a message.
    pub struct Envelope {
        /// Bytes used in `address`; 0 for none.
        pub address_length: u32,
        /// Bytes used in `control`.
        pub control_length: u32,
        /// `msg_flags` of a received message.
        pub flags: u32,
        /// The peer, as a `sockaddr`.
        pub address: [u8; MAX_ADDRESS],
        /// Control messages, laid out as in a 64-bit process.
        pub control: [u8; MAX_CONTROL],
    }

    /// One address of a host.
    pub struct Address {
        /// IPv4 is mapped into IPv6.
        pub octets: [u8; 16],
        /// For how many seconds it may be cached.
        pub lifetime: u32,
    }
}

/// The size of `sockaddr_in6`, the longest address that is relayed.
pub const MAX_ADDRESS: usize = 28;
/// The most bytes of control messages in one message.
pub const MAX_CONTROL: usize = 216;

const _: () = assert!(size_of::<Entry>() == 64 && size_of::<Envelope>() == 256);

numbered! {
    /// What an entry means.
    ///
    /// The comm VM answers each request once, with [`Op::Done`]. It never waits: a call that would
    /// block answers as on a non-blocking socket. Only `Read`, `Write`, `Close`,
    /// `Resolve` and what has [`WAITS`] stay in flight.
    Op: u16 {
        /// `args`: family, type, protocol. Creates `socket`.
        Socket = 1,
        /// `input`: the address.
        Connect = 2,
        /// `input`: the address.
        Bind = 3,
        /// `args`: backlog.
        Listen = 4,
        /// `args`: number of the new socket. `output`: its peer. Result: the address's length.
        Accept = 5,
        /// `args`: how. Answered at once; the sending side closes after earlier `Write`s.
        Shutdown = 6,
        /// `args`: 1 for the peer, else 0. `output`: the address. Result: its length.
        Name = 7,
        /// `args`: level, name. `input`: the value.
        SetOption = 8,
        /// `args`: level, name. `output`: the value. Result: its length.
        GetOption = 9,
        /// `args`: `FIONREAD`, `SIOCOUTQ`, `SIOCOUTQNSD` or `SIOCATMARK`. Result: the value.
        Query = 10,
        /// `args`: flags. `input`: an [`Envelope`], then the payload. Result: bytes sent.
        /// `EAGAIN` while the socket has a `Write` in flight.
        Send = 11,
        /// `args`: flags, room for control messages. `output`: an [`Envelope`], then the payload.
        /// Result: as from `recvmsg`.
        Receive = 12,
        /// Write-behind on a connected stream. `input`: the bytes. Answered, in order, when all are
        /// sent or with the error that prevents it. One answer to a `Write` of at most 4096 bytes
        /// may wait for the next answer or hypercall.
        Write = 13,
        /// Read-ahead on a connected stream, one at a time. `output`: room. Answered when there are
        /// bytes, the end of the stream (0) or an error. At the mark of urgent data it is answered with
        /// `EAGAIN`, and `Event`s are sent until the next `Read`. `args`: 1 to pass that mark.
        Read = 14,
        /// Answered once earlier `Write`s, `Send`s and `Receive`s are and the socket is gone. It cancels a `Read` in
        /// flight, which gets no answer.
        Close = 15,
        /// From the comm VM: the answer to `tag`. To the compute VM: the call `tag` is over, and
        /// has failed if `result` is negative.
        Done = 16,
        /// From the comm VM: `ready` of `socket` changed, or more arrived for it. Not sent for a
        /// socket once it has had a `Read`. To the compute VM: wake those who poll `socket`.
        Event = 17,
        /// Concerns no socket. `input`: a host name in lower case, with no final dot. `output`: its
        /// [`Address`]es of both families. Result: their size; `ENOENT` if there is no such name.
        Resolve = 18,
        /// `args`: a `SIOCGIF*` request that names an interface. `output`: a `struct ifreq` for each
        /// interface that has an answer to it. Result: their size.
        Interfaces = 19,
    }
}
