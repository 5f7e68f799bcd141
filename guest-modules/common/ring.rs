//! The ring, as the client and the server see it: what `postern_ring` exports.

use super::abi::hypercall::{self, Hypercall};
use super::abi::ring::{Clock, Entry, POCKET_SIZE};

/// Called in the ring's interrupt.
pub(crate) type Listener = Option<extern "C" fn()>;

unsafe extern "C" {
    safe fn postern_ring_listen(listener: Listener);
    safe fn postern_ring_submit(entry: &Entry);
    safe fn postern_ring_flush();
    safe fn postern_ring_take(entry: &mut Entry, input: Option<&mut [u8; POCKET_SIZE]>) -> bool;
    safe fn postern_ring_peek(entry: &mut Entry) -> bool;
    safe fn postern_ring_add_pockets() -> bool;
    fn postern_ring_submit_with(entry: &Entry, bytes: *const u8, length: usize) -> bool;
    safe fn postern_ring_begin_draining();
    safe fn postern_ring_end_draining() -> bool;
    safe fn postern_ring_readiness(socket: u32) -> u16;
    safe fn postern_ring_set_clocks(clocks: &[Clock; 2]);
    fn postern_ring_hypercall(call: Hypercall, args: &[u64; 4]) -> u64;
}

/// Replaces the listener. The old one is not running when this returns.
pub(crate) fn listen(listener: Listener) {
    postern_ring_listen(listener);
}

/// Queues an entry. The hypervisor does not see it before the next kick or flush.
pub(crate) fn submit(entry: &Entry) {
    postern_ring_submit(entry);
}

/// Hands over what has been submitted: by a kick, unless the hypervisor is watching.
pub(crate) fn flush() {
    postern_ring_flush();
}

/// The next delivered entry. What it has in its pocket goes to `input`. It kicks if more wait for room.
pub(crate) fn take(input: Option<&mut [u8; POCKET_SIZE]>) -> Option<Entry> {
    let mut entry = Entry::default();
    postern_ring_take(&mut entry, input).then_some(entry)
}

/// The entry that [`take`] will return, if it is there already.
pub(crate) fn peek() -> Option<Entry> {
    let mut entry = Entry::default();
    postern_ring_peek(&mut entry).then_some(entry)
}

/// Gives the ring pockets, unless it has them. Returns false if there is no memory for them.
pub(crate) fn add_pockets() -> bool {
    postern_ring_add_pockets()
}

/// As [`submit`], with `bytes` in the answer's pocket. Returns false if they had to be left out.
pub(crate) fn submit_with(answer: &Entry, bytes: &[u8]) -> bool {
    // SAFETY: it is a slice.
    unsafe { postern_ring_submit_with(answer, bytes.as_ptr(), bytes.len()) }
}

/// Waives interrupts.
pub(crate) fn begin_draining() {
    postern_ring_begin_draining();
}

/// Asks for interrupts again. If there is more to take, it goes on waiving them and returns false.
pub(crate) fn end_draining() -> bool {
    postern_ring_end_draining()
}

/// A remote socket's `POLL*` bits.
pub(crate) fn readiness(socket: u32) -> u16 {
    postern_ring_readiness(socket)
}

/// Publishes the time. The ring chooses the sequence number.
pub(crate) fn set_clocks(clocks: &[Clock; 2]) {
    postern_ring_set_clocks(clocks);
}

/// # Safety
///
/// Memory that the call names must be the caller's to hand over, for as long as the call says.
pub(crate) unsafe fn hypercall(call: Hypercall, args: [u64; 4]) -> Result<u64, hypercall::Error> {
    // SAFETY: the caller vouches for the arguments.
    hypercall::decode(unsafe { postern_ring_hypercall(call, &args) })
}
