//! The `Write`s and `Read`s of a stream. Large ones go between the store and Linux's packets.

use super::Store;
use crate::common::abi::hypercall::Hypercall;
use crate::common::abi::ring::{Entry, Op, POCKET_SIZE};
use crate::common::ring;
use crate::departing::Departing;
use crate::requests;
use crate::socket::Socket;
use kernel::prelude::*;

/// With the one that is being sent, half of a stream's window if each has 128 KiB.
pub(super) const AHEAD: usize = 3;

impl Store {
    /// Fetches a large `Write`, and those behind it while there is room. Exits in a row cost less
    /// than the same exits between sends, since each leaves the caches cold.
    pub(crate) fn fetch_writes(&mut self, mut queued: impl Iterator<Item = Entry>) {
        let Some(write) = queued.next().filter(Departing::suits) else { return };
        let is_fetched = self.departing.as_ref().is_some_and(|it| it.tag == write.tag);
        if is_fetched || self.fetched == Some(write.tag) {
            return;
        }
        self.departing = self.take_ahead(write.tag);
        if self.departing.is_some() {
            return;
        }
        self.submit_deferred();
        (self.fetched, self.departing) = (None, Departing::fetch(&write, &mut self.input));
        for next in queued.take(AHEAD).take_while(Departing::suits) {
            let is_fetched = self.ahead.iter().flatten().any(|it| it.tag == next.tag);
            if let Some(free) = self.ahead.iter_mut().find(|it| it.is_none() && !is_fetched) {
                *free = Departing::fetch(&next, &mut self.input);
            }
        }
    }

    pub(super) fn take_ahead(&mut self, tag: u64) -> Option<Departing> {
        self.ahead.iter_mut().find_map(|slot| slot.take_if(|it| it.tag == tag))
    }

    /// Sends what follows the first `sent` bytes of a `Write`, as far as the socket takes it, or a
    /// whole `Send`.
    pub(crate) fn write(
        &mut self,
        write: &Entry,
        socket: &Socket,
        sent: usize,
        more: bool,
    ) -> Result<usize> {
        self.expects_reply = false;
        if write.op == Op::Send as u16 {
            return requests::send(socket, self.input(write)?, 0);
        }
        match &self.departing {
            Some(bytes) if bytes.tag == write.tag => socket.splice(bytes, sent, more),
            _ => socket.write(&self.input(write)?[sent..], more),
        }
    }

    /// Answers a `Read` if the socket has anything to say, and returns how many bytes.
    pub(crate) fn read(&mut self, read: &Entry, socket: &Socket) -> Option<usize> {
        let is_small = socket.unread() <= POCKET_SIZE;
        let room = read.output.length as usize;
        let length = if is_small { 0 } else { self.arrived.take(socket, room) };
        if length == 0 {
            self.arrived.release();
            let result = socket.read(self.output(read));
            if result == Err(EAGAIN) {
                return None;
            }
            let length = result.unwrap_or(0);
            self.answer(read, socket.poll(), result, length);
            self.expects_reply = (1..=POCKET_SIZE).contains(&length);
            return Some(length);
        }
        self.answer(read, socket.poll(), Ok(length), 0);
        let [count, list] = self.arrived.list();
        let args = [read.tag, read.output.offset.into(), count, list];
        // SAFETY: the pieces are only read. The call fails only if nobody wants the bytes.
        let _ = unsafe { ring::hypercall(Hypercall::StoreWriteList, args) };
        self.arrived.release();
        self.expects_reply = false;
        Some(length)
    }
}
