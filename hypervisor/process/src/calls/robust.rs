//! Robust locks, whose next owner is told that the last one died. The C library lists those that a
//! thread holds, in private memory.

use crate::prelude::*;

/// The list is the program's, and may be a loop.
const MAX_LOCKS: usize = 64;

impl Thread {
    pub fn set_robust_list(&self, head: u64, size: u64) -> Result<u64> {
        require(size == size_of::<robust_list_head>() as u64, EINVAL)?;
        self.robust_list.set(head);
        Ok(0)
    }

    /// The futex of each lock that the thread holds, or is about to take.
    fn held_locks(&self) -> Vec<u64> {
        let (memory, head) = (self.memory(), self.robust_list.get());
        let Ok(Some([first, offset, pending])) = memory.get_optional::<[u64; 3]>(head) else {
            return Vec::new();
        };
        let list = core::iter::successors(Some(first), |entry| memory.get(*entry).ok());
        let entries = list.take_while(|entry| *entry != head).take(MAX_LOCKS).chain([pending]);
        entries.filter(|entry| *entry != 0).map(|entry| entry.wrapping_add(offset)).collect()
    }

    /// Linux can kill the thread only while it is stopped. So at each stop it is told of a lock in a
    /// shared file, which it then frees by itself.
    pub fn show_held_lock(&self) {
        let lock = self.held_locks().into_iter().find_map(|it| self.memory().shared_in_twin(it));
        self.lane.set_held_lock(lock.unwrap_or(0));
    }

    /// Frees the locks of a thread that is about to exit.
    pub async fn abandon_locks(&self) {
        for lock in self.held_locks() {
            let word = self.memory().get::<u32>(lock).unwrap_or(0);
            if word & FUTEX_TID_MASK == self.id.get() {
                self.memory().put(lock, &(word & FUTEX_WAITERS | FUTEX_OWNER_DIED)).ok();
                self.futex([lock, FUTEX_WAKE.into(), 1, 0, 0, 0]).await.ok();
            }
        }
    }
}
