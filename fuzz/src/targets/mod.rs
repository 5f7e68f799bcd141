//! The fuzz targets. Each takes any bytes, and panics if the hypervisor does or breaks a promise.

mod bundle;
mod comm;
mod command_line;
mod dns;
mod hypercall;
mod input;
mod program;
mod world;

use world::{Step, World};

/// Returns how often it got past the first checks, so that a test can tell that it did.
pub type Target = fn(&[u8]) -> usize;

pub const ALL: [(&str, Target); 8] = [
    ("command-line", command_line),
    ("bundle", bundle),
    ("dns", dns),
    ("hypercalls", hypercalls),
    ("ring-entries", ring_entries),
    ("call-results", call_results),
    ("offers", offers),
    ("full-heap", full_heap),
];

pub use bundle::bundle;
pub use command_line::command_line;
pub use dns::dns;
pub use hypercall::is_allowed;

/// Both kernels make any hypercall in any order. With an even number of bytes, that starts before
/// the rings are registered.
pub fn hypercalls(bytes: &[u8]) -> usize {
    use Step::*;
    let steps =
        [Hypercall, Hypercall, Hypercall, Start, Call, Network, Twin, Comm, Entry, Scarcity];
    World::play(bytes, bytes.len() % 2 == 1, &steps).returns
}

/// Both kernels put anything in their rings, under a program that uses its sockets.
pub fn ring_entries(bytes: &[u8]) -> usize {
    use Step::*;
    let steps = [Network, Network, Network, Twin, Twin, Comm, Comm, Entry, Entry, Scarcity];
    World::play(bytes, true, &steps).returns
}

/// Programs make any system call, and the twin and the comm VM answer anything.
pub fn call_results(bytes: &[u8]) -> usize {
    use Step::*;
    let steps = [Call, Call, Call, Network, Touch, Twin, Twin, Comm, Lane, Signal, Scarcity];
    World::play(bytes, true, &steps).returns
}

/// The comm VM offers any answers to a thread that spins for them.
pub fn offers(bytes: &[u8]) -> usize {
    use Step::*;
    World::play(bytes, true, &[Offer, Offer, Offer, Twin, Twin, Comm, Network, Entry]).offers_taken
}

/// The heap fills up under running programs, and then they and both kernels try to make it grow.
pub fn full_heap(bytes: &[u8]) -> usize {
    use Step::*;
    const GROWING: &[Step] =
        &[Call, Call, Network, Touch, Twin, Twin, Twin, Comm, Signal, Start, Hypercall];
    World::play(bytes, true, &[Call, Network, Touch, Twin, Twin, Comm, FullHeap(GROWING)]).returns
}
