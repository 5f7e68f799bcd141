//! The loader's address space: the first 512 GiB at their own addresses, and its own area at the top.

use core::alloc::{GlobalAlloc, Layout};
use core::arch::asm;
use core::ops::Range;
use core::ptr::{NonNull, null_mut};

use linked_list_allocator::Heap;
use postern_platform::loader::AREA;
use postern_platform::memory::{GIB, PAGE};
use postern_platform::page_table::{PRESENT, Table, WRITABLE};
use spin::Mutex;

/// The end of what `entry.s` maps to itself.
const MAPPED: u64 = 512 * GIB;

unsafe extern "C" {
    safe static image_start: u8;
    safe static stack_top: u8;
    static mut high_pages: Table;
}

struct Global(Mutex<Heap>);

#[global_allocator]
static GLOBAL: Global = Global(Mutex::new(Heap::empty()));

// SAFETY: `Heap` hands out each block once, with the size and alignment asked for.
unsafe impl GlobalAlloc for Global {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().allocate_first_fit(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the object came from `alloc` with this layout, so it is not null.
        unsafe { self.0.lock().deallocate(NonNull::new_unchecked(object), layout) }
    }
}

/// # Safety
/// Call this once, before the first allocation.
pub unsafe fn start_heap() {
    let (start, end) = (&raw const stack_top as u64, &raw const image_start as u64 + AREA);
    // SAFETY: the rest of the area is mapped, and nothing else uses it.
    unsafe { GLOBAL.0.lock().init(start as *mut u8, (end - start) as usize) };
}

/// The guest-physical addresses of the loader's area.
pub fn area() -> Range<u64> {
    let root: u64;
    // SAFETY: it only reads the register.
    unsafe { asm!("mov {}, cr3", out(reg) root, options(nomem, nostack)) };
    root..root + AREA
}

/// The guest-physical address of a value on the stack or the heap.
pub fn address_of<T>(value: &T) -> u64 {
    area().start + (&raw const *value as u64 - &raw const image_start as u64)
}

/// `None` if the bytes are not mapped.
///
/// # Safety
/// The bytes must not change while the slice is used.
pub unsafe fn read(address: u64, length: usize) -> Option<&'static [u8]> {
    let is_mapped = address != 0 && address.checked_add(length as u64)? <= MAPPED;
    // SAFETY: they are mapped, and the caller promised the rest.
    is_mapped.then(|| unsafe { core::slice::from_raw_parts(address as *const u8, length) })
}

/// Clears a device's register, through the page after the area: it may lie past `MAPPED`.
///
/// # Safety
/// The write must change no memory.
pub unsafe fn clear_register(address: u64) {
    let window = &raw const image_start as u64 + AREA;
    // SAFETY: nothing else uses that page or its entry.
    unsafe {
        high_pages[(AREA / PAGE) as usize] = (address & !(PAGE - 1)) | PRESENT | WRITABLE;
        asm!("invlpg [{}]", in(reg) window, options(nostack));
        ((window + address % PAGE) as *mut u32).write_volatile(0);
    }
}
