//! The allocator's data structures. They touch no hardware, so that they can be tested on a host.
//!
//! Pages come from a pool of their own. Objects up to a page come from slabs of one size class
//! each. Slabs and larger objects come from first-fit arenas, and an empty slab goes back there, so
//! that a burst of one size does not starve the others for good.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::{NonNull, null_mut};

use linked_list_allocator::Heap;

/// The one layout that the pool serves.
pub const PAGE: Layout = aligned_to_size(4096);
/// The size of the last arena, which is used only when the others are full.
pub const SPARE: usize = 8 << 20;
/// Pages are refused while the last arena has less than this. Whoever grows on a guest's behalf
/// takes a page now and then, and is so stopped before an infallible allocation fails.
const RESERVE: usize = 6 << 20;

const SLAB: Layout = aligned_to_size(32 << 10);
const CLASSES: [usize; 16] =
    [16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096];

const fn aligned_to_size(size: usize) -> Layout {
    match Layout::from_size_align(size, size) {
        Ok(layout) => layout,
        Err(_) => panic!("not a power of two"),
    }
}

/// The start of a slab. Objects are cut from its end, which aligns them.
struct Slab {
    /// The next slab of this class that has room.
    next: *mut Slab,
    /// Unused objects; each holds the address of the next.
    free: *mut u8,
    used: usize,
}

pub struct Allocator {
    /// In the order of use: the one in the image, the main one, the spare one.
    arenas: [Heap; 3],
    /// For each class, the first slab that has room.
    slabs: [*mut Slab; CLASSES.len()],
    /// Pages never handed out, and not yet cleared.
    fresh_pages: Range<usize>,
    /// Freed pages: all zero but for the address of the next.
    free_pages: *mut u8,
    pub page_bytes: usize,
    pub object_bytes: usize,
}

// SAFETY: the pointers lead only to memory that the allocator owns.
unsafe impl Send for Allocator {}

impl Allocator {
    pub const fn new() -> Self {
        Self {
            arenas: [const { Heap::empty() }; 3],
            slabs: [null_mut(); CLASSES.len()],
            fresh_pages: 0..0,
            free_pages: null_mut(),
            page_bytes: 0,
            object_bytes: 0,
        }
    }

    /// # Safety
    /// Call this once. The memory must be the allocator's alone, for good.
    pub unsafe fn add_first_arena(&mut self, arena: Range<usize>) {
        // SAFETY: as the caller promised.
        unsafe { self.arenas[0].init(arena.start as *mut u8, arena.len()) };
    }

    /// # Safety
    /// As for `add_first_arena`. `heap` must be larger than `SPARE`, and `pool` whole pages.
    pub unsafe fn add_heap_and_pool(&mut self, heap: Range<usize>, pool: Range<usize>) {
        // SAFETY: as the caller promised.
        unsafe {
            self.arenas[1].init(heap.start as *mut u8, heap.len() - SPARE);
            self.arenas[2].init((heap.end - SPARE) as *mut u8, SPARE);
        }
        self.fresh_pages = pool;
    }

    /// Null if there is no room. A `PAGE` is zeroed.
    pub fn allocate(&mut self, layout: Layout) -> *mut u8 {
        if layout == PAGE {
            return self.allocate_page();
        }
        let object = match class(layout) {
            Some(class) => self.allocate_small(class),
            None => self.allocate_large(layout),
        };
        self.object_bytes += if object.is_null() { 0 } else { layout.size() };
        object
    }

    /// # Safety
    /// `object` must come from `allocate` with this layout, and must not be used again.
    pub unsafe fn free(&mut self, object: *mut u8, layout: Layout) {
        if layout == PAGE {
            // SAFETY: the page is the allocator's again.
            unsafe {
                object.write_bytes(0, PAGE.size());
                push(&mut self.free_pages, object);
            }
            self.page_bytes -= PAGE.size();
            return;
        }
        self.object_bytes -= layout.size();
        // SAFETY: the layout leads back to where `allocate` took the object from.
        unsafe {
            match class(layout) {
                Some(class) => self.free_small(object, class),
                None => self.free_large(object, layout),
            }
        }
    }

    fn allocate_page(&mut self) -> *mut u8 {
        let exhausted = self.free_pages.is_null() && self.fresh_pages.is_empty();
        if exhausted || self.arenas[2].free() < RESERVE {
            return null_mut();
        }
        self.page_bytes += PAGE.size();
        if !self.free_pages.is_null() {
            // SAFETY: the list is not empty.
            return unsafe { pop(&mut self.free_pages) };
        }
        let page = self.fresh_pages.start as *mut u8;
        self.fresh_pages.start += PAGE.size();
        // SAFETY: the page is in the pool and was never handed out.
        unsafe { page.write_bytes(0, PAGE.size()) };
        page
    }

    /// Straight from an arena, whatever the layout, and not counted. Null if there is no room.
    pub fn allocate_large(&mut self, layout: Layout) -> *mut u8 {
        let mut arenas = self.arenas.iter_mut().filter(|arena| arena.size() > 0);
        let found = arenas.find_map(|arena| arena.allocate_first_fit(layout).ok());
        found.map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn free_large(&mut self, object: *mut u8, layout: Layout) {
        let holds = |arena: &&mut Heap| (arena.bottom()..arena.top()).contains(&object);
        if let Some(arena) = self.arenas.iter_mut().find(holds) {
            // SAFETY: the object came from this arena with this layout, so it is not null.
            unsafe { arena.deallocate(NonNull::new_unchecked(object), layout) };
        }
    }

    fn allocate_small(&mut self, class: usize) -> *mut u8 {
        if self.slabs[class].is_null() {
            self.slabs[class] = self.new_slab(CLASSES[class]);
        }
        // SAFETY: a slab on the list has a valid header.
        let Some(slab) = (unsafe { self.slabs[class].as_mut() }) else { return null_mut() };
        slab.used += 1;
        // SAFETY: a slab on the list has an unused object.
        let object = unsafe { pop(&mut slab.free) };
        if slab.free.is_null() {
            self.slabs[class] = slab.next;
        }
        object
    }

    /// Null if there is no room.
    fn new_slab(&mut self, size: usize) -> *mut Slab {
        let (start, mut free) = (self.allocate_large(SLAB), null_mut());
        if !start.is_null() {
            // SAFETY: the objects and the header lie apart in the new block, and are aligned.
            unsafe {
                for count in 1..=(SLAB.size() - size_of::<Slab>()) / size {
                    push(&mut free, start.add(SLAB.size() - count * size));
                }
                start.cast::<Slab>().write(Slab { next: null_mut(), free, used: 0 });
            }
        }
        start.cast()
    }

    unsafe fn free_small(&mut self, object: *mut u8, class: usize) {
        let slab = object.map_addr(|address| address & !(SLAB.size() - 1)).cast::<Slab>();
        // SAFETY: slabs are aligned to their size, so this is the object's header. A slab is on
        // the list exactly while it has an unused object.
        unsafe {
            if (*slab).free.is_null() {
                (*slab).next = core::mem::replace(&mut self.slabs[class], slab);
            }
            push(&mut (*slab).free, object);
            (*slab).used -= 1;
            // The only slab with room stays, or one object could make a slab come and go.
            if (*slab).used == 0 && !(*self.slabs[class]).next.is_null() {
                // Like the arena's search that follows, this one takes at most a step for each slab.
                let mut link = &raw mut self.slabs[class];
                while *link != slab {
                    link = &raw mut (**link).next;
                }
                *link = (*slab).next;
                self.free_large(slab.cast(), SLAB);
            }
        }
    }
}

/// The smallest class that is large and aligned enough.
fn class(layout: Layout) -> Option<usize> {
    CLASSES.iter().position(|&size| size >= layout.size() && size & (layout.align() - 1) == 0)
}

unsafe fn push(list: &mut *mut u8, object: *mut u8) {
    // SAFETY: the caller's object is unused, and large and aligned enough for a pointer.
    unsafe { object.cast::<*mut u8>().write(*list) };
    *list = object;
}

/// Clears the link, so that a zeroed page is all zero again.
unsafe fn pop(list: &mut *mut u8) -> *mut u8 {
    let object = *list;
    // SAFETY: the caller's list is not empty, and `push` wrote this link.
    *list = unsafe { object.cast::<*mut u8>().replace(null_mut()) };
    object
}
