//! Walks the control messages of `sendmsg` and `recvmsg`.

use crate::prelude::*;
use zerocopy::FromBytes;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    length: u64,
    level: u32,
    kind: u32,
}

pub struct Control<'a> {
    pub level: u32,
    pub kind: u32,
    pub data: &'a [u8],
    /// Where `data` is among all the bytes.
    pub offset: usize,
}

/// The messages in `bytes`, as Linux finds them. A malformed one is an error and the last.
pub fn walk(mut bytes: &[u8]) -> impl Iterator<Item = Result<Control<'_>>> {
    let total = bytes.len();
    core::iter::from_fn(move || {
        let rest = core::mem::take(&mut bytes);
        let (Header { length, level, kind }, _) = Header::read_from_prefix(rest).ok()?;
        let Some(data) = rest.get(size_of::<Header>()..to_usize(length)) else {
            return Some(Err(EINVAL));
        };
        bytes = after(rest, to_usize(length).next_multiple_of(8));
        Some(Ok(Control { level, kind, data, offset: total - rest.len() + size_of::<Header>() }))
    })
}
