//! A large `Write` in pages of its own, which Linux sends as they are and frees when it is done.

use crate::common::abi::hypercall::{Hypercall, Piece};
use crate::common::abi::ring::{Entry, MAX_PAYLOAD, Op};
use crate::common::pages::Pages;
use crate::common::{ring, sys};
use kernel::page::PAGE_SIZE;

const ORDER: u32 = 3;
const CHUNK: usize = PAGE_SIZE << ORDER;
const MAX_CHUNKS: usize = MAX_PAYLOAD as usize / CHUNK;

/// Linux's `struct bio_vec`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Chunk {
    page: *mut sys::page,
    length: u32,
    offset: u32,
}

pub(crate) struct Departing {
    pub(crate) tag: u64,
    chunks: [Chunk; MAX_CHUNKS],
    count: usize,
}

impl Departing {
    /// Whether a request is a `Write` that is large enough to be worth pages.
    pub(crate) fn suits(write: &Entry) -> bool {
        write.op == Op::Write as u16
            && (CHUNK / 2..=MAX_PAYLOAD as usize).contains(&(write.input.length as usize))
    }

    /// Reads a `Write` that suits from the store, using `list` for the hypercall.
    pub(crate) fn fetch(write: &Entry, list: &mut Pages) -> Option<Self> {
        let chunks = [Chunk { page: core::ptr::null_mut(), length: 0, offset: 0 }; MAX_CHUNKS];
        let mut this = Self { tag: write.tag, chunks, count: 0 };
        for start in (0..write.input.length).step_by(CHUNK) {
            let length = (write.input.length - start).min(CHUNK as u32);
            // SAFETY: any order may be asked for, and the list has room for far more pieces.
            unsafe {
                let page = core::ptr::NonNull::new(sys::helper_try_alloc_pages(ORDER))?.as_ptr();
                let piece =
                    Piece { address: sys::helper_page_to_phys(page), length: length.into() };
                list.as_ptr().cast::<Piece>().add(this.count).write(piece);
                this.chunks[this.count] = Chunk { page, length, offset: 0 };
            }
            this.count += 1;
        }
        let args = [write.tag, write.input.offset.into(), this.count as u64, list.address()];
        // SAFETY: the pieces are pages that nothing else uses yet.
        unsafe { ring::hypercall(Hypercall::StoreReadList, args) }.ok().map(|_| this)
    }

    pub(crate) fn chunks(&self) -> &[Chunk] {
        &self.chunks[..self.count]
    }

    pub(crate) fn length(&self) -> usize {
        self.chunks().iter().map(|chunk| chunk.length as usize).sum()
    }
}

impl Drop for Departing {
    fn drop(&mut self) {
        // SAFETY: each holds the reference that its allocation gave. Packets have their own.
        self.chunks().iter().for_each(|chunk| unsafe { sys::helper_put_page(chunk.page) });
    }
}
