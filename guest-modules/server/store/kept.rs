//! Inputs that came in a pocket and could not be sent at once. Fetching each again would be an exit.

use kernel::prelude::*;

const SLOTS: usize = 1024;

/// By tag. An input that loses its slot to a later one is still in the store.
pub(crate) struct Kept(KVVec<Option<(u64, KVVec<u8>)>>);

impl Kept {
    pub(crate) fn new() -> Result<Self> {
        let mut slots = KVVec::with_capacity(SLOTS, GFP_KERNEL)?;
        for _ in 0..SLOTS {
            slots.push(None, GFP_KERNEL)?;
        }
        Ok(Self(slots))
    }

    /// Does nothing if there is no memory.
    pub(crate) fn insert(&mut self, tag: u64, input: &[u8]) {
        let Ok(mut copy) = KVVec::with_capacity(input.len(), GFP_KERNEL) else { return };
        // SAFETY: the vector has room for the bytes, which this initialises.
        unsafe {
            crate::common::copy_words(input.as_ptr(), copy.as_mut_ptr(), input.len());
            copy.set_len(input.len());
        }
        self.0[tag as usize % SLOTS] = Some((tag, copy));
    }

    pub(crate) fn get(&self, tag: u64) -> Option<&[u8]> {
        self.0[tag as usize % SLOTS].as_ref().filter(|it| it.0 == tag).map(|it| &it.1[..])
    }

    pub(crate) fn remove(&mut self, tag: u64) {
        self.0[tag as usize % SLOTS].take_if(|it| it.0 == tag);
    }
}
