//! The buffers of a read or a write: one, or an `iovec` array, taken from front to back.

use crate::lane::{Area, Lane};
use crate::memory::{Access, Memory};
use crate::prelude::*;

/// Linux moves no more than this in one call.
const MAX_TRANSFER: u64 = 0x7fff_f000;
const IOVEC: u64 = 16;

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
        for entry in (array..end).step_by(IOVEC as usize) {
            let [_, length] = memory.get::<[i64; 2]>(entry)?;
            total = MAX_TRANSFER.min(total + u64::try_from(length).or(Err(EINVAL))?);
        }
        Ok(Self { address: 0, length: 0, next: array, end, remaining: total as usize })
    }

    /// The next range, of at most `most` bytes.
    fn take(&mut self, memory: &Memory, most: usize) -> Result<(u64, usize)> {
        while self.length == 0 {
            // Another thread may have shortened the array since it was summed.
            require(self.next < self.end, EFAULT)?;
            [self.address, self.length] = memory.get(self.next)?;
            self.next += IOVEC;
        }
        let range = (self.address, self.length.min(most as u64) as usize);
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

    /// Shows `sink` the next `length` bytes in parts, each with its offset.
    pub fn read_with(
        &mut self,
        memory: &Memory,
        length: usize,
        mut sink: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let mut done = 0;
        while done < length {
            let range = self.take(memory, length - done)?;
            memory.read_with(range, Access::Read, |at, part| sink(done + at, part))?;
            done += range.1;
        }
        Ok(())
    }

    /// As [`Self::read_with`], for `source` to write to.
    pub fn write_with(
        &mut self,
        memory: &mut Memory,
        length: usize,
        mut source: impl FnMut(usize, &mut [u8]),
    ) -> Result<()> {
        let mut done = 0;
        while done < length {
            let range = self.take(memory, length - done)?;
            memory.write_with(range, Access::Write, |at, part| source(done + at, part))?;
            done += range.1;
        }
        Ok(())
    }

    pub fn gather(&mut self, memory: &Memory, into: &mut [u8]) -> Result<()> {
        self.read_with(memory, into.len(), |at, part| copy(after_mut(into, at), part))
    }

    pub fn scatter(&mut self, memory: &mut Memory, from: &[u8]) -> Result<()> {
        self.write_with(memory, from.len(), |at, part| copy(part, after(from, at)))
    }

    /// Shows the twin the next `length` bytes.
    pub fn lend(&mut self, memory: &Memory, lane: &Lane, length: usize) -> Result<Area> {
        let area = lane.reserve(length)?;
        self.read_with(memory, length, |at, part| lane.write(area, at, part)).map(|()| area)
    }

    /// Takes the first `length` bytes of `area` from the twin.
    pub fn fill(
        &mut self,
        memory: &mut Memory,
        lane: &Lane,
        area: Area,
        length: usize,
    ) -> Result<()> {
        self.write_with(memory, length.min(area.length), |at, part| lane.read(area, at, part))
    }
}
