//! Stores: where the variable-length arguments and results of a trusted process wait.
//!
//! A store is a range of offsets. Only bytes that were written have pages behind them, so room
//! set aside for an idle socket costs nothing.

use crate::prelude::*;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use postern_abi::ring::{MAX_PAYLOAD, Span};
use postern_base::frame::{self, Frame, PAGE_SIZE, Piece};
use zerocopy::{FromBytes, IntoBytes};

/// The longest extent.
const MAX_EXTENT: usize = MAX_PAYLOAD as usize + ENVELOPE;
/// Extents start at multiples of this, so a wild offset is unlikely to name another one.
const STRIDE: u32 = 2 * MAX_PAYLOAD;
/// Above this many pages, each stream of the process buffers one request at a time.
const CROWDED_PAGES: usize = (16 << 20) / PAGE_SIZE;

#[derive(Default)]
pub struct Store {
    next_offset: AtomicU32,
    pages: AtomicUsize,
}

impl Store {
    /// Sets `length` bytes aside, with no pages yet.
    pub fn reserve(self: &Arc<Self>, length: usize) -> Result<Extent> {
        require(length <= MAX_EXTENT, EMSGSIZE)?;
        let span = Span { offset: 0, length: bounded(length) };
        Ok(Extent { store: self.clone(), span, frames: Vec::new() })
    }

    /// An extent of `length` zeros.
    pub fn allocate(self: &Arc<Self>, length: usize) -> Result<Extent> {
        let mut extent = self.reserve(length)?;
        extent.back(length).map(|()| extent)
    }

    /// An extent that holds `bytes`.
    pub fn keep(self: &Arc<Self>, bytes: &[u8]) -> Result<Extent> {
        let mut extent = self.allocate(bytes.len())?;
        extent.write(0, bytes);
        Ok(extent)
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.pages.load(Relaxed) > CROWDED_PAGES
    }
}

/// Bytes of a store that belong to one request.
pub struct Extent {
    store: Arc<Store>,
    span: Span,
    frames: Vec<Frame>,
}

impl Extent {
    pub fn length(&self) -> usize {
        self.span.length as usize
    }

    /// The extent without what follows its first `length` bytes.
    pub(crate) fn truncated(mut self, length: usize) -> Self {
        self.span.length = bounded(length.min(self.length()));
        self
    }

    pub(crate) fn span(&self) -> Span {
        self.span
    }

    /// Gives it its offset in the store.
    pub(crate) fn place(&mut self) {
        self.span.offset = self.store.next_offset.fetch_add(STRIDE, Relaxed);
    }

    pub(crate) fn pages(&self) -> usize {
        self.frames.len()
    }

    /// Where a range of the store lies in this extent, if it does so wholly.
    pub(crate) fn locate(&self, offset: u64, length: u64) -> Option<usize> {
        let start = offset.checked_sub(self.span.offset.into())?;
        (start.checked_add(length)? <= self.span.length.into()).then_some(to_usize(start))
    }

    /// Puts pages behind the first `length` bytes.
    pub(crate) fn back(&mut self, length: usize) -> Result<()> {
        while self.frames.len() * PAGE_SIZE < length.min(self.length()) {
            self.frames.push(frame::allocate().or(Err(ENOBUFS))?);
            self.store.pages.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// The backed bytes of a range, page by page, each with its offset in the range.
    pub fn parts(&self, start: usize, length: usize) -> impl Iterator<Item = (usize, &[u8])> {
        frame::pieces(start as u64, length).map_while(|Piece { page, within, before }| {
            Some((before, self.frames.get(to_usize(page) / PAGE_SIZE)?.0.get(within)?))
        })
    }

    /// As [`Self::parts`], to write to.
    pub fn parts_mut(
        &mut self,
        start: usize,
        length: usize,
    ) -> impl Iterator<Item = (usize, &mut [u8])> {
        let frames = self.frames.iter_mut().skip(start / PAGE_SIZE);
        frame::pieces(start as u64, length)
            .zip(frames)
            .map_while(|(piece, frame)| Some((piece.before, frame.0.get_mut(piece.within)?)))
    }

    pub fn write(&mut self, start: usize, from: &[u8]) {
        for (at, part) in self.parts_mut(start, from.len()) {
            frame::copy(part, frame::after(from, at));
        }
    }

    /// The value at `start`, with zeros for bytes that were never written.
    pub fn get<T: FromBytes + IntoBytes>(&self, start: usize) -> T {
        let mut value = T::new_zeroed();
        for (at, part) in self.parts(start, size_of::<T>()) {
            frame::copy(frame::after_mut(value.as_mut_bytes(), at), part);
        }
        value
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.store.pages.fetch_sub(self.frames.len(), Relaxed);
    }
}
