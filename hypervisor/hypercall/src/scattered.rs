//! A list of pieces of a VM's RAM, seen as one run of bytes.

use crate::Caller;
use alloc::vec::Vec;
use core::ops::Range;
use postern_abi::hypercall::{MAX_PIECES, Piece};
use postern_base::{address::GuestPhysical, cast::to_usize, window::Window};

pub struct Scattered<W> {
    /// Each with the bytes of the run that it holds.
    pieces: Vec<(Range<usize>, W)>,
    pub length: usize,
}

impl<W: Window> Scattered<W> {
    /// Reads and checks the list of `count` pieces at `address`.
    pub fn read(vm: &impl Caller<Range = W>, address: u64, count: u64) -> Option<Self> {
        let count = Some(to_usize(count)).filter(|count| *count <= MAX_PIECES)?;
        let list: &dyn Window = &vm.range(GuestPhysical(address), count * size_of::<Piece>())?;
        let mut this = Self { pieces: Vec::with_capacity(count), length: 0 };
        for index in 0..count {
            let Piece { address, length } = list.get(index * size_of::<Piece>());
            let (start, piece) = (this.length, vm.range(GuestPhysical(address), to_usize(length))?);
            this.length += to_usize(length);
            this.pieces.push((start..this.length, piece));
        }
        Some(this)
    }

    /// Shows `action` each piece that holds some of `length` bytes from `offset`: where in the piece
    /// they start, and which of them they are.
    fn each(&self, offset: usize, length: usize, mut action: impl FnMut(&W, usize, Range<usize>)) {
        let first = self.pieces.partition_point(|(held, _)| held.end <= offset);
        for (held, piece) in
            self.pieces.iter().skip(first).take_while(|it| it.0.start < offset + length)
        {
            let (start, end) = (offset.max(held.start), (offset + length).min(held.end));
            action(piece, start - held.start, start - offset..end - offset);
        }
    }
}

impl<W: Window> Window for Scattered<W> {
    fn read(&self, offset: usize, into: &mut [u8]) {
        self.each(offset, into.len(), |piece, at, part| {
            piece.read(at, into.get_mut(part).unwrap_or_default())
        });
    }

    fn write(&self, offset: usize, from: &[u8]) {
        self.each(offset, from.len(), |piece, at, part| {
            piece.write(at, from.get(part).unwrap_or_default())
        });
    }

    fn load(&self, offset: usize) -> u32 {
        (self as &dyn Window).get(offset)
    }

    fn store(&self, offset: usize, value: u32) {
        (self as &dyn Window).put(offset, &value);
    }
}
