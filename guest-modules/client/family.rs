//! Postern's protocol family, and what its kinds of socket have in common.

use crate::common::abi::ring::FAMILY;
use crate::common::registered::Registered;
use crate::common::{abi, errno, sys};
use crate::{exec, interface, lane, remote, status};
use core::mem::{size_of, zeroed};
use kernel::error::{from_err_ptr, from_result, to_result};
use kernel::prelude::*;

/// Operations that all fail. Each kind of socket replaces a few.
pub(crate) const NO_OPERATIONS: sys::proto_ops = sys::proto_ops {
    family: FAMILY as i32,
    bind: Some(sys::sock_no_bind),
    connect: Some(sys::sock_no_connect),
    socketpair: Some(sys::sock_no_socketpair),
    accept: Some(sys::sock_no_accept),
    getname: Some(sys::sock_no_getname),
    ioctl: Some(sys::sock_no_ioctl),
    listen: Some(sys::sock_no_listen),
    shutdown: Some(sys::sock_no_shutdown),
    sendmsg: Some(sys::sock_no_sendmsg),
    recvmsg: Some(sys::sock_no_recvmsg),
    mmap: Some(sys::sock_no_mmap),
    // SAFETY: the other fields are pointers that may be null.
    ..unsafe { zeroed() }
};

static PROTOCOL: Registered<sys::proto> = Registered::new(sys::proto {
    name: *b"POSTERN\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
    obj_size: size_of::<Sock>() as u32,
    // SAFETY: the other fields are optional.
    ..unsafe { zeroed() }
});

static PROTOCOL_FAMILY: Registered<sys::net_proto_family> =
    Registered::new(sys::net_proto_family {
        family: FAMILY as i32,
        create: Some(create),
        owner: core::ptr::null_mut(),
    });

#[repr(C)]
struct Sock {
    sk: sys::sock,
    /// Its meaning depends on the kind of socket.
    data: usize,
}

pub(crate) fn register() -> Result {
    // SAFETY: both structures are static, and registered once.
    unsafe {
        to_result(sys::proto_register(PROTOCOL.get(), 0))?;
        to_result(sys::sock_register(PROTOCOL_FAMILY.get())).inspect_err(|_| {
            pr_err!("protocol family {} is taken\n", FAMILY);
            sys::proto_unregister(PROTOCOL.get());
        })
    }
}

/// A socket of the family, for the length of a call from Linux.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Socket(*mut sys::socket);

// SAFETY: a socket is tied to no thread.
unsafe impl Send for Socket {}

impl Socket {
    /// # Safety
    ///
    /// `socket` must be new or of this family, and outlive every use of the result.
    pub(crate) unsafe fn from_raw(socket: *mut sys::socket) -> Self {
        Self(socket)
    }

    pub(crate) fn as_ptr(self) -> *mut sys::socket {
        self.0
    }

    /// Completes a new socket. Linux's generic code expects each one to have a `struct sock`.
    pub(crate) fn init(
        self,
        operations: &'static Registered<sys::proto_ops>,
        data: usize,
    ) -> Result {
        let (family, flags) = (FAMILY.into(), kernel::bindings::GFP_KERNEL);
        // SAFETY: the socket is valid, and `PROTOCOL` makes the allocation a `Sock`.
        unsafe {
            let sk = sys::sk_alloc(&raw mut sys::init_net, family, flags, PROTOCOL.get(), 0);
            sk.cast::<Sock>().as_mut().ok_or(ENOMEM)?.data = data;
            sys::sock_init_data(self.0, sk);
            (*self.0).ops = operations.get();
            // Otherwise Linux itself would accept options at `SOL_SOCKET`.
            (*self.0).flags |= 1 << sys::SOCK_CUSTOM_SOCKOPT;
        }
        Ok(())
    }

    /// As `init`, with a box as the data.
    pub(crate) fn adopt<T>(
        self,
        operations: &'static Registered<sys::proto_ops>,
        data: KBox<T>,
    ) -> Result {
        let data = KBox::into_raw(data);
        // SAFETY: on failure the socket has not taken the box.
        self.init(operations, data as usize).inspect_err(|_| drop(unsafe { KBox::from_raw(data) }))
    }

    /// Undoes `adopt`.
    ///
    /// # Safety
    ///
    /// Linux must be releasing the socket, whose data, if any, must be a boxed `T`.
    pub(crate) unsafe fn finish_adopted<T>(self) {
        // SAFETY: as the caller promised.
        unsafe {
            drop(self.data().map(|data| KBox::from_raw(data as *mut T)));
            self.finish();
        }
    }

    /// What `init` was given. The socket that a failed `accept` releases has nothing.
    pub(crate) fn data(self) -> Option<usize> {
        // SAFETY: the socket is valid, and its `sk` is null or a `Sock`.
        unsafe {
            let sock = (*self.0).sk.cast::<Sock>();
            (!sock.is_null()).then(|| (*sock).data)
        }
    }

    /// Undoes `init`.
    ///
    /// # Safety
    ///
    /// Linux must be releasing the socket.
    pub(crate) unsafe fn finish(self) {
        // SAFETY: nobody else uses the socket, which holds a reference to its `sk`.
        unsafe {
            let sk = core::ptr::replace(&raw mut (*self.0).sk, core::ptr::null_mut());
            if !sk.is_null() {
                sys::helper_sock_orphan(sk);
                sys::helper_sock_put(sk);
            }
        }
    }
}

/// Maps a new socket, which `complete` sets up, at `address`. It takes no descriptor, which a
/// concurrent `fork` could inherit and a full table could refuse.
pub(crate) fn map_socket(
    address: usize,
    size: usize,
    protection: u32,
    complete: impl FnOnce(Socket) -> Result,
) -> Result {
    let flags = (sys::MAP_SHARED | sys::MAP_FIXED) as usize;
    let mut raw = core::ptr::null_mut();
    // SAFETY: the new socket is ours until `sock_alloc_file` takes it, even if that fails. The
    // mapping holds its own reference to the file.
    unsafe {
        to_result(sys::sock_create_lite(FAMILY.into(), interface::LANE.into(), 0, &mut raw))?;
        complete(Socket::from_raw(raw)).inspect_err(|_| sys::sock_release(raw))?;
        let file = from_err_ptr(sys::sock_alloc_file(raw, 0, core::ptr::null()))?;
        let mapped = sys::vm_mmap(file, address, size, protection as usize, flags, 0);
        sys::fput(file);
        from_err_ptr(mapped as *mut u8).map(drop)
    }
}

unsafe extern "C" fn create(_: *mut sys::net, raw: *mut sys::socket, argument: i32, _: i32) -> i32 {
    // SAFETY: Linux passes a new socket.
    let (socket, kind) = unsafe { (Socket::from_raw(raw), (*raw).type_ as u16) };
    from_result(|| {
        let argument = usize::try_from(argument).map_err(|_| EINVAL)?;
        match kind {
            interface::REMOTE => remote::create(socket, argument).map(|()| 0),
            interface::LANE => lane::create(socket, argument).map(|()| 0),
            interface::MAP_LANE => lane::map(argument).and(Err(errno(interface::DONE))),
            interface::TRIM_COMMAND_LINE => {
                exec::trim_command_line(argument).and(Err(errno(interface::DONE)))
            }
            abi::status::SOCKET_KIND => status::create(socket, argument).map(|()| 0),
            _ => Err(errno(sys::ESOCKTNOSUPPORT)),
        }
    })
}
