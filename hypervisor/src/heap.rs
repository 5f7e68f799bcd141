//! The global allocator, for both cores.
//!
//! An allocation of 4096 bytes aligned to 4096 is a zeroed page of the `trusted_mem` pool, and may
//! fail. The pages of tables that last for good come from [`permanent`] instead.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;

use postern_base::address::HostPhysical;
use postern_platform::memory::MIB;
use spin::Mutex;
use zerocopy::FromZeros;

use crate::allocator::{Allocator, PAGE};

/// Serves the boot until the memory map has been read.
const FIRST_ARENA_SIZE: usize = 1 << 20;
static mut FIRST_ARENA: [u8; FIRST_ARENA_SIZE] = [0; FIRST_ARENA_SIZE];

struct Global(Mutex<Allocator>);

#[global_allocator]
static GLOBAL: Global = Global(Mutex::new(Allocator::new()));

// SAFETY: `Allocator` hands out each block once, with the size and alignment asked for.
unsafe impl GlobalAlloc for Global {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().allocate(layout)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let object = self.0.lock().allocate(layout);
        if !object.is_null() && layout != PAGE {
            // SAFETY: the object was just allocated with this size.
            unsafe { object.write_bytes(0, layout.size()) };
        }
        object
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: `GlobalAlloc` asks the same of its caller.
        unsafe { self.0.lock().free(object, layout) }
    }
}

/// # Safety
/// Call this once, before the first allocation.
pub unsafe fn start() {
    let start = &raw mut FIRST_ARENA as usize;
    // SAFETY: nothing else names this static.
    unsafe { GLOBAL.0.lock().add_first_arena(start..start + FIRST_ARENA_SIZE) };
}

/// The size of the heap that goes with a pool of `pool_size` bytes.
pub fn size_for(pool_size: u64) -> u64 {
    const BOOT_TABLES: u64 = 2 * MIB;
    (BOOT_TABLES + 14 * MIB + pool_size / 32).next_multiple_of(2 * MIB)
}

/// # Safety
/// Call this once, with whole host-physical pages of RAM that nothing else will use. The heap must be mapped
/// now, and the pool before the first page is allocated.
pub unsafe fn grow(heap: Range<u64>, pool: Range<u64>) {
    let [heap, pool] = [heap, pool].map(|range| {
        let start = HostPhysical(range.start).pointer::<u8>() as usize;
        start..start + (range.end - range.start) as usize
    });
    // SAFETY: as the caller promised.
    unsafe { GLOBAL.0.lock().add_heap_and_pool(heap, pool) };
}

/// A zeroed, page-aligned value that is never freed. Panics when the heap is full, so no guest
/// may be able to cause a call.
pub fn permanent<T: FromZeros>() -> &'static mut T {
    let layout = Layout::new::<T>().align_to(PAGE.align()).expect("a table of modest size");
    let table = GLOBAL.0.lock().allocate_large(layout.pad_to_align()).cast::<T>();
    assert!(!table.is_null(), "no room for a table of {} bytes", layout.size());
    // SAFETY: the block fits a `T` and is never handed out again, and all zeros are a valid `T`.
    unsafe {
        table.write_bytes(0, 1);
        &mut *table
    }
}

/// Bytes of the pool in use.
pub fn page_bytes() -> u64 {
    GLOBAL.0.lock().page_bytes as u64
}

/// Bytes of other allocations, without the permanent ones.
pub fn object_bytes() -> u64 {
    GLOBAL.0.lock().object_bytes as u64
}
