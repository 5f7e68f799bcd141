//! C's strings.

use core::fmt;

/// Bytes that end with their only NUL.
#[repr(transparent)]
pub struct CStr(core::ffi::CStr);

impl CStr {
    /// # Safety
    ///
    /// `start` must point to a C string that does not change during `'a`.
    pub unsafe fn from_char_ptr<'a>(start: *const u8) -> &'a Self {
        // SAFETY: as the caller promised, and `Self` is transparent.
        unsafe { &*(core::ptr::from_ref(core::ffi::CStr::from_ptr(start.cast())) as *const Self) }
    }

    /// For a C function.
    pub fn as_char_ptr(&self) -> *const u8 {
        self.0.as_ptr().cast()
    }

    /// Without the NUL.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.to_bytes()
    }
}

impl fmt::Display for CStr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().iter().try_for_each(|&byte| match byte {
            b' '..=b'~' => write!(out, "{}", char::from(byte)),
            _ => write!(out, "\\x{byte:02x}"),
        })
    }
}
