//! A socket of Linux's that behaves as a user's non-blocking one. For the server's thread only.

use crate::common::{count, errno, sys};
use crate::departing::Departing;
use crate::scratch::Scratch;
use core::mem::{size_of, zeroed};
use core::ptr;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

const NONBLOCK: i32 = sys::O_NONBLOCK as i32;
const NEVER_WAIT: u32 = sys::MSG_DONTWAIT | sys::MSG_NOSIGNAL;
/// Flags that `sendmsg` hides from users, and those that would keep hold of our buffer.
const UNSAFE_SEND_FLAGS: u32 = sys::MSG_INTERNAL_SENDMSG_FLAGS | sys::MSG_ZEROCOPY;

/// What `getname` is asked for.
#[derive(Clone, Copy)]
enum End {
    Local = 0,
    Peer = 1,
    /// The peer, even if it has reset the connection since.
    Accepted = 2,
}

/// A `sockaddr` of any family.
#[repr(C, align(8))]
pub(crate) struct Address {
    storage: [u8; size_of::<sys::__kernel_sockaddr_storage>()],
    length: usize,
}

impl Address {
    const EMPTY: Self =
        Self { storage: [0; size_of::<sys::__kernel_sockaddr_storage>()], length: 0 };

    fn new(bytes: &[u8]) -> Result<Self> {
        let mut address = Self { length: bytes.len(), ..Self::EMPTY };
        address.storage.get_mut(..bytes.len()).ok_or(EINVAL)?.copy_from_slice(bytes);
        Ok(address)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.storage[..self.length]
    }

    fn as_ptr(&mut self) -> *mut sys::sockaddr {
        self.storage.as_mut_ptr().cast()
    }
}

/// What `recvmsg` reports.
pub(crate) struct Message {
    /// The result of the call. With `MSG_TRUNC` it can be more than `copied`.
    pub(crate) length: usize,
    pub(crate) copied: usize,
    pub(crate) sender: Address,
    pub(crate) control_length: usize,
    pub(crate) flags: u32,
}

/// Lets the server's group, root's, open ICMP echo sockets. By default no group may.
pub(crate) fn allow_echo() {
    // SAFETY: the namespace is static, and any lower bound makes a valid range.
    unsafe { (&raw mut sys::init_net.ipv4.ping_group_range.range[0].val).write_volatile(0) };
}

/// Owned through its file, which netlink's permission checks need.
pub(crate) struct Socket(*mut sys::socket);

impl Socket {
    pub(crate) fn new(family: i32, kind: i32, protocol: i32) -> Result<Self> {
        let kind = kind & !(NONBLOCK | sys::O_CLOEXEC as i32);
        let mut raw = ptr::null_mut();
        // SAFETY: on success `raw` is a new socket.
        unsafe {
            to_result(sys::sock_create(family, kind, protocol, &mut raw))?;
            Self::adopt(raw)
        }
    }

    /// # Safety
    ///
    /// `raw` must be a socket with no file, which the caller gives up.
    unsafe fn adopt(raw: *mut sys::socket) -> Result<Self> {
        // SAFETY: the file takes over the socket; a failure releases it.
        from_err_ptr(unsafe { sys::sock_alloc_file(raw, NONBLOCK, ptr::null()) })?;
        Ok(Self(raw))
    }

    fn operations(&self) -> &sys::proto_ops {
        // SAFETY: an open socket has operations.
        unsafe { &*(*self.0).ops }
    }

    pub(crate) fn wait_queue(&self) -> *mut sys::wait_queue_head {
        // SAFETY: the socket is open.
        unsafe { &raw mut (*self.0).wq.wait }
    }

    /// The `POLL*` bits. If they lack `POLLOUT`, there will be a wake-up once there is room.
    pub(crate) fn poll(&self) -> u16 {
        let Some(poll) = self.operations().poll else { return 0 };
        // SAFETY: the socket is open, and without a table nothing waits.
        unsafe { poll((*self.0).file, self.0, ptr::null_mut()) as u16 }
    }

    pub(crate) fn connect(&self, address: &[u8]) -> Result {
        let (length, mut address) = (address.len() as i32, Address::new(address)?);
        // SAFETY: the socket is open, and the address has that length.
        to_result(unsafe { sys::kernel_connect(self.0, address.as_ptr(), length, NONBLOCK) })
    }

    pub(crate) fn bind(&self, address: &[u8]) -> Result {
        let (length, mut address) = (address.len() as i32, Address::new(address)?);
        // SAFETY: the socket is open, and the address has that length.
        to_result(unsafe { sys::kernel_bind(self.0, address.as_ptr(), length) })
    }

    pub(crate) fn listen(&self, backlog: i32) -> Result {
        // SAFETY: the socket is open, and the namespace is static.
        to_result(unsafe {
            let limit = (&raw const sys::init_net.core.sysctl_somaxconn).read_volatile();
            sys::kernel_listen(self.0, (backlog as u32).min(limit as u32) as i32)
        })
    }

    /// The next connection, and its peer.
    pub(crate) fn accept(&self) -> Result<(Self, Address)> {
        let mut raw = ptr::null_mut();
        // SAFETY: the socket is open, and on success `raw` is a new one.
        let socket = unsafe {
            to_result(sys::kernel_accept(self.0, &mut raw, NONBLOCK))?;
            Self::adopt(raw)?
        };
        let peer = socket.address(End::Accepted).map_err(|_| errno(sys::ECONNABORTED))?;
        Ok((socket, peer))
    }

    pub(crate) fn shut_down(&self, how: u32) -> Result {
        // SAFETY: the socket is open, and the protocol checks `how`.
        to_result(unsafe { sys::kernel_sock_shutdown(self.0, how) })
    }

    pub(crate) fn name(&self, peer: bool) -> Result<Address> {
        self.address(if peer { End::Peer } else { End::Local })
    }

    fn address(&self, end: End) -> Result<Address> {
        let getname = self.operations().getname.ok_or(EINVAL)?;
        let mut address = Address::EMPTY;
        // SAFETY: the socket is open, and there is room for any address.
        address.length = count(unsafe { getname(self.0, address.as_ptr(), end as i32) })?;
        Ok(address)
    }

    pub(crate) fn set_option(
        &self,
        level: i32,
        name: i32,
        value: &[u8],
        scratch: &Scratch,
    ) -> Result {
        let (length, value) = (value.len() as i32, user_pointer(scratch.put_value(value)?));
        // SAFETY: the socket is open, and Linux checks user pointers.
        to_result(unsafe { sys::do_sock_setsockopt(self.0, false, level, name, value, length) })
    }

    /// Reads an option into `room`, and returns its length.
    pub(crate) fn option(
        &self,
        level: i32,
        name: i32,
        room: &mut [u8],
        scratch: &Scratch,
    ) -> Result<usize> {
        // An option need not fill all that it claims, and what is there was another program's.
        room.fill(0);
        let value = user_pointer(scratch.put_value(room)?);
        let length = user_pointer(scratch.put_int(room.len() as i32)?);
        // SAFETY: the socket is open, and Linux checks user pointers.
        to_result(unsafe { sys::do_sock_getsockopt(self.0, false, level, name, value, length) })?;
        scratch.value(room)?;
        Ok(scratch.int()? as usize)
    }

    /// Makes an `ioctl` that reads an `int`.
    pub(crate) fn query(&self, command: u32, scratch: &Scratch) -> Result<usize> {
        let known = [sys::FIONREAD, sys::SIOCOUTQ, sys::SIOCOUTQNSD, sys::SIOCATMARK];
        let ioctl = self.operations().ioctl.filter(|_| known.contains(&command)).ok_or(ENOTTY)?;
        // SAFETY: the socket is open, and Linux checks user pointers.
        to_result(unsafe { ioctl(self.0, command, scratch.put_int(0)?) })
            .map_err(|error| if error == ENOIOCTLCMD { ENOTTY } else { error })?;
        Ok(scratch.int()? as usize)
    }

    /// Makes an `ioctl` whose argument is `value`, in and out.
    pub(crate) fn control(&self, command: u32, value: &mut [u8], scratch: &Scratch) -> Result {
        let address = scratch.put_value(value)?;
        // SAFETY: the socket's file is open, and Linux checks user pointers.
        to_result(unsafe { sys::vfs_ioctl((*self.0).file, command, address) as i32 })?;
        scratch.value(value)
    }

    /// Keeps `SO_LINGER` from making the release wait. A time of zero, which resets, stays.
    pub(crate) fn stop_lingering(&self, scratch: &Scratch) {
        // SAFETY: an open socket has an `sk`, and only this thread changes its options.
        if unsafe { (*(*self.0).sk).sk_lingertime } != 0 {
            let (level, name) = (sys::SOL_SOCKET as i32, sys::SO_LINGER as i32);
            let _ = self.set_option(level, name, &[0; size_of::<sys::linger>()], scratch);
        }
    }

    /// `address` and `control` may be empty.
    pub(crate) fn send(
        &self,
        payload: &[u8],
        address: &[u8],
        control: &[u8],
        flags: u32,
    ) -> Result<usize> {
        // SAFETY: the part is a slice.
        unsafe { self.send_parts(&mut [Self::part(payload)], address, control, flags) }
    }

    pub(crate) fn part(bytes: &[u8]) -> sys::kvec {
        sys::kvec { iov_base: bytes.as_ptr() as _, iov_len: bytes.len() }
    }

    /// As [`Self::send`], for a payload in parts.
    ///
    /// # Safety
    ///
    /// The parts must be readable.
    pub(crate) unsafe fn send_parts(
        &self,
        parts: &mut [sys::kvec],
        address: &[u8],
        control: &[u8],
        flags: u32,
    ) -> Result<usize> {
        let mut address = Address::new(address)?;
        let mut message = header(control.as_ptr().cast_mut(), control.len());
        if address.length != 0 {
            message.msg_name = address.as_ptr().cast();
            message.msg_namelen = address.length as i32;
        }
        message.msg_flags = (flags & !UNSAFE_SEND_FLAGS) | NEVER_WAIT;
        let length = parts.iter().map(|part| part.iov_len).sum();
        // SAFETY: the socket is open, and the buffers are only read, during the call.
        count(unsafe {
            sys::kernel_sendmsg(self.0, &mut message, parts.as_mut_ptr(), parts.len(), length)
        })
    }

    pub(crate) fn receive(
        &self,
        room: &mut [u8],
        control: &mut [u8],
        flags: u32,
    ) -> Result<Message> {
        let mut sender = Address::EMPTY;
        let mut message = header(control.as_mut_ptr(), control.len());
        message.msg_name = sender.as_ptr().cast();
        let mut vector = sys::kvec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
        let flags = (flags | NEVER_WAIT) as i32;
        // SAFETY: the socket is open, and the buffers have the sizes given.
        let (length, unused) = unsafe {
            let result =
                sys::kernel_recvmsg(self.0, &mut message, &mut vector, 1, room.len(), flags);
            (count(result)?, sys::helper_msg_data_left(&mut message))
        };
        sender.length = message.msg_namelen as usize;
        let control_length = control.len() - message.msg_controllen;
        let (copied, flags) = (room.len() - unused, message.msg_flags);
        Ok(Message { length, copied, sender, control_length, flags })
    }

    /// Sends on a stream. `more` holds back a last, short segment.
    pub(crate) fn write(&self, bytes: &[u8], more: bool) -> Result<usize> {
        self.send(bytes, &[], &[], if more { sys::MSG_MORE } else { 0 })
    }

    /// As [`Self::write`], for what follows the first `sent` bytes, without a copy.
    pub(crate) fn splice(&self, bytes: &Departing, sent: usize, more: bool) -> Result<usize> {
        const SOURCE: u32 = 1;
        let (mut message, chunks) = (header(ptr::null_mut(), 0), bytes.chunks());
        message.msg_flags =
            sys::MSG_SPLICE_PAGES | NEVER_WAIT | if more { sys::MSG_MORE } else { 0 };
        // SAFETY: the socket is open. Linux takes references to the pages, which never change.
        count(unsafe {
            let rest = &raw mut message.msg_iter;
            sys::iov_iter_bvec(rest, SOURCE, chunks.as_ptr().cast(), chunks.len(), bytes.length());
            sys::iov_iter_advance(rest, sent);
            sys::sock_sendmsg(self.0, &mut message)
        })
    }

    /// Sets `SO_RCVLOWAT` of a TCP socket, and returns what it was.
    pub(crate) fn replace_low_water(&self, mark: i32) -> i32 {
        // SAFETY: the socket is open, and locked as the operation requires.
        unsafe {
            let sk = (*self.0).sk;
            sys::lock_sock_nested(sk, 0);
            let old = (*sk).sk_rcvlowat;
            self.operations().set_rcvlowat.map(|set| set(sk, mark));
            sys::release_sock(sk);
            old
        }
    }

    /// Offers the bytes that a TCP socket has queued to `actor`, and returns how many it took.
    ///
    /// # Safety
    ///
    /// `actor` must cope with `descriptor`.
    pub(crate) unsafe fn read_packets(
        &self,
        descriptor: &mut sys::read_descriptor_t,
        actor: sys::sk_read_actor_t,
    ) -> Result<usize> {
        let read = self.operations().read_sock.ok_or(EINVAL)?;
        // SAFETY: the socket is open, and locked as the operation requires.
        unsafe {
            sys::lock_sock_nested((*self.0).sk, 0);
            let result = read((*self.0).sk, descriptor, actor);
            sys::release_sock((*self.0).sk);
            count(result)
        }
    }

    /// About how many bytes a TCP socket has queued.
    pub(crate) fn unread(&self) -> usize {
        // SAFETY: the socket is open, and the operation needs no lock.
        self.operations().peek_len.map_or(0, |peek| unsafe { peek(self.0) }.max(0) as usize)
    }

    /// Receives from a stream.
    pub(crate) fn read(&self, room: &mut [u8]) -> Result<usize> {
        self.receive(room, &mut [], 0).map(|message| message.copied)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: the file is ours. A kernel thread's plain `fput` would close it some time later.
        unsafe { sys::__fput_sync((*self.0).file) };
    }
}

fn user_pointer(address: usize) -> sys::sockptr_t {
    // SAFETY: it only wraps the address.
    unsafe { sys::helper_user_sockptr(address) }
}

/// A message header with control messages in kernel memory.
fn header(control: *mut u8, length: usize) -> sys::msghdr {
    // SAFETY: zeros are an empty header.
    let mut message: sys::msghdr = unsafe { zeroed() };
    if length != 0 {
        message.__bindgen_anon_1.msg_control = control.cast();
        message.msg_controllen = length;
    }
    message
}
