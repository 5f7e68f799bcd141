//! Copies to and from the current process's memory. A bad address gives `EFAULT`.

use crate::error::Result;
use crate::error::code::EFAULT;
use crate::sys;
use crate::types::Plain;
use core::slice;

/// A range of user memory.
pub struct UserSlice {
    address: usize,
    length: usize,
}

/// Reads a range from its start.
pub struct UserSliceReader(UserSlice);

/// Writes a range from its start.
pub struct UserSliceWriter(UserSlice);

impl UserSlice {
    /// Nothing is checked before a copy.
    pub fn new(address: usize, length: usize) -> Self {
        Self { address, length }
    }

    /// For reading.
    pub fn reader(self) -> UserSliceReader {
        UserSliceReader(self)
    }

    /// For writing.
    pub fn writer(self) -> UserSliceWriter {
        UserSliceWriter(self)
    }

    /// Moves past `size` bytes, if the range has them and `copy` succeeds at their address.
    fn advance(&mut self, size: usize, copy: impl FnOnce(usize) -> bool) -> Result {
        if size > self.length || !copy(self.address) {
            return Err(EFAULT);
        }
        *self = Self::new(self.address.wrapping_add(size), self.length - size);
        Ok(())
    }
}

impl UserSliceReader {
    /// Fills `bytes`.
    pub fn read_slice(&mut self, bytes: &mut [u8]) -> Result {
        let (to, size) = (bytes.as_mut_ptr().cast(), bytes.len());
        // SAFETY: `to` is a slice of that size, and Linux checks the user's side.
        self.0.advance(size, |from| unsafe { sys::shim_copy_from_user(to, from, size) })
    }

    /// Reads one value.
    pub fn read<T: Plain>(&mut self) -> Result<T> {
        let mut value = T::default();
        // SAFETY: a `Plain` value is just its bytes.
        let bytes = unsafe { slice::from_raw_parts_mut((&raw mut value).cast(), size_of::<T>()) };
        self.read_slice(bytes).map(|()| value)
    }
}

impl UserSliceWriter {
    /// Writes all of `bytes`.
    pub fn write_slice(&mut self, bytes: &[u8]) -> Result {
        let (from, size) = (bytes.as_ptr().cast(), bytes.len());
        // SAFETY: `from` is a slice of that size, and Linux checks the user's side.
        self.0.advance(size, |to| unsafe { sys::shim_copy_to_user(to, from, size) })
    }

    /// Writes one value.
    pub fn write<T: Plain>(&mut self, value: &T) -> Result {
        let start = core::ptr::from_ref(value).cast();
        // SAFETY: a `Plain` value is just its bytes.
        self.write_slice(unsafe { slice::from_raw_parts(start, size_of::<T>()) })
    }
}
