//! What nearly every description of the machine is written with.

pub use crate::bytes::{get, records};
pub use crate::memory::{LOW, MIB, PAGE, RangeSet, pages_around};
pub use crate::pci::{ConfigSpace, Function, Kind, Owner};
pub use crate::{Result, Role, fail};
pub use alloc::{collections::BTreeMap, format, string::String, vec::Vec};
pub use core::ops::{Range, RangeInclusive};
pub use postern_config::{Bdf, Config};
