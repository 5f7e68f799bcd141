//! The buffers of a read or a write: one, or an `iovec` array, taken from front to back.

use crate::lane::Lane;
use crate::prelude::*;

/// Linux moves no more than this in one call.
const MAX_TRANSFER: u64 = 0x7fff_f000;
const IOVEC: u64 = 16;

/// An address in the process's memory, and a length.
pub type Span = (u64, usize);

/// Is shown some bytes part by part, each part with its offset among them.
pub trait Sink: FnMut(usize, &[u8]) {}
impl<F: FnMut(usize, &[u8])> Sink for F {}

/// As a [`Sink`], but writes to each part.
pub trait Source: FnMut(usize, &mut [u8]) {}
impl<F: FnMut(usize, &mut [u8])> Source for F {}

#[derive(Clone, Copy)]
pub struct Buffers {
    address: u64,
    length: u64,
    /// The rest of the array, which stays in the process's memory.
    next: u64,
    end: u64,
    /// Bytes not yet taken.
    pub remaining: usize,
}

impl Buffers {
    pub fn one(address: u64, length: u64) -> Self {
        Self { address, length, next: 0, end: 0, remaining: length.min(MAX_TRANSFER) as usize }
    }

    pub fn vector(memory: &Memory, array: u64, count: u64) -> Result<Self> {
        require(count <= UIO_MAXIOV.into(), EINVAL)?;
        let end = array.checked_add(count * IOVEC).ok_or(EFAULT)?;
        let mut total = 0;
        for entry in (array..end).step_by(to_usize(IOVEC)) {
            let [_, length] = memory.get::<[i64; 2]>(entry)?;
            total = MAX_TRANSFER.min(total + u64::try_from(length).or(Err(EINVAL))?);
        }
        Ok(Self { address: 0, length: 0, next: array, end, remaining: to_usize(total) })
    }

    /// The next range, of at most `most` bytes.
    fn take(&mut self, memory: &Memory, most: usize) -> Result<Span> {
        while self.length == 0 {
            // Another thread may have shortened the array since it was summed.
            require(self.next < self.end, EFAULT)?;
            [self.address, self.length] = memory.get(self.next)?;
            self.next += IOVEC;
        }
        let range = (self.address, to_usize(self.length.min(most as u64)));
        self.address = self.address.wrapping_add(range.1 as u64);
        self.length -= range.1 as u64;
        self.remaining = self.remaining.saturating_sub(range.1);
        Ok(range)
    }

    /// These buffers up to their first byte that forbids `access`.
    pub fn usable(self, memory: &Memory, access: Access) -> Self {
        let (mut rest, mut remaining) = (self, 0);
        while let Ok((address, length @ 1..)) = rest.take(memory, rest.remaining) {
            let reach = memory.reach(address, length, access);
            remaining += reach;
            if reach < length {
                break;
            }
        }
        Self { remaining, ..self }
    }

    /// Passes over the next `length` bytes.
    pub fn skip(&mut self, memory: &Memory, mut length: usize) -> Result<()> {
        while length > 0 {
            length -= self.take(memory, length)?.1;
        }
        Ok(())
    }

    /// Shows `sink` the next `length` bytes.
    pub fn read_with(&mut self, memory: &Memory, length: usize, mut sink: impl Sink) -> Result<()> {
        let mut done = 0;
        while done < length {
            let range = self.take(memory, length - done)?;
            memory.read_with(range, Access::Read, |at, part| sink(done + at, part))?;
            done += range.1;
        }
        Ok(())
    }

    /// Has `from` write the next `size` bytes.
    pub fn fill(&mut self, memory: &mut Memory, size: usize, mut from: impl Source) -> Result<()> {
        let mut done = 0;
        while done < size {
            let range = self.take(memory, size - done)?;
            memory.write_with(range, Access::Write, |at, part| from(done + at, part))?;
            done += range.1;
        }
        Ok(())
    }

    pub fn gather(&mut self, memory: &Memory, into: &mut [u8]) -> Result<()> {
        self.read_with(memory, into.len(), |at, part| copy(after_mut(into, at), part))
    }

    pub fn scatter(&mut self, memory: &mut Memory, from: &[u8]) -> Result<()> {
        self.fill(memory, from.len(), |at, part| copy(part, after(from, at)))
    }

    /// Shows the twin the next `length` bytes.
    pub fn lend(&mut self, memory: &Memory, lane: &Lane, length: usize) -> Result<Area> {
        let area = lane.reserve(length)?;
        self.read_with(memory, length, |at, part| lane.write(area, at, part)).map(|()| area)
    }
}
