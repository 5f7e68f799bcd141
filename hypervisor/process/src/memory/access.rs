//! Copies to and from a process's memory, with the rights that the process itself has.

use crate::prelude::*;

impl Memory {
    /// Shows `sink` a span, page by page.
    pub fn read_with(&self, span: Span, access: Access, mut sink: impl Sink) -> Result<()> {
        for Piece { page, within, before } in frame::pieces(span.0, span.1) {
            self.read_page(page, access, |it| sink(before, it.get(within).unwrap_or_default()))?;
        }
        Ok(())
    }

    /// As [`Self::read_with`], for `from` to write to.
    pub fn write_with(&mut self, span: Span, access: Access, mut from: impl Source) -> Result<()> {
        for Piece { page, within, before } in frame::pieces(span.0, span.1) {
            let write = |it: &mut [u8]| from(before, it.get_mut(within).unwrap_or_default());
            self.write_page(page, access, write)?;
        }
        Ok(())
    }

    pub fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        let range = (address, into.len());
        self.read_with(range, Access::Read, |at, part| copy(after_mut(into, at), part))
    }

    pub fn write(&mut self, address: u64, from: &[u8]) -> Result<()> {
        let range = (address, from.len());
        self.write_with(range, Access::Write, |at, part| copy(part, after(from, at)))
    }

    pub fn get<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<T> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes()).map(|()| value)
    }

    /// As [`Self::get`]; `None` for a null pointer.
    pub fn get_optional<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<Option<T>> {
        (address != 0).then(|| self.get(address)).transpose()
    }

    pub fn put<T: IntoBytes + Immutable>(&mut self, address: u64, value: &T) -> Result<()> {
        self.write(address, value.as_bytes())
    }

    /// As [`Self::put`]; nothing for a null pointer.
    pub fn put_optional(&mut self, at: u64, value: &(impl IntoBytes + Immutable)) -> Result<()> {
        if at == 0 { Ok(()) } else { self.put(at, value) }
    }

    /// Appends a string and its NUL to `into`, which may grow to `limit` bytes.
    /// Beyond that, the error is `E2BIG`.
    pub fn append_string(&self, address: u64, into: &mut Vec<u8>, limit: usize) -> Result<()> {
        for Piece { page, within, .. } in frame::pieces(address, limit.saturating_sub(into.len())) {
            let is_whole = self.read_page(page, Access::Read, |bytes| {
                let part = bytes.get(within).unwrap_or_default();
                let end = part.iter().position(|byte| *byte == 0);
                into.extend_from_slice(frame::first(part, end.map_or(part.len(), |end| end + 1)));
                end.is_some()
            })?;
            if is_whole {
                return Ok(());
            }
        }
        Err(E2BIG)
    }
}
