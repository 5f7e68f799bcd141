//! Values that belong to C.

use core::cell::UnsafeCell;
use core::marker::PhantomPinned;
use core::mem::MaybeUninit;

/// A value about which Rust assumes nothing: C may change it, and point to it, at any time.
#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    /// Wraps a first value.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)), PhantomPinned)
    }

    /// For a C function.
    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }
}

/// A type that can be copied to and from user memory.
///
/// # Safety
///
/// It must have no padding, and every pattern of bits must be a value.
pub unsafe trait Plain: Copy + Default {}

macro_rules! plain {
    ($($integer:ty)*) => {$(
        // SAFETY: it is an integer.
        unsafe impl Plain for $integer {}
    )*};
}

plain!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);
