//! Bytes of a stream that stay in Linux's packets, so that the hypervisor's copy is the only one.

use crate::common::abi::hypercall::{MAX_PIECES, Piece};
use crate::common::pages::Pages;
use crate::common::sys;
use crate::socket::Socket;
use core::mem::{size_of, zeroed};
use kernel::bindings::GFP_ATOMIC;
use kernel::prelude::*;

pub(crate) struct Arrived {
    /// `MAX_PIECES` of [`Piece`].
    list: Pages,
    pieces: usize,
    /// Clones, which keep the pieces from being freed. There is room for one for each piece.
    packets: KVec<*mut sys::sk_buff>,
}

impl Arrived {
    pub(crate) fn new() -> Result<Self> {
        let packets = KVec::with_capacity(MAX_PIECES, GFP_KERNEL)?;
        Ok(Self { list: Pages::new(MAX_PIECES * size_of::<Piece>())?, pieces: 0, packets })
    }

    /// Takes up to `most` bytes from a TCP socket and returns how many. Anything but plain bytes,
    /// such as the end or an error, counts as none.
    pub(crate) fn take(&mut self, socket: &Socket, most: usize) -> usize {
        // SAFETY: zeros are a valid descriptor, and `self` outlives the call that uses it.
        unsafe {
            let mut descriptor: sys::read_descriptor_t = zeroed();
            (descriptor.count, descriptor.arg.data) = (most, core::ptr::from_mut(self).cast());
            socket.read_packets(&mut descriptor, Some(on_packet)).unwrap_or(0)
        }
    }

    /// The number of pieces, and the guest-physical address of their list.
    pub(crate) fn list(&self) -> [u64; 2] {
        [self.pieces as u64, self.list.address()]
    }

    pub(crate) fn release(&mut self) {
        for packet in self.packets.iter() {
            // SAFETY: the clone is ours.
            unsafe { sys::__kfree_skb(*packet) };
        }
        // SAFETY: pointers need no dropping.
        unsafe { self.packets.set_len(0) };
        self.pieces = 0;
    }

    /// Lists `length` bytes of a packet as far as there is room, and returns how many.
    ///
    /// # Safety
    ///
    /// The packet must be valid, and hold these bytes.
    unsafe fn add(&mut self, packet: *mut sys::sk_buff, offset: u32, length: u32) -> u32 {
        if length == 0 || self.pieces == MAX_PIECES {
            return 0;
        }
        let mut done = 0;
        // SAFETY: the walk stays within the clone, and each piece within the list.
        unsafe {
            let clone = sys::skb_clone(packet, GFP_ATOMIC);
            if clone.is_null()
                || self.packets.push(clone, kernel::alloc::flags::GFP_ATOMIC).is_err()
            {
                return 0;
            }
            let (mut walk, mut data) = (zeroed(), core::ptr::null());
            sys::skb_prepare_seq_read(clone, offset, offset + length, &mut walk);
            while done < length && self.pieces < MAX_PIECES {
                let size = sys::skb_seq_read(done, &mut data, &mut walk).min(length - done);
                if size == 0 {
                    break;
                }
                let address = sys::helper_virt_to_phys(data.cast_mut().cast());
                let piece = Piece { address, length: size.into() };
                self.list.as_ptr().cast::<Piece>().add(self.pieces).write(piece);
                (self.pieces, done) = (self.pieces + 1, done + size);
            }
            sys::skb_abort_seq_read(&mut walk);
        }
        done
    }
}

unsafe extern "C" fn on_packet(
    descriptor: *mut sys::read_descriptor_t,
    packet: *mut sys::sk_buff,
    offset: u32,
    length: usize,
) -> i32 {
    // SAFETY: Linux passes the descriptor that `take` made, and bytes of a queued packet.
    unsafe {
        let (arrived, wanted) = ((*descriptor).arg.data.cast::<Arrived>(), (*descriptor).count);
        let taken = (*arrived).add(packet, offset, length.min(wanted) as u32);
        (*descriptor).count -= taken as usize;
        taken as i32
    }
}
