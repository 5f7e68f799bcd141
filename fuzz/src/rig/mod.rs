//! Stand-ins for all that surrounds the relay and trusted processes.
//!
//! The rig panics by itself when [`SECRET`] is written to a guest, when a freed page is still
//! mapped, when a page fault is never resolved, when XRSTOR would fault, and when a thread's vector
//! registers are left for the compute VM.

pub mod bundle;
mod link;
mod machine;
pub mod pool;
mod processor;
mod ram;
mod thread;
mod twin_tables;
mod vm;

pub use link::{Guest, Link, address, envelope};
pub use machine::Machine;
pub use processor::{Action, VECTOR_FEATURES};
pub use ram::{Ram, SECRET};
pub use thread::{Outcome, Thread};
pub use twin_tables::entry;
pub use vm::{LANES, MEMORY, SCRATCH};

use postern_base::errno::{self, Errno};

/// An error as a register or a ring entry holds it.
pub fn failure(errno: Errno) -> i64 {
    errno::encode(Err(errno))
}
