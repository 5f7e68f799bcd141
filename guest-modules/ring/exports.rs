//! The functions that other modules link to. `common/ring.rs` declares and describes them.

use crate::common::abi::hypercall::Hypercall;
use crate::common::abi::ring::{self, Clock, Entry, POCKET_SIZE};
use crate::common::lock::IrqLock;
use crate::common::pages::Pages;
use crate::common::ring::Listener;
use crate::queues::Queues;
use crate::{hypervisor, interrupt};
use core::slice;

/// Set before another module can link to this one.
pub(crate) static QUEUES: IrqLock<Option<Queues>> = IrqLock::new(None);

fn with_queues<R: Default>(action: impl FnOnce(&mut Queues) -> R) -> R {
    QUEUES.with(|queues| queues.as_mut().map(action).unwrap_or_default())
}

#[no_mangle]
extern "C" fn postern_ring_listen(listener: Listener) {
    interrupt::LISTENER.with(|slot| *slot = listener);
}

#[no_mangle]
extern "C" fn postern_ring_submit(entry: &Entry) {
    with_queues(|queues| queues.submit(entry));
}

#[no_mangle]
extern "C" fn postern_ring_flush() {
    with_queues(Queues::flush);
}

#[no_mangle]
extern "C" fn postern_ring_take(entry: &mut Entry, input: Option<&mut [u8; POCKET_SIZE]>) -> bool {
    with_queues(|queues| queues.take(input)).map(|taken| *entry = taken).is_some()
}

#[no_mangle]
extern "C" fn postern_ring_peek(entry: &mut Entry) -> bool {
    with_queues(|queues| queues.peek()).map(|next| *entry = next).is_some()
}

#[no_mangle]
extern "C" fn postern_ring_add_pockets() -> bool {
    let Some(capacity) = with_queues(|queues| queues.capacity_without_pockets()) else {
        return true;
    };
    // Linux has no larger piece of contiguous memory.
    let size = Some(ring::pockets_size(capacity)).filter(|size| *size <= 4 << 20);
    let Some(Ok(pockets)) = size.map(Pages::new) else { return false };
    with_queues(|queues| queues.add_pockets(pockets))
}

/// # Safety
///
/// `bytes` must be readable for `length` bytes.
#[no_mangle]
unsafe extern "C" fn postern_ring_submit_with(
    entry: &Entry,
    bytes: *const u8,
    length: usize,
) -> bool {
    // SAFETY: as the caller promised.
    with_queues(|queues| queues.submit_with(entry, unsafe { slice::from_raw_parts(bytes, length) }))
}

#[no_mangle]
extern "C" fn postern_ring_begin_draining() {
    with_queues(Queues::begin_draining);
}

#[no_mangle]
extern "C" fn postern_ring_end_draining() -> bool {
    with_queues(Queues::end_draining)
}

#[no_mangle]
extern "C" fn postern_ring_readiness(socket: u32) -> u16 {
    with_queues(|queues| queues.readiness(socket))
}

#[no_mangle]
extern "C" fn postern_ring_set_clocks(clocks: &[Clock; 2]) {
    with_queues(|queues| queues.set_clocks(clocks));
}

/// # Safety
///
/// As for [`hypervisor::call`].
#[no_mangle]
unsafe extern "C" fn postern_ring_hypercall(call: Hypercall, args: &[u64; 4]) -> u64 {
    // SAFETY: the caller vouches for the arguments.
    unsafe { hypervisor::call(call, args) }
}
