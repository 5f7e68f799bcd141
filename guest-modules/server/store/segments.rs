//! Sends a run of like datagrams in one call, with `UDP_SEGMENT`. Linux cuts them apart again just
//! before the driver, or leaves that to the NIC, so the network sees no difference.

use super::Store;
use crate::common::abi::ring::{Entry, Envelope, Op};
use crate::common::sys;
use crate::requests;
use crate::socket::Socket;
use core::mem::size_of;
use kernel::prelude::*;

pub(crate) const SOL_UDP: u32 = 17;
const UDP_SEGMENT: u32 = 103;
/// Well within Linux's limit of 64, and few enough for the stack.
const MOST_SEGMENTS: usize = 32;
/// What one IP packet holds, with room for any headers.
const MOST_BYTES: usize = 65_000;
const ENVELOPE: usize = size_of::<Envelope>();

/// A `cmsghdr` with the size of a segment.
#[repr(C)]
struct SegmentSize {
    length: usize,
    level: u32,
    kind: u32,
    size: u64,
}

impl Store {
    /// Sends the first few of `queued`, and returns how many. `None` unless at least two are `Send`s
    /// that differ in their payload's bytes alone.
    pub(crate) fn send_segments(
        &self,
        socket: &Socket,
        queued: impl Iterator<Item = Entry> + Clone,
    ) -> Option<Result<usize>> {
        let input = |it: Entry| self.kept.get(it.tag).filter(|_| it.op == Op::Send as u16);
        let first = input(queued.clone().next()?)?;
        let (envelope, payload) = requests::open_envelope(first).ok()?;
        let most = MOST_BYTES.checked_div(payload.len())?.min(MOST_SEGMENTS);
        let is_like = |it: &&[u8]| it.len() == first.len() && it[..ENVELOPE] == first[..ENVELOPE];
        let inputs = queued.map_while(input).take_while(is_like);

        let mut parts = [sys::kvec { iov_base: core::ptr::null_mut(), iov_len: 0 }; MOST_SEGMENTS];
        let mut count = 0;
        for (part, input) in parts.iter_mut().zip(inputs).take(most) {
            *part = Socket::part(&input[ENVELOPE..]);
            count += 1;
        }
        let address = envelope.address.get(..envelope.address_length as usize)?;
        let (length, size) = (size_of::<SegmentSize>() - 6, payload.len() as u64);
        let control = SegmentSize { length, level: SOL_UDP, kind: UDP_SEGMENT, size };
        (count > 1 && envelope.control_length == 0).then(|| {
            // SAFETY: the structure has no padding, and the parts are those of kept inputs.
            unsafe {
                let control = &*(&raw const control).cast::<[u8; size_of::<SegmentSize>()]>();
                socket.send_parts(&mut parts[..count], address, control, 0).map(|_| count)
            }
        })
    }
}
