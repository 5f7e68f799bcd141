//! Boxes and vectors whose allocations can fail.

use crate::sys;
use core::alloc::Layout;
use core::mem::{self, ManuallyDrop};
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};
use core::slice;

/// There is not enough memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// How an allocation may get its memory.
#[derive(Clone, Copy)]
pub struct Flags(u32);

/// The values of [`Flags`].
pub mod flags {
    use super::Flags;

    /// It may sleep.
    pub const GFP_KERNEL: Flags = Flags(crate::bindings::GFP_KERNEL);
    /// It must not sleep.
    pub const GFP_ATOMIC: Flags = Flags(crate::bindings::GFP_ATOMIC);
}

/// Room for some `T`s. It frees the memory, and drops no value.
struct Room<T> {
    start: NonNull<T>,
    capacity: usize,
}

// SAFETY: the memory is owned, as the values in it are.
unsafe impl<T: Send> Send for Room<T> {}
// SAFETY: a shared reference gives only shared references to the values.
unsafe impl<T: Sync> Sync for Room<T> {}

impl<T> Room<T> {
    const NONE: Self = Self { start: NonNull::dangling(), capacity: 0 };

    fn new(capacity: usize, may_be_virtual: bool, Flags(flags): Flags) -> Result<Self, AllocError> {
        // kmalloc aligns to the largest power of two that divides the size, and vmalloc to a page.
        const { assert!(size_of::<T>() > 0 && align_of::<T>() <= crate::page::PAGE_SIZE) };
        if capacity == 0 {
            return Ok(Self::NONE);
        }
        let size = Layout::array::<T>(capacity).map_err(|_| AllocError)?.size();
        let allocate = if may_be_virtual { sys::shim_kvmalloc } else { sys::shim_kmalloc };
        // SAFETY: any size may be asked for.
        let start = unsafe { allocate(size, flags) };
        Ok(Self { start: NonNull::new(start.cast()).ok_or(AllocError)?, capacity })
    }
}

impl<T> Drop for Room<T> {
    fn drop(&mut self) {
        if self.capacity > 0 {
            // SAFETY: `new` allocated it, and kvfree takes either kind of memory.
            unsafe { sys::shim_kvfree(self.start.as_ptr().cast()) };
        }
    }
}

/// One value in memory from kmalloc.
pub struct KBox<T>(Room<T>);

impl<T> KBox<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        let room = Room::new(1, false, flags)?;
        // SAFETY: there is room for one.
        unsafe { room.start.write(value) };
        Ok(Self(room))
    }

    /// Gives up the box, without dropping the value.
    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.start.as_ptr()
    }

    /// # Safety
    ///
    /// `value` must come from [`Self::into_raw`], and be taken back only once.
    pub unsafe fn from_raw(value: *mut T) -> Self {
        // SAFETY: a box's address is not null.
        Self(Room { start: unsafe { NonNull::new_unchecked(value) }, capacity: 1 })
    }

    /// Moves the value off the heap.
    pub fn into_inner(this: Self) -> T {
        let room = Room { start: ManuallyDrop::new(this).0.start, capacity: 1 };
        // SAFETY: the box is gone without having dropped its value.
        unsafe { room.start.read() }
    }
}

impl<T> Deref for KBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a box always holds a value.
        unsafe { self.0.start.as_ref() }
    }
}

impl<T> DerefMut for KBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: a box always holds a value.
        unsafe { self.0.start.as_mut() }
    }
}

impl<T> Drop for KBox<T> {
    fn drop(&mut self) {
        // SAFETY: the value is not used again.
        unsafe { self.0.start.drop_in_place() };
    }
}

/// A vector in memory from kmalloc.
pub type KVec<T> = Vec<T, false>;
/// A vector that turns to vmalloc when it is large.
pub type KVVec<T> = Vec<T, true>;

/// A vector, whose first `length` slots hold values.
pub struct Vec<T, const MAY_BE_VIRTUAL: bool> {
    room: Room<T>,
    length: usize,
}

impl<T, const MAY_BE_VIRTUAL: bool> Vec<T, MAY_BE_VIRTUAL> {
    /// Allocates nothing.
    pub const fn new() -> Self {
        Self { room: Room::NONE, length: 0 }
    }

    /// An empty one, with room for `capacity` values.
    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self { room: Room::new(capacity, MAY_BE_VIRTUAL, flags)?, length: 0 })
    }

    /// `count` copies of `value`.
    pub fn from_elem(value: T, count: usize, flags: Flags) -> Result<Self, AllocError>
    where
        T: Clone,
    {
        let mut vector = Self::with_capacity(count, flags)?;
        (0..count).try_for_each(|_| vector.push(value.clone(), flags))?;
        Ok(vector)
    }

    /// Adds a value at the end.
    pub fn push(&mut self, value: T, flags: Flags) -> Result<(), AllocError> {
        self.reserve(1, flags)?;
        // SAFETY: there is a free slot.
        unsafe { self.room.start.add(self.length).write(value) };
        self.length += 1;
        Ok(())
    }

    /// Adds copies of `values` at the end: all of them, or none.
    pub fn extend_from_slice(&mut self, values: &[T], flags: Flags) -> Result<(), AllocError>
    where
        T: Clone,
    {
        self.reserve(values.len(), flags)?;
        values.iter().try_for_each(|value| self.push(value.clone(), flags))
    }

    /// The start of all slots, the free ones too.
    pub fn as_mut_ptr(&mut self) -> *mut T {
        self.room.start.as_ptr()
    }

    /// # Safety
    ///
    /// The first `length` slots must exist, and hold values.
    pub unsafe fn set_len(&mut self, length: usize) {
        self.length = length;
    }

    fn reserve(&mut self, further: usize, flags: Flags) -> Result<(), AllocError> {
        let needed = self.length.checked_add(further).ok_or(AllocError)?;
        if needed > self.room.capacity {
            let larger = Room::new(needed.max(2 * self.room.capacity), MAY_BE_VIRTUAL, flags)?;
            let old = mem::replace(&mut self.room, larger);
            // SAFETY: the values move to another allocation, which is larger.
            unsafe { old.start.copy_to_nonoverlapping(self.room.start, self.length) };
        }
        Ok(())
    }
}

impl<T, const MAY_BE_VIRTUAL: bool> Default for Vec<T, MAY_BE_VIRTUAL> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, const MAY_BE_VIRTUAL: bool> Deref for Vec<T, MAY_BE_VIRTUAL> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: these slots hold values.
        unsafe { slice::from_raw_parts(self.room.start.as_ptr(), self.length) }
    }
}

impl<T, const MAY_BE_VIRTUAL: bool> DerefMut for Vec<T, MAY_BE_VIRTUAL> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: these slots hold values.
        unsafe { slice::from_raw_parts_mut(self.room.start.as_ptr(), self.length) }
    }
}

impl<T, const MAY_BE_VIRTUAL: bool> Drop for Vec<T, MAY_BE_VIRTUAL> {
    fn drop(&mut self) {
        // SAFETY: the values are not used again.
        unsafe { ptr::drop_in_place::<[T]>(&mut **self) };
    }
}
