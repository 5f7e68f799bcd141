//! The `Write`s and `Read`s of a stream. Large ones go between the store and Linux's packets.

use super::Store;
use crate::common::abi::hypercall::Hypercall;
use crate::common::abi::ring::{Entry, Op, POCKET_SIZE};
use crate::common::ring;
use crate::departing::Departing;
use crate::requests;
use crate::socket::Socket;
use kernel::prelude::*;

impl Store {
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
        let is_fetched = self.departing.as_ref().is_some_and(|it| it.tag == write.tag);
        if !is_fetched && self.fetched != Some(write.tag) && Departing::suits(write) {
            self.submit_deferred();
            (self.fetched, self.departing) = (None, Departing::fetch(write, &mut self.input));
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
