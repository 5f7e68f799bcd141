//! A guest's memory.

use postern_base::window::Window;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Bytes that no program passes to a system call, and that no guest may therefore see.
pub const SECRET: [u8; 8] = *b"\xa7secret\xa7";

/// Clones share the bytes.
#[derive(Clone)]
pub struct Ram {
    all: Arc<Mutex<Vec<u8>>>,
    range: Range<usize>,
}

impl Ram {
    pub fn new(size: usize) -> Self {
        Self { all: Arc::new(Mutex::new(vec![0; size])), range: 0..size }
    }

    /// The same bytes from `offset` on, if there are `length` of them.
    pub fn part(&self, offset: usize, length: usize) -> Option<Self> {
        let start = self.range.start.checked_add(offset)?;
        let end = start.checked_add(length).filter(|end| *end <= self.range.end)?;
        Some(Self { all: self.all.clone(), range: start..end })
    }

    pub fn bytes(&self, offset: usize, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.read(offset, &mut bytes);
        bytes
    }

    pub fn get<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        <dyn Window>::get(self, offset)
    }

    pub fn put<T: IntoBytes + Immutable + ?Sized>(&self, offset: usize, value: &T) {
        self.write(offset, value.as_bytes());
    }

    fn with(&self, offset: usize, length: usize, action: impl FnOnce(&mut [u8])) {
        let all = &mut self.all.lock().unwrap()[self.range.clone()];
        all.get_mut(offset..).and_then(|rest| rest.get_mut(..length)).map(action);
    }
}

impl Window for Ram {
    fn read(&self, offset: usize, into: &mut [u8]) {
        self.with(offset, into.len(), |bytes| into.copy_from_slice(bytes));
    }

    fn write(&self, offset: usize, from: &[u8]) {
        let leaks = from.contains(&SECRET[0]) && from.windows(SECRET.len()).any(|it| it == SECRET);
        assert!(!leaks, "private bytes were written to a guest");
        self.with(offset, from.len(), |bytes| bytes.copy_from_slice(from));
    }

    fn load(&self, offset: usize) -> u32 {
        self.get(offset)
    }

    fn store(&self, offset: usize, value: u32) {
        self.put(offset, &value);
    }
}
