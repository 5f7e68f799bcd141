//! The hypervisor's end of a ring. It keeps its own indices and never reads them back.

use crate::prelude::*;
use crate::request::Requests;
use alloc::boxed::Box;
use alloc::collections::{BTreeSet, LinkedList};
use alloc::sync::Arc;
use core::sync::atomic::{Ordering, fence};
use postern_abi::lane::MAX_THREADS;
use postern_abi::ring::{self, Header, POCKET_SIZE};
use postern_base::window::Window;

/// Each thread waits for one `Done` and each socket for one `Event`, so only a kernel that has
/// stopped reading its ring gets this far behind.
const MAX_NOTICES: usize = 2 * MAX_THREADS + ring::MAX_SOCKETS as usize;

pub struct Ring {
    pub(crate) memory: Arc<dyn Window>,
    pub(crate) pockets: Option<Arc<dyn Window>>,
    interrupt: Box<dyn Fn() + Send>,
    pub(crate) capacity: u32,
    submit_head: u32,
    deliver_tail: u32,
    /// Entries not yet in the ring. A list, because it needs only small allocations.
    queue: LinkedList<Entry>,
    /// How many of those have been counted as delayed.
    delayed: usize,
    /// The sockets that have an `Event` among them.
    events: BTreeSet<u32>,
}

impl Ring {
    /// Whether a ring may have this many entries.
    pub fn is_capacity(capacity: u64) -> bool {
        capacity.is_power_of_two() && capacity <= ring::MAX_CAPACITY.into()
    }

    /// `memory` has `ring::size(capacity)` bytes.
    pub fn new(memory: Box<dyn Window>, capacity: u32, interrupt: Box<dyn Fn() + Send>) -> Self {
        let (queue, events) = Default::default();
        memory.store(offset_of!(Header, output_pocket_is_full), 1);
        Self {
            memory: memory.into(),
            pockets: None,
            interrupt,
            capacity,
            submit_head: 0,
            deliver_tail: 0,
            queue,
            delayed: 0,
            events,
        }
    }

    fn slot(&self, index: u32) -> usize {
        (index % self.capacity) as usize
    }

    /// How many entries the guest has submitted; `None` if it claims more than fit.
    pub(crate) fn submitted(&mut self) -> Option<u32> {
        let tail = self.memory.load(offset_of!(Header, submit_tail));
        Some(tail.wrapping_sub(self.submit_head)).filter(|count| *count <= self.capacity)
    }

    /// How many of those it has offered. An offer that a kick has overtaken counts as none.
    pub(crate) fn offered(&mut self) -> u32 {
        let count = self.memory.load(offset_of!(Header, offer_tail)).wrapping_sub(self.submit_head);
        if Some(count) <= self.submitted() { count } else { 0 }
    }

    /// A copy of the next submitted entry, and its slot.
    pub(crate) fn take(&mut self) -> (Entry, usize) {
        let slot = self.slot(self.submit_head);
        self.submit_head = self.submit_head.wrapping_add(1);
        (self.memory.get(ring::SUBMIT_OFFSET + slot * size_of::<Entry>()), slot)
    }

    /// Lets the guest use the slots of the entries that have been taken, and their pockets.
    pub(crate) fn free_slots(&self) {
        self.memory.store(offset_of!(Header, submit_head), self.submit_head);
    }

    /// Queues a request for the comm VM. It is never dropped.
    pub(crate) fn request(&mut self, entry: Entry) {
        self.queue.push_back(entry);
    }

    /// Whether the request with this tag has left the queue. Tags only grow.
    pub(crate) fn has_delivered(&self, tag: u64) -> bool {
        self.queue.front().is_none_or(|next| tag < next.tag)
    }

    /// Tells the compute VM that a call is over.
    pub(crate) fn done(&mut self, tag: u64, result: i64) {
        if self.queue.len() < MAX_NOTICES {
            self.queue.push_back(Entry { op: Op::Done as u16, tag, result, ..Entry::default() });
        }
    }

    /// Has the compute VM wake those who poll a socket.
    pub(crate) fn event(&mut self, socket: u32, ready: u16) {
        if self.events.insert(socket) {
            self.queue.push_back(Entry { op: Op::Event as u16, socket, ready, ..Entry::default() });
        }
    }

    pub(crate) fn set_readiness(&self, socket: u32, ready: u16) {
        self.memory.put(ring::READINESS_OFFSET + socket as usize * size_of::<u16>(), &ready);
    }

    /// Moves queued entries to the ring as far as there is room, and interrupts the guest.
    /// The small inputs of `requests` go in their pockets, which is the `StoreRead` done in advance.
    pub(crate) fn flush(&mut self, requests: &Requests) {
        if self.queue.is_empty() {
            return;
        }
        let old_tail = self.deliver_tail;
        self.fill(requests);
        self.memory.store(offset_of!(Header, backlog), (!self.queue.is_empty()).into());
        if !self.queue.is_empty() {
            // The guest may have made room just before it could see `backlog`.
            fence(Ordering::SeqCst);
            self.fill(requests);
            self.memory.store(offset_of!(Header, backlog), (!self.queue.is_empty()).into());
        }
        counters::add(Counter::RingDelays, (self.queue.len() - self.delayed) as u64);
        self.delayed = self.queue.len();
        if self.deliver_tail == old_tail {
            return;
        }
        self.memory.store(offset_of!(Header, deliver_tail), self.deliver_tail);
        // Pairs with the guest's fence between clearing `draining` and reading the tail.
        fence(Ordering::SeqCst);
        if self.memory.load(offset_of!(Header, draining)) == 0 {
            counters::add(Counter::RingInterrupts, 1);
            (self.interrupt)();
        }
    }

    fn fill(&mut self, requests: &Requests) {
        let head = self.memory.load(offset_of!(Header, deliver_head));
        while self.deliver_tail.wrapping_sub(head) < self.capacity {
            let Some(mut entry) = self.queue.pop_front() else { break };
            if entry.op == Op::Event as u16 {
                self.events.remove(&entry.socket);
            }
            let slot = self.slot(self.deliver_tail);
            let is_small = (1..=POCKET_SIZE).contains(&(entry.input.length as usize));
            let request = is_small.then(|| requests.get(&entry.tag)?.call.input.as_ref()).flatten();
            if let Some((pockets, input)) = self.pockets.as_ref().zip(request) {
                let pocket = (self.capacity as usize + slot) * POCKET_SIZE;
                input
                    .parts(0, input.length())
                    .for_each(|(at, part)| pockets.write(pocket + at, part));
                entry.args[ring::POCKETED] = bounded(input.length());
            }
            let offset = slot * size_of::<Entry>();
            self.memory.put(ring::deliver_offset(self.capacity) + offset, &entry);
            self.deliver_tail = self.deliver_tail.wrapping_add(1);
            self.delayed = self.delayed.saturating_sub(1);
        }
    }
}
