//! Pages that no VM and no device can reach.
//!
//! This relies on the hypervisor's allocator: pages come from the trusted pool, are cleared when
//! freed, and are refused while the heap is short.

use crate::cast::to_usize;
use crate::errno::{ENOMEM, Result};
use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub const PAGE_SIZE: usize = 4096;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(4096))]
pub struct Page(pub [u8; PAGE_SIZE]);

pub type Frame = Box<Page>;

/// A page of zeros.
pub fn allocate() -> Result<Frame> {
    Page::new_box_zeroed().or(Err(ENOMEM)).inspect_err(|_| HAS_RUN_OUT.store(true, Relaxed))
}

/// Whether a page has ever been refused.
pub static HAS_RUN_OUT: AtomicBool = AtomicBool::new(false);

/// Whether the heap may grow. Small allocations cannot report failure, so whatever lets a guest
/// add to the heap asks this first.
pub fn require_room() -> Result<()> {
    allocate().map(core::hint::black_box).map(drop)
}

/// The part of a range that lies in one page.
pub struct Piece {
    /// Where the page starts.
    pub page: u64,
    /// The bytes within the page.
    pub within: Range<usize>,
    /// How many bytes of the range come before it.
    pub before: usize,
}

/// Cuts a range at page boundaries.
pub fn pieces(start: u64, length: usize) -> impl Iterator<Item = Piece> {
    let mut before = 0;
    core::iter::from_fn(move || {
        let address = start.wrapping_add(before as u64);
        let first = to_usize(address) % PAGE_SIZE;
        let size = (PAGE_SIZE - first).min(length - before);
        let piece = Piece { page: address - first as u64, within: first..first + size, before };
        before += size;
        (size > 0).then_some(piece)
    })
}

/// Copies as many bytes as both slices have.
pub fn copy(into: &mut [u8], from: &[u8]) {
    let length = into.len().min(from.len());
    if let (Some(into), Some(from)) = (into.get_mut(..length), from.get(..length)) {
        into.copy_from_slice(from);
    }
}

/// The bytes from `offset` on; none if there are fewer.
pub fn after(bytes: &[u8], offset: usize) -> &[u8] {
    bytes.get(offset..).unwrap_or_default()
}

/// As [`after`], to write to.
pub fn after_mut(bytes: &mut [u8], offset: usize) -> &mut [u8] {
    bytes.get_mut(offset..).unwrap_or_default()
}

/// The first `length` bytes, or all if there are fewer.
pub fn first(bytes: &[u8], length: usize) -> &[u8] {
    bytes.get(..length).unwrap_or(bytes)
}
