//! Linux's error numbers.

use crate::cast::bounded;

/// Why a system call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u32);

pub type Result<T, E = Errno> = core::result::Result<T, E>;

macro_rules! errnos {
    ($($name:ident)*) => { $(pub const $name: Errno = Errno(linux_raw_sys::errno::$name);)* };
}

errnos! {
    EISDIR ELOOP ENODATA ERANGE EXDEV
    E2BIG EACCES EAFNOSUPPORT EAGAIN EALREADY EBADF ECONNRESET EDOM EEXIST EFAULT EINPROGRESS EINTR
    EINVAL EIO EISCONN EMFILE EMSGSIZE ENAMETOOLONG ENETDOWN ENFILE ENOBUFS ENODEV ENOENT ENOMEM
    ENOSYS ENOTCONN ENOTDIR ENOTSOCK ENOTTY ENXIO EOPNOTSUPP EPERM EPIPE EPROTONOSUPPORT EROFS
    ESOCKTNOSUPPORT ESPIPE ETIMEDOUT EDESTADDRREQ EHWPOISON EADDRNOTAVAIL EBUSY ENOPROTOOPT
}

/// Splits a result from a guest. `None` if it is above `most`, or no error that Linux defines.
pub fn check(result: i64, most: u64) -> Option<Result<u64>> {
    match u64::try_from(result) {
        Ok(value) => (value <= most).then_some(Ok(value)),
        Err(_) => (result >= encode(Err(EHWPOISON))).then(|| Err(Errno(bounded(-result)))),
    }
}

/// A result as a register or a ring entry holds it.
pub fn encode(result: Result<u64>) -> i64 {
    result.map_or_else(|errno| -i64::from(errno.0), |value| value as i64)
}

/// Fails with `errno` unless the condition holds.
pub fn require(holds: bool, errno: Errno) -> Result<()> {
    if holds { Ok(()) } else { Err(errno) }
}
