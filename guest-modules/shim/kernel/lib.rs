//! The part of Linux 6.12's `kernel` crate that Postern's modules use, for a kernel without Rust
//! support. Each item has the name and the behaviour that it has there.

#![no_std]

// The generated bindings name their C types `kernel::ffi::…`.
extern crate self as kernel;

pub mod alloc;
pub mod error;
mod module;
#[doc(hidden)]
pub mod print;
pub mod str;
pub mod types;
pub mod uaccess;

#[doc(hidden)]
pub use module::Instance;
pub use module::{Module, ThisModule};

/// What nearly every file needs.
pub mod prelude {
    pub use crate::alloc::flags::GFP_KERNEL;
    pub use crate::alloc::{KBox, KVVec, KVec};
    pub use crate::error::code::*;
    pub use crate::error::{Error, Result};
    pub use crate::str::CStr;
    pub use crate::{ThisModule, module, pr_err, pr_info};
}

/// C's types. In Linux a `char` is unsigned, and a `long` holds an address.
#[allow(missing_docs, non_camel_case_types)]
pub mod ffi {
    pub use core::ffi::{c_int, c_longlong, c_schar, c_short, c_void};
    pub use core::ffi::{c_uchar, c_uint, c_ulonglong, c_ushort};
    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// Linux's constants, as C has them.
pub mod bindings {
    pub use crate::sys::{SHIM_GFP_ATOMIC as GFP_ATOMIC, SHIM_GFP_KERNEL as GFP_KERNEL};
}

/// Pages of memory.
pub mod page {
    /// In bytes.
    pub const PAGE_SIZE: usize = crate::sys::SHIM_PAGE_SIZE;
}

/// Bindgen's output for `helpers.c`.
#[allow(dead_code, missing_docs, non_camel_case_types, unreachable_pub)]
mod sys {
    include!(env!("POSTERN_SHIM_BINDINGS"));
}

/// From a pointer to a field, the pointer to the structure around it. Needs an `unsafe` block.
#[macro_export]
macro_rules! container_of {
    ($field_pointer:expr, $container:ty, $field:ident) => {
        ($field_pointer as *const u8).sub(::core::mem::offset_of!($container, $field))
            as *const $container
    };
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    pr_err!("{}\n", info);
    // SAFETY: it ends the current task, as `BUG()` does anywhere.
    unsafe { sys::shim_bug() }
}
