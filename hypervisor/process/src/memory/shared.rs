//! Private pages that several mappings, and several trusted processes, can have in common.

use super::{Fault, pages::ZEROS};
use crate::prelude::*;
use alloc::collections::btree_map::{BTreeMap, Entry};
use postern_base::frame::Frame;

/// The contents of a memory file, or of an anonymous shared mapping.
#[derive(Default)]
pub struct Shared {
    /// By offset. A page that is not here holds zeros.
    frames: RefCell<BTreeMap<u64, Frame>>,
    size: Cell<u64>,
    /// `F_SEAL_*` bits.
    pub seals: Cell<u32>,
    /// The contents have moved to the compute kernel, for good.
    pub is_published: Cell<bool>,
}

impl Shared {
    pub fn new(size: u64, seals: u32) -> Rc<Self> {
        Rc::new(Self { size: size.into(), seals: seals.into(), ..Self::default() })
    }

    pub fn size(&self) -> u64 {
        self.size.get()
    }

    /// If this cuts pages off, every process's page tables must be cleared before it runs again.
    pub fn resize(&self, size: u64) {
        self.size.set(size);
        let mut frames = self.frames.borrow_mut();
        frames.split_off(&size);
        if let Some(last) = frames.get_mut(&(size - size % PAGE)) {
            frame::after_mut(&mut last.0, (size % PAGE) as usize).fill(0);
        }
    }

    /// The offset of the first page from `offset` on that may hold more than zeros.
    pub fn next_page(&self, offset: u64) -> Option<u64> {
        self.frames.borrow().range(offset..).next().map(|(offset, _)| *offset)
    }

    pub fn read<T>(&self, page: u64, action: impl FnOnce(&[u8]) -> T) -> Result<T, Fault> {
        let frames = self.frames.borrow();
        let bytes = frames.get(&page).map_or(&ZEROS.0, |frame| &frame.0);
        (page < self.size()).then(|| action(bytes)).ok_or(Fault::PastEnd)
    }

    pub fn write<T>(&self, page: u64, action: impl FnOnce(&mut [u8]) -> T) -> Result<T, Fault> {
        let mut frames = self.frames.borrow_mut();
        let frame = match frames.entry(page) {
            _ if page >= self.size() => return Err(Fault::PastEnd),
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(frame::allocate().or(Err(Fault::NoMemory))?),
        };
        Ok(action(&mut frame.0))
    }
}
