//! Allocations that a process can make large. They fail with an error, never with a panic.

use crate::prelude::*;
use alloc::collections::BTreeMap;
use postern_abi::lane::DATA_SIZE;

/// An empty buffer with room for a program's arguments or environment.
pub fn list_buffer() -> Result<Vec<u8>> {
    let mut buffer = Vec::new();
    frame::require_room()?;
    buffer.try_reserve_exact(DATA_SIZE).or(Err(ENOMEM)).map(|()| buffer)
}

/// Clones a map that a process may have made too large for the heap to hold twice.
pub fn clone_map<K: Copy + Ord, V: Clone>(map: &BTreeMap<K, V>) -> Result<BTreeMap<K, V>> {
    /// This many entries are far smaller than the heap's reserve.
    const BATCH: usize = 1024;
    let mut copy = BTreeMap::new();
    for (index, (key, value)) in map.iter().enumerate() {
        if index % BATCH == 0 {
            frame::require_room()?;
        }
        copy.insert(*key, value.clone());
    }
    Ok(copy)
}
