//! What nearly every system call is written with.

pub use crate::buffers::Buffers;
pub use crate::descriptors::Description;
pub use crate::lane::{ANY, RESTART, forged};
pub use crate::thread::Thread;
pub use alloc::{boxed::Box, rc::Rc, vec::Vec};
pub use core::cell::{Cell, RefCell};
pub use core::{mem::offset_of, ops::Range};
pub use linux_raw_sys::general::*;
pub use postern_base::frame::{self, after, after_mut, copy, first};
pub use postern_base::{errno::*, refuse};
pub use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};
