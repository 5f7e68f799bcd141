//! Tells the hypervisor which descriptors and which working directory a new process starts with.

use crate::lane::Lane;
use crate::sys;
use linux_raw_sys::general::{__NR_getcwd, __NR_poll, POLLNVAL, pollfd};

/// As many descriptors as one word has bits.
const BATCH: usize = u64::BITS as usize;

/// Writes the lane's `Inherited`. What Linux will not tell stays zero.
pub fn describe(lane: Lane) {
    // SAFETY: it is aligned and in the lane, and nobody else uses it yet.
    let inherited = unsafe { &mut *lane.inherited() };
    for (first, word) in (0..).step_by(BATCH).zip(&mut inherited.descriptors) {
        *word = open_descriptors(first);
    }
    let folder = &mut inherited.folder;
    // SAFETY: the call writes to `folder` only.
    let _ = unsafe { sys::call(__NR_getcwd, [folder.as_mut_ptr() as u64, folder.len() as u64]) };
}

/// A bit for each open one of the [`BATCH`] descriptors from `first` on.
fn open_descriptors(first: i32) -> u64 {
    let mut set: [_; BATCH] =
        core::array::from_fn(|index| pollfd { fd: first + index as i32, events: 0, revents: 0 });
    // SAFETY: the call writes to `set` only, and does not wait.
    if unsafe { sys::call(__NR_poll, [set.as_mut_ptr() as u64, BATCH as u64, 0]) }.is_err() {
        return 0;
    }
    let open = set.iter().enumerate().filter(|(_, it)| it.revents as u32 & POLLNVAL == 0);
    open.fold(0, |word, (bit, _)| word | (1 << bit))
}
