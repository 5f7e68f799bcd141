//! A queue that grows. The `kernel` crate has no `VecDeque`.

use kernel::prelude::*;

const FIRST_CAPACITY: usize = 4;

pub(crate) struct Fifo<T> {
    slots: KVVec<T>,
    head: usize,
    length: usize,
}

impl<T: Copy> Fifo<T> {
    pub(crate) fn new() -> Self {
        Self { slots: KVVec::new(), head: 0, length: 0 }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The item with `index` others before it.
    pub(crate) fn get(&self, index: usize) -> Option<T> {
        (index < self.length).then(|| self.slots[self.slot(index)])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = T> + Clone + '_ {
        (0..).map_while(|index| self.get(index))
    }

    pub(crate) fn push(&mut self, item: T) -> Result {
        if self.length == self.slots.len() {
            let mut slots =
                KVVec::from_elem(item, FIRST_CAPACITY.max(2 * self.length), GFP_KERNEL)?;
            for (index, slot) in slots[..self.length].iter_mut().enumerate() {
                *slot = self.slots[self.slot(index)];
            }
            (self.slots, self.head) = (slots, 0);
        }
        let slot = self.slot(self.length);
        self.slots[slot] = item;
        self.length += 1;
        Ok(())
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = self.get(0)?;
        self.head = self.slot(1);
        self.length -= 1;
        Some(item)
    }

    fn slot(&self, index: usize) -> usize {
        // The capacity is a power of two.
        (self.head + index) & (self.slots.len() - 1)
    }
}
