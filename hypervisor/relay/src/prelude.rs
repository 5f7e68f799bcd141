//! What nearly every part of the relay is written with.

pub(crate) use crate::socket::{Phase, Socket};
pub use crate::{Call, Extent, Kind, Relay, SocketId};
pub use core::mem::offset_of;
pub use core::net::{IpAddr, SocketAddr};
pub use postern_abi::ring::{Entry, Envelope, MAX_ADDRESS, Op};
pub use postern_base::counters::{self, Counter};
pub use postern_base::frame::{after, first};
pub use postern_base::{cast::*, errno, errno::*, permit, refuse};
pub use postern_config::{Policy, Trust};

pub const ENVELOPE: usize = size_of::<Envelope>();
