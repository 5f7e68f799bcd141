//! Linux's error numbers.

use crate::alloc::AllocError;
use crate::str::CStr;
use crate::sys;
use core::fmt;

const ERRNOS: core::ops::Range<isize> = -(sys::MAX_ERRNO as isize)..0;

/// A negative errno.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(i32);

/// A value or an errno.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// The errors that have a name here.
pub mod code {
    macro_rules! errors {
        ($($name:ident)*) => {$(
            #[doc = concat!("Linux's `", stringify!($name), "`.")]
            pub const $name: super::Error = super::Error(-(crate::sys::$name as i32));
        )*};
    }

    errors!(EPERM ENOENT ESRCH EINTR EIO ENOEXEC EBADF EAGAIN ENOMEM EACCES EFAULT EBUSY EEXIST);
    errors!(ENODEV EINVAL ENOTTY ENOSPC EPIPE ERANGE ERESTARTSYS ENOIOCTLCMD);
}

impl Error {
    /// A number that is no negative errno gives `EINVAL`.
    pub fn from_errno(errno: i32) -> Self {
        if ERRNOS.contains(&(errno as isize)) { Self(errno) } else { code::EINVAL }
    }

    /// The negative number.
    pub fn to_errno(self) -> i32 {
        self.0
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: any number may be asked for.
        let name = unsafe { sys::shim_errname(-self.0) };
        if name.is_null() {
            return write!(out, "Error({})", -self.0);
        }
        // SAFETY: the name is a static C string.
        write!(out, "{}", unsafe { CStr::from_char_ptr(name) })
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

/// From a C function's result, which is negative for an error.
pub fn to_result(result: i32) -> Result {
    if result < 0 { Err(Error::from_errno(result)) } else { Ok(()) }
}

/// From a pointer that may be an `ERR_PTR`.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    let number = pointer as isize;
    if ERRNOS.contains(&number) { Err(Error(number as i32)) } else { Ok(pointer) }
}

/// Runs `action` for a C caller, who expects an error as a negative number.
pub fn from_result<T: From<i16>>(action: impl FnOnce() -> Result<T>) -> T {
    action().unwrap_or_else(|error| T::from(error.0 as i16))
}
