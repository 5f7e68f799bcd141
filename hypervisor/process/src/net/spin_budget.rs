//! Decides when a blocking receive spins before it sleeps.
//!
//! Sleeping in the compute kernel and being woken can take longer than a nearby peer takes to
//! answer. Spinning holds up the core, so it is tried only for the answer to a send, and ever more
//! seldom while answers come too late.

use core::cell::Cell;

/// Failures in a row that make a pause. The first few prove little, since caches are cold after
/// a sleep, and a virtual machine's host takes a while to give a spinning core room.
const TRIES: u32 = 8;
/// The first pause lasts `TRIES` answers. It doubles this often, to 4,096.
const DOUBLINGS: u32 = 9;

#[derive(Default)]
pub struct SpinBudget {
    has_asked: Cell<bool>,
    /// Since the last spin that ended with an answer.
    failures: Cell<u32>,
    /// Answers to sleep for before the next try.
    pause: Cell<u32>,
}

impl SpinBudget {
    pub fn note_send(&self) {
        self.has_asked.set(true);
    }

    /// Call this when a receive would block.
    pub fn should_spin(&self) -> bool {
        self.has_asked.take() && self.pause.replace(self.pause.get().saturating_sub(1)) == 0
    }

    pub fn note_spin(&self, was_answered: bool) {
        let failures = if was_answered { 0 } else { self.failures.get().wrapping_add(1) };
        self.failures.set(failures);
        if failures != 0 && failures % TRIES == 0 {
            self.pause.set(TRIES << DOUBLINGS.min(failures / TRIES - 1));
        }
    }
}
