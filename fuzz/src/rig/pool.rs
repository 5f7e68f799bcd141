//! The global allocator. As in the hypervisor, pages come from a pool that can run out, and the
//! page freed last is used next. Each host thread has a pool of its own, so tests can count.

use postern_base::frame::{PAGE_SIZE, Page};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};

/// The size of a pool.
pub const PAGES: usize = 8192;
const PAGE: Layout = Layout::new::<Page>();

struct Pool {
    start: usize,
    /// How often each page was taken or freed: odd while it is in use.
    changes: [u32; PAGES],
    /// The free pages are those from `used` on.
    order: [u16; PAGES],
    used: usize,
    limit: usize,
}

thread_local! {
    static PEAK: Cell<isize> = const { Cell::new(0) };
    static OBJECT_BYTES: Cell<isize> = const { Cell::new(0) };
    static POOL: RefCell<Pool> = const {
        let (changes, order) = ([0; PAGES], [0; PAGES]);
        RefCell::new(Pool { start: 0, changes, order, used: 0, limit: PAGES })
    };
}

impl Pool {
    fn take(&mut self) -> *mut u8 {
        if self.start == 0 {
            // SAFETY: the layout is not empty.
            self.start = unsafe { System.alloc(Layout::new::<[Page; PAGES]>()) } as usize;
            self.order = std::array::from_fn(|index| index as u16);
        }
        if self.used >= self.limit {
            return std::ptr::null_mut();
        }
        let index = usize::from(self.order[self.used]);
        self.used += 1;
        self.changes[index] += 1;
        (self.start + index * PAGE_SIZE) as *mut u8
    }

    fn free(&mut self, page: usize) {
        let index = (page - self.start) / PAGE_SIZE;
        self.used -= 1;
        self.order[self.used] = index as u16;
        self.changes[index] += 1;
    }
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: a pool hands out each page once, and all else is the system's allocator.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout == PAGE {
            return POOL.with_borrow_mut(Pool::take);
        }
        OBJECT_BYTES.set(OBJECT_BYTES.get() + layout.size() as isize);
        PEAK.set(PEAK.get().max(OBJECT_BYTES.get()));
        // SAFETY: the caller's promise is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        if layout == PAGE {
            return POOL.with_borrow_mut(|pool| pool.free(object as usize));
        }
        OBJECT_BYTES.set(OBJECT_BYTES.get() - layout.size() as isize);
        // SAFETY: the caller's promise is the same.
        unsafe { System.dealloc(object, layout) }
    }
}

/// Pages in use.
pub fn used() -> usize {
    POOL.with_borrow(|pool| pool.used)
}

/// How often a page has been freed.
pub fn freed() -> u32 {
    POOL.with_borrow(|pool| pool.changes.iter().map(|changes| changes / 2).sum())
}

/// The bytes, other than pages, that this host thread has allocated and not freed.
pub fn object_bytes() -> isize {
    OBJECT_BYTES.get()
}

/// By how many such bytes the heap grows at its largest during `action`.
pub fn peak_growth<T>(action: impl FnOnce() -> T) -> isize {
    let before = object_bytes();
    PEAK.set(before);
    action();
    PEAK.get() - before
}

/// Refuses pages while this many are in use.
pub fn set_limit(pages: usize) {
    POOL.with_borrow_mut(|pool| pool.limit = pages.min(PAGES));
}

/// A number that changes when the page is freed; `None` outside the pool. Panics if it is free.
pub(super) fn generation(address: u64) -> Option<u32> {
    let changes = POOL.with_borrow(|pool| {
        pool.changes.get((address as usize).checked_sub(pool.start)? / PAGE_SIZE).copied()
    })?;
    assert!(changes % 2 == 1, "a free page is mapped");
    Some(changes)
}
