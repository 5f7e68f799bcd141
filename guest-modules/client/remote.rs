//! The descriptor that stands for a remote socket: it can be polled, and it carries ring entries.
//!
//! Numbers are reused, and a descriptor can outlive its remote socket in an untrusted process. So
//! one socket at most is alive for each number, and it takes the hypervisor's consent to become it.

use crate::common::abi::ring::{Entry, IOCTL_CALL, MAX_SOCKETS, Op};
use crate::common::lock::IrqLock;
use crate::common::registered::Registered;
use crate::common::{ring, sys};
use crate::family::{NO_OPERATIONS, Socket};
use crate::{calls, interface};
use core::mem::{size_of, transmute};
use kernel::error::from_result;
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

const DEAD: u32 = sys::POLLHUP | sys::POLLERR;

/// A socket leaves this table before it is freed.
static ALIVE: IrqLock<[Option<Socket>; MAX_SOCKETS as usize]> =
    IrqLock::new([None; MAX_SOCKETS as usize]);

static OPERATIONS: Registered<sys::proto_ops> = Registered::new(sys::proto_ops {
    release: Some(release),
    poll: Some(poll),
    ioctl: Some(ioctl),
    ..NO_OPERATIONS
});

pub(crate) fn create(socket: Socket, number: usize) -> Result {
    if number >= MAX_SOCKETS as usize {
        return Err(EINVAL);
    }
    socket.init(&OPERATIONS, number)
}

/// Wakes those who poll a remote socket.
pub(crate) fn wake(number: u32) {
    let ready = ring::readiness(number);
    ALIVE.with(|alive| {
        if let Some(&Some(socket)) = alive.get(number as usize) {
            notify(socket, ready.into());
        }
    });
}

fn notify(socket: Socket, ready: u32) {
    // SAFETY: the socket is valid, and both calls may be made in an interrupt.
    unsafe {
        let queue = &raw mut (*socket.as_ptr()).wq;
        sys::__wake_up(&raw mut (*queue).wait, sys::TASK_INTERRUPTIBLE, 0, ready as usize as _);
        sys::kill_fasync(&raw mut (*queue).fasync_list, sys::SIGIO as i32, sys::POLL_IN as i32);
    }
}

/// A socket's number, unless it is dead.
fn live_number(socket: Socket) -> Option<u32> {
    let number = socket.data()?;
    ALIVE.with(|alive| alive[number] == Some(socket)).then_some(number as u32)
}

/// The number of the live remote socket behind a descriptor.
fn look_up(descriptor: i32) -> Option<u32> {
    // SAFETY: the lookup holds the socket's file until `fput`, and `ops` shows whose it is.
    unsafe {
        let raw = sys::sockfd_lookup(descriptor, &mut 0);
        if raw.is_null() {
            return None;
        }
        let is_remote = (*raw).ops == OPERATIONS.get();
        let number = is_remote.then(|| live_number(Socket::from_raw(raw))).flatten();
        sys::fput((*raw).file);
        number
    }
}

fn read_entry(address: usize, socket: u32) -> Result<Entry> {
    let mut bytes = [0; size_of::<Entry>()];
    UserSlice::new(address, bytes.len()).reader().read_slice(&mut bytes)?;
    // SAFETY: every bit pattern is an `Entry`.
    Ok(Entry { socket, ..unsafe { transmute::<[u8; size_of::<Entry>()], Entry>(bytes) } })
}

fn open(socket: Socket, argument: usize) -> Result<i64> {
    let number = socket.data().ok_or(EBADF)?;
    let mut words = UserSlice::new(argument, size_of::<[u64; 2]>()).reader();
    let (descriptor, address) = (words.read::<i64>()? as i32, words.read::<usize>()?);
    let target = if descriptor < 0 { number as u32 } else { look_up(descriptor).ok_or(EBADF)? };
    let entry = read_entry(address, target)?;
    // The hypervisor's consent counts only if the entry names this socket.
    if descriptor >= 0 && (entry.op != Op::Accept as u16 || entry.args[0] != number as i32) {
        return Err(EINVAL);
    }
    let result = calls::call(entry)?;
    if result >= 0 {
        ALIVE.with(|alive| alive[number].replace(socket).map(|older| notify(older, DEAD)));
    }
    Ok(result)
}

unsafe extern "C" fn ioctl(raw: *mut sys::socket, command: u32, argument: usize) -> i32 {
    // SAFETY: Linux passes one of our sockets, and `release` takes it out of `ALIVE`.
    let socket = unsafe { Socket::from_raw(raw) };
    from_result(|| {
        let result = match command {
            IOCTL_CALL => calls::call(read_entry(argument, live_number(socket).ok_or(EBADF)?)?)?,
            interface::IOCTL_OPEN => open(socket, argument)?,
            _ => return Err(ENOTTY),
        };
        i32::try_from(result).map_err(|_| ERANGE)
    })
}

unsafe extern "C" fn poll(
    file: *mut sys::file,
    raw: *mut sys::socket,
    table: *mut sys::poll_table,
) -> u32 {
    // SAFETY: Linux passes one of our sockets, with its file.
    let socket = unsafe {
        sys::helper_sock_poll_wait(file, raw, table);
        Socket::from_raw(raw)
    };
    live_number(socket).map_or(DEAD, |number| ring::readiness(number).into())
}

/// The hypervisor counts descriptors itself, so it is not told.
unsafe extern "C" fn release(raw: *mut sys::socket) -> i32 {
    // SAFETY: Linux passes one of our sockets.
    let socket = unsafe { Socket::from_raw(raw) };
    if let Some(number) = socket.data() {
        ALIVE.with(|alive| alive[number].take_if(|live| *live == socket));
    }
    // SAFETY: Linux is releasing the socket.
    unsafe { socket.finish() };
    0
}
