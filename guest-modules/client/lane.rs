//! A lane, as a socket that can be mapped. Its thread ends with the last descriptor or mapping,
//! so however a twin dies, the hypervisor hears of it.

use crate::common::abi::hypercall::{self, Hypercall};
use crate::common::abi::lane::{Header, SIZE};
use crate::common::pages::Pages;
use crate::common::registered::Registered;
use crate::common::{ring, sys};
use crate::family::{self, NO_OPERATIONS, Socket};
use core::mem::size_of;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::uaccess::UserSlice;

static OPERATIONS: Registered<sys::proto_ops> =
    Registered::new(sys::proto_ops { release: Some(release), mmap: Some(mmap), ..NO_OPERATIONS });

struct Lane {
    pages: Pages,
    thread: u64,
}

impl Lane {
    fn attach(thread: u64) -> Result<Self> {
        let pages = Pages::new(SIZE)?;
        // SAFETY: the pages are kept until the thread has ended.
        let thread =
            unsafe { ring::hypercall(Hypercall::ThreadAttach, [thread, pages.address(), 0, 0]) };
        let thread = thread.map_err(|error| match error {
            hypercall::Error::Exhausted => EAGAIN,
            hypercall::Error::NotFound => ESRCH,
            _ => EINVAL,
        })?;
        // SAFETY: a lane starts with a `Header`, and nobody has mapped it yet.
        unsafe { (*pages.as_ptr().cast::<Header>()).thread = thread };
        Ok(Self { pages, thread })
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        // SAFETY: the call names no memory. It fails only if the thread is gone already.
        let _ = unsafe { ring::hypercall(Hypercall::ThreadEnd, [self.thread, 0, 0, 0]) };
    }
}

/// Makes `socket` the lane of the thread whose handle is at the user address `handle`.
pub(crate) fn create(socket: Socket, handle: usize) -> Result {
    let thread = UserSlice::new(handle, size_of::<u64>()).reader().read()?;
    socket.adopt(&OPERATIONS, KBox::new(Lane::attach(thread)?, GFP_KERNEL)?)
}

/// Maps a new lane over the handle at `address`.
pub(crate) fn map(address: usize) -> Result {
    let protection = sys::PROT_READ | sys::PROT_WRITE;
    family::map_socket(address, SIZE, protection, |socket| create(socket, address))
}

unsafe extern "C" fn mmap(
    _: *mut sys::file,
    raw: *mut sys::socket,
    area: *mut sys::vm_area_struct,
) -> i32 {
    // SAFETY: Linux passes one of our sockets, whose data is a `Lane`, and an area being set up.
    // `vm_map_pages` checks the area's size and offset against the pages.
    unsafe {
        let Some(lane) = Socket::from_raw(raw).data() else { return EBADF.to_errno() };
        let start = (*(lane as *const Lane)).pages.as_ptr();
        let mut pages: [_; SIZE / PAGE_SIZE] = core::array::from_fn(|page| {
            sys::helper_virt_to_page(start.add(page * PAGE_SIZE).cast())
        });
        let flags = sys::VM_DONTCOPY | sys::VM_DONTDUMP | sys::VM_DONTEXPAND;
        sys::helper_vm_flags_set(area, flags as usize);
        sys::vm_map_pages(area, pages.as_mut_ptr(), pages.len())
    }
}

unsafe extern "C" fn release(raw: *mut sys::socket) -> i32 {
    // SAFETY: Linux is releasing one of our sockets, whose data is a boxed `Lane`.
    unsafe { Socket::from_raw(raw).finish_adopted::<Lane>() };
    0
}
