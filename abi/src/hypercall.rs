//! Hypercalls: VMMCALL with the number in RAX and arguments in RDI, RSI, RDX and RCX.
//!
//! RAX returns a value, or a negated [`Error`]. No other general register changes. Addresses are
//! guest-physical. A call needs CPL 0 unless it says otherwise.

use super::macros::{numbered, plain};

/// What [`Hypercall::Version`] returns. It grows when a call or a part of the ring is added.
pub const VERSION: u64 = 6;

/// The CPUID leaf whose EBX, ECX and EDX spell [`SIGNATURE`] in both VMs.
pub const SIGNATURE_LEAF: u32 = 0x4000_0100;
/// Tells a guest that VMMCALL reaches Postern.
pub const SIGNATURE: [u8; 12] = *b"Postern\0\0\0\0\0";

/// The longest path of a trusted program, in bytes.
pub const MAX_PROGRAM_PATH: usize = 255;

/// The most pieces in a list.
pub const MAX_PIECES: usize = 256;

plain! {
    /// Bytes of a VM's memory.
    pub struct Piece {
        /// Guest-physical.
        pub address: u64,
        /// In bytes.
        pub length: u64,
    }
}

numbered! {
    /// The number in RAX.
    Hypercall: u64 {
        /// `()`: returns [`VERSION`]. Either VM, any CPL.
        Version = 0x5000,
        /// `(address, capacity, vector)`: hands over the VM's ring. Either VM, once per boot.
        RingRegister = 0x5001,
        /// `()`: takes all submitted entries, and delivers those that waited for room. Either VM.
        RingKick = 0x5002,
        /// `(tag, offset, length, address)`: copies from the input span of a request in flight,
        /// then acts as `RingKick`. The offset counts from the start of the store. Comm VM.
        StoreRead = 0x5003,
        /// `(tag, offset, length, address)`: copies to the output span of a request in flight,
        /// then acts as `RingKick`, so the answer may be submitted first. Comm VM.
        StoreWrite = 0x5004,
        /// `(index, address)`: writes the real path of a trusted program, without a NUL, and
        /// returns its length; `NotFound` past the last program. Compute VM.
        ProgramPath = 0x5005,
        /// `(thread, address)`: gives a thread its lane and returns its handle. `thread` is a
        /// handle from a request, or `lane::NEW_PROCESS`. Compute VM.
        ThreadAttach = 0x5006,
        /// `(thread, twin's address of the lane)`: runs a thread and returns a `lane::Stop`. Vector
        /// registers return in their initial state. Compute VM, any CPL.
        ThreadRun = 0x5007,
        /// `(thread)`: ends a thread. Its lane is not touched again. Compute VM.
        ThreadEnd = 0x5008,
        /// `(counter)`: returns a `counter::Counter`. Compute VM, any CPL.
        Counter = 0x5009,
        /// `(tag, offset, count, address)`: as `StoreRead`, into a list of [`Piece`]s. Comm VM.
        StoreReadList = 0x500a,
        /// `(tag, offset, count, address)`: as `StoreWrite`, from a list of [`Piece`]s. Comm VM.
        StoreWriteList = 0x500b,
        /// `(topic, number, address)`: writes the first record of a `status::Topic` that has at
        /// least this number, and returns its number; `NotFound` if there is none. The address has
        /// room for `status::MAX_RECORD` bytes. Compute VM.
        Status = 0x500c,
        /// `(has a carrier, IPv4 address, high and low half of an IPv6 address)`, with 0 for no
        /// address: what `Status` is to show. `Exhausted` if it comes too often. Comm VM.
        LinkReport = 0x500d,
        /// `(address)`: hands over `ring::pockets_size` bytes. Comm VM, once, after its ring.
        PocketsRegister = 0x500e,
    }
}

numbered! {
    /// Why a hypercall was refused.
    Error: u64 {
        /// No such call for this VM at this CPL.
        Denied = 1,
        /// A malformed argument, or a call out of order.
        Invalid = 2,
        /// A range leaves the VM's memory or the request's span.
        OutOfBounds = 3,
        /// No such request, thread or program.
        NotFound = 4,
        /// A documented limit is reached.
        Exhausted = 5,
    }
}

/// The value that RAX returns for a result.
pub fn encode(result: Result<u64, Error>) -> u64 {
    result.unwrap_or_else(|error| (error as u64).wrapping_neg())
}

/// The result that a value of RAX stands for.
pub fn decode(rax: u64) -> Result<u64, Error> {
    Error::from_raw(rax.wrapping_neg()).map_or(Ok(rax), Err)
}
