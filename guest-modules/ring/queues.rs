//! The guest's side of the ring's two queues. The hypervisor works on the other, from any core.

use crate::common::abi::hypercall::Hypercall;
use crate::common::abi::ring::{self, Clock, Entry, Header, POCKET_SIZE, POCKETED};
use crate::common::copy_words;
use crate::common::pages::Pages;
use crate::hypervisor;
use core::mem::{offset_of, size_of};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU16, AtomicU32, fence};
use kernel::prelude::*;

/// A field of the ring's header, as an atomic.
macro_rules! header {
    ($queues:ident.$field:ident) => {
        // SAFETY: the ring starts with a `Header`, whose fields are `u32`s that are used atomically.
        unsafe { &*$queues.pages.as_ptr().add(offset_of!(Header, $field)).cast::<AtomicU32>() }
    };
}

pub(crate) struct Queues {
    pages: Pages,
    capacity: u32,
    pockets: Option<Pages>,
}

impl Queues {
    pub(crate) fn new(capacity: u32) -> Result<Self> {
        Ok(Self { pages: Pages::new(ring::size(capacity))?, capacity, pockets: None })
    }

    pub(crate) fn address(&self) -> u64 {
        self.pages.address()
    }

    /// Never kicks after queueing: an answer may be submitted before its bytes are in the store.
    pub(crate) fn submit(&mut self, entry: &Entry) {
        let tail = self.make_room();
        // SAFETY: the slot is in the ring, and free because a kick takes all entries.
        unsafe { self.slot(ring::SUBMIT_OFFSET, tail).write(*entry) };
        header!(self.submit_tail).store(tail.wrapping_add(1), Release);
    }

    /// Returns the index of the next entry.
    fn make_room(&self) -> u32 {
        if self.unkicked() == self.capacity {
            hypervisor::kick();
        }
        header!(self.submit_tail).load(Relaxed)
    }

    pub(crate) fn flush(&mut self) {
        let tail = header!(self.submit_tail).load(Relaxed);
        if self.unkicked() == 0 || header!(self.offer_tail).load(Relaxed) == tail {
            return;
        }
        #[cfg(faults)]
        self.kick_with_corrupt_indices();
        header!(self.offer_tail).store(tail, Release);
        // Either the hypervisor sees the offer, or we see that it no longer watches.
        fence(SeqCst);
        if header!(self.watching).load(Relaxed) == 0 {
            hypervisor::kick();
        }
    }

    pub(crate) fn capacity_without_pockets(&self) -> Option<u32> {
        self.pockets.is_none().then_some(self.capacity)
    }

    pub(crate) fn add_pockets(&mut self, pockets: Pages) -> bool {
        let args = [pockets.address(), 0, 0, 0];
        // SAFETY: like the ring, the pockets are never freed once they are registered.
        let is_taken = unsafe { hypervisor::call(Hypercall::PocketsRegister, &args) } == 0;
        if is_taken {
            self.pockets = Some(pockets);
        }
        is_taken
    }

    /// The pocket for the entry with this index, in the queue whose pockets follow `skipped` others.
    fn pocket(&self, skipped: u32, index: u32) -> Option<*mut u8> {
        let number = skipped + (index & (self.capacity - 1));
        Some(self.pockets.as_ref()?.as_ptr().wrapping_add(number as usize * POCKET_SIZE))
    }

    pub(crate) fn submit_with(&mut self, answer: &Entry, bytes: &[u8]) -> bool {
        let pocket = self.pocket(0, self.make_room()).filter(|_| bytes.len() <= POCKET_SIZE);
        let mut answer = *answer;
        if let Some(pocket) = pocket {
            // SAFETY: the bytes fit, and the pocket is as free as its slot.
            unsafe { copy_words(bytes.as_ptr(), pocket, bytes.len()) };
            answer.args[POCKETED] = bytes.len() as i32;
        }
        self.submit(&answer);
        pocket.is_some()
    }

    /// For tests only. Each index is put right again, so an honest kick can follow.
    #[cfg(faults)]
    fn kick_with_corrupt_indices(&mut self) {
        unsafe extern "C" {
            safe static postern_corrupt: AtomicU32;
        }
        const FAR: u32 = 1 << 31;
        if postern_corrupt.load(Relaxed) == 0 {
            return;
        }
        // Moving both keeps their difference, in case the hypervisor reads its own index back.
        let submit = [header!(self.submit_tail), header!(self.submit_head)];
        for indices in [&submit[..], &[header!(self.deliver_head)]] {
            let flip = || {
                for index in indices {
                    index.fetch_xor(FAR, SeqCst);
                }
            };
            flip();
            hypervisor::kick();
            flip();
        }
    }

    pub(crate) fn peek(&self) -> Option<Entry> {
        let head = header!(self.deliver_head).load(Relaxed);
        let slot = self.slot(ring::deliver_offset(self.capacity), head);
        // SAFETY: the slot is in the ring, and the hypervisor leaves it alone until the head moves.
        (!self.is_empty()).then(|| unsafe { slot.read() })
    }

    pub(crate) fn take(&mut self, input: Option<&mut [u8; POCKET_SIZE]>) -> Option<Entry> {
        if self.is_empty() && self.has_backlog() {
            hypervisor::kick();
        }
        let (entry, head) = (self.peek()?, header!(self.deliver_head).load(Relaxed));
        if let Some((pocket, input)) = self.pocket(self.capacity, head).zip(input) {
            let length = (entry.args[POCKETED] as usize).min(POCKET_SIZE);
            // SAFETY: both have room for that many bytes, and the pocket is as steady as its slot.
            unsafe { copy_words(pocket, input.as_mut_ptr(), length) };
        }
        header!(self.deliver_head).store(head.wrapping_add(1), Release);
        Some(entry)
    }

    pub(crate) fn begin_draining(&mut self) {
        header!(self.draining).store(1, Relaxed);
    }

    pub(crate) fn end_draining(&mut self) -> bool {
        header!(self.draining).store(0, Relaxed);
        // Either the hypervisor sees the flag clear and the room made, or we see what it added.
        fence(SeqCst);
        let done = self.is_empty() && !self.has_backlog();
        if !done {
            self.begin_draining();
        }
        done
    }

    pub(crate) fn readiness(&self, socket: u32) -> u16 {
        // SAFETY: the table is in the ring, and its words are used atomically.
        let table: &[AtomicU16; ring::MAX_SOCKETS as usize] =
            unsafe { &*self.pages.as_ptr().add(ring::READINESS_OFFSET).cast() };
        table.get(socket as usize).map_or(0, |ready| ready.load(Acquire))
    }

    /// Readers run on this VM's only core, so none sees half of an update.
    pub(crate) fn set_clocks(&mut self, clocks: &[Clock; 2]) {
        let places = self.pages.as_ptr().wrapping_add(ring::CLOCK_OFFSET).cast::<Clock>();
        for (index, clock) in clocks.iter().enumerate() {
            // SAFETY: the clocks are in the ring, aligned, and written only here.
            unsafe {
                let sequence = (*places.add(index)).sequence.wrapping_add(1);
                places.add(index).write_volatile(Clock { sequence, ..*clock });
            }
        }
    }

    fn unkicked(&self) -> u32 {
        let tail = header!(self.submit_tail).load(Relaxed);
        tail.wrapping_sub(header!(self.submit_head).load(Acquire))
    }

    fn is_empty(&self) -> bool {
        header!(self.deliver_head).load(Relaxed) == header!(self.deliver_tail).load(Acquire)
    }

    fn has_backlog(&self) -> bool {
        header!(self.backlog).load(Acquire) != 0
    }

    fn slot(&self, queue: usize, index: u32) -> *mut Entry {
        let offset = queue + (index & (self.capacity - 1)) as usize * size_of::<Entry>();
        self.pages.as_ptr().wrapping_add(offset).cast()
    }
}
