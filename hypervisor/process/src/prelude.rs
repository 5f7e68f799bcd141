//! What nearly every system call is written with.

pub use crate::buffers::{Buffers, Sink, Source, Span};
pub use crate::calls::{local::Args, path::Path, possible::field, view::HERE};
pub use crate::descriptors::{Description, MAX_DESCRIPTOR, OpenFile};
pub use crate::lane::{ANY, Area, Placeholder, RESTART, forged, require_possible, zeros};
pub use crate::memory::{Access, Backing, Memory, PAGE, Region, Shared, USER, page_range};
pub use crate::thread::Thread;
pub use alloc::{boxed::Box, rc::Rc, vec::Vec};
pub use core::cell::{Cell, RefCell};
pub use core::{mem::offset_of, ops::Range};
pub use linux_raw_sys::general::*;
pub use postern_base::frame::{self, PAGE_SIZE, Piece, after, after_mut, copy, first};
pub use postern_base::{cast::*, errno, errno::*, permit, refuse};
pub use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};
