//! The socket from which root reads the hypervisor's status records.

use crate::common::abi::hypercall::{self, Hypercall};
use crate::common::abi::status::{MAX_RECORD, Topic};
use crate::common::pages::Pages;
use crate::common::registered::Registered;
use crate::common::{ring, sys};
use crate::family::{NO_OPERATIONS, Socket};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::error::{from_result, to_result};
use kernel::prelude::*;

static OPERATIONS: Registered<sys::proto_ops> = Registered::new(sys::proto_ops {
    release: Some(release),
    recvmsg: Some(receive),
    ..NO_OPERATIONS
});

struct Cursor {
    topic: Topic,
    next: AtomicU64,
}

pub(crate) fn create(socket: Socket, topic: usize) -> Result {
    // The records show every user's peers.
    // SAFETY: a process is calling.
    if !unsafe { sys::capable(sys::CAP_SYS_ADMIN as i32) } {
        return Err(EPERM);
    }
    let topic = Topic::from_raw(topic as u64).ok_or(EINVAL)?;
    socket.adopt(&OPERATIONS, KBox::new(Cursor { topic, next: AtomicU64::new(0) }, GFP_KERNEL)?)
}

/// Gives one record, padded with zeros or cut to the reader's room.
unsafe extern "C" fn receive(
    raw: *mut sys::socket,
    message: *mut sys::msghdr,
    room: usize,
    _: i32,
) -> i32 {
    from_result(|| {
        // SAFETY: Linux passes one of our sockets, which has adopted a `Cursor`.
        let cursor = unsafe { &*(Socket::from_raw(raw).data().ok_or(EINVAL)? as *const Cursor) };
        let record = Pages::new(MAX_RECORD)?;
        let args = [cursor.topic as u64, cursor.next.load(Relaxed), record.address(), 0];
        // SAFETY: the pages have room for any record.
        match unsafe { ring::hypercall(Hypercall::Status, args) } {
            Ok(number) => cursor.next.store(number + 1, Relaxed),
            Err(hypercall::Error::NotFound) => return Ok(0),
            Err(_) => return Err(EIO),
        }
        let size = room.min(MAX_RECORD) as i32;
        // SAFETY: Linux passes a valid message, and the pages hold `size` bytes.
        to_result(unsafe { sys::helper_memcpy_to_msg(message, record.as_ptr().cast(), size) })?;
        Ok(size)
    })
}

unsafe extern "C" fn release(raw: *mut sys::socket) -> i32 {
    // SAFETY: Linux is releasing one of our sockets, which has adopted a `Cursor`.
    unsafe { Socket::from_raw(raw).finish_adopted::<Cursor>() };
    0
}
