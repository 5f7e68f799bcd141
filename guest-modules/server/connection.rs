//! One remote socket, with the requests that stay in flight on it: `Read`, `Write` and `Close`.

use crate::batch::{self, Batch};
use crate::common::abi::ring::{Entry, Op};
use crate::common::{errno, ring, sys};
use crate::fifo::Fifo;
use crate::scratch::Scratch;
use crate::socket::Socket;
use crate::store::Store;
use crate::wake;
use crate::watch::Watched;
use kernel::prelude::*;

/// How long a `Close` waits for queued `Write`s while the peer takes nothing.
const CLOSE_PATIENCE_US: u64 = 60_000_000;
/// With one of these, a send makes progress or fails.
const SENDABLE: u16 = (sys::POLLOUT | sys::POLLERR | sys::POLLHUP) as u16;
const RECEIVABLE: u16 = (sys::POLLIN | sys::POLLPRI | sys::POLLERR) as u16;

pub(crate) struct Connection {
    number: u32,
    watched: Watched,
    /// The `POLL*` bits that the hypervisor was last told.
    reported: u16,
    /// After the first `Read`, the hypervisor works out readiness by itself.
    wants_events: bool,
    read: Option<Entry>,
    batch: Batch,
    /// `Write`s, and any `Shutdown` of the sending side that waits behind them.
    queue: Fifo<Entry>,
    /// Bytes sent of the first `Write`.
    sent: usize,
    close: Option<Entry>,
    /// While a `Close` waits: the bytes that were unacknowledged when the timer started.
    unacknowledged: Option<usize>,
}

impl Connection {
    pub(crate) fn new(number: u32, socket: Socket) -> Result<Self> {
        Ok(Self {
            number,
            watched: Watched::new(number, socket)?,
            reported: 0,
            wants_events: true,
            read: None,
            batch: Batch::default(),
            queue: Fifo::new(),
            sent: 0,
            close: None,
            unacknowledged: None,
        })
    }

    pub(crate) fn socket(&self) -> &Socket {
        self.watched.socket()
    }

    /// The current `POLL*` bits, which the caller passes on to the hypervisor.
    pub(crate) fn report(&mut self) -> u16 {
        self.reported = self.socket().poll();
        self.reported
    }

    pub(crate) fn has_writes(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(crate) fn park_read(&mut self, request: &Entry) -> Result {
        if self.read.is_some() {
            return Err(EBUSY);
        }
        (self.read, self.wants_events) = (Some(*request), false);
        if self.batch.is_on() {
            self.watched.restart_timer(batch::PERIOD_US);
        }
        if self.socket().poll() & (RECEIVABLE | sys::POLLHUP as u16) != 0 {
            wake::stir(self.number, true);
        }
        Ok(())
    }

    /// Sending is left for later in the round, when it is known whether more `Write`s follow.
    pub(crate) fn queue_write(&mut self, request: &Entry) -> Result {
        self.queue.push(*request)?;
        self.batch.stop(self.watched.socket());
        wake::stir(self.number, false);
        Ok(())
    }

    pub(crate) fn shut_down(&mut self, request: &Entry) -> Result {
        match request.args[0] as u32 {
            sys::SHUT_WR if self.has_writes() => self.queue.push(*request),
            sys::SHUT_RDWR if self.has_writes() => {
                self.socket().shut_down(sys::SHUT_RD)?;
                self.queue.push(*request)
            }
            how => self.socket().shut_down(how),
        }
    }

    pub(crate) fn close(&mut self, request: &Entry) {
        (self.close, self.read, self.wants_events) = (Some(*request), None, false);
    }

    /// Whether it is time for [`Self::release`].
    pub(crate) fn is_closed(&self) -> bool {
        self.close.is_some() && !self.has_writes()
    }

    /// Closes the socket, and only then answers the `Close`.
    pub(crate) fn release(this: KBox<Self>, store: &mut Store, scratch: &Scratch) {
        let close = this.close;
        this.socket().stop_lingering(scratch);
        drop(this);
        if let Some(close) = close {
            store.answer(&close, 0, Ok(0), 0);
        }
    }

    /// Fails what is in flight, because the module is being unloaded.
    pub(crate) fn abandon(&mut self, store: &mut Store) {
        let error = errno(sys::ECONNABORTED);
        if let Some(read) = self.read.take() {
            store.answer(&read, self.report(), Err(error), 0);
        }
        self.fail_queued(store, error);
    }

    /// Does whatever the socket now allows.
    pub(crate) fn attend(&mut self, arrival: bool, store: &mut Store, scratch: &Scratch) {
        // Reading goes first: a reset is reported once, and programs expect it from `recv`.
        if arrival {
            self.try_read(store, scratch);
        }
        self.send_queued(store);
        if self.close.is_some() && self.has_writes() {
            self.check_patience(store, scratch);
        }
        if self.wants_events {
            let (before, ready) = (self.reported, self.report());
            if ready != before || (arrival && ready & RECEIVABLE != 0) {
                let (op, socket) = (Op::Event as u16, self.number);
                ring::submit(&Entry { op, ready, socket, ..Entry::default() });
            }
        }
    }

    fn try_read(&mut self, store: &mut Store, scratch: &Scratch) {
        let Some(read) = &mut self.read else { return };
        // Only the first attempt may pass a mark: a later one is of new urgent data.
        let (passes_mark, read) = (core::mem::take(&mut read.args[0]) != 0, *read);
        let socket = self.watched.socket();
        // A read of an empty socket would pass a mark that arrives after this look.
        let (has_bytes, ready) = (socket.unread() != 0, socket.poll());
        let may_read = passes_mark || has_bytes || ready & (RECEIVABLE | sys::POLLHUP as u16) != 0;
        let has_urgent = !passes_mark && ready & sys::POLLPRI as u16 != 0;
        if has_urgent && socket.query(sys::SIOCATMARK, scratch) == Ok(1) {
            (self.read, self.wants_events) = (None, true);
            return store.answer(&read, self.report(), Err(EAGAIN), 0);
        }
        if self.batch.is_on() && self.watched.is_timer_running() && ready & RECEIVABLE == 0 {
            return;
        }
        let length = may_read.then(|| store.read(&read, socket)).flatten();
        self.read.take_if(|_| length.is_some());
        self.batch.note_read(socket, length.unwrap_or(0));
    }

    /// Sends queued `Write`s until the socket is full. It wakes us when it has room again.
    pub(crate) fn send_queued(&mut self, store: &mut Store) {
        while let Some(request) = self.queue.get(0) {
            if request.op == Op::Shutdown as u16 {
                // It has been answered, and fails only if the connection is gone.
                let _ = self.socket().shut_down(sys::SHUT_WR);
                self.queue.pop();
                continue;
            }
            if self.socket().poll() & SENDABLE == 0 {
                return;
            }
            let more = self.queue.get(1).is_some_and(|next| next.op == Op::Write as u16);
            match store.write(&request, self.socket(), self.sent, more) {
                Err(error) if error == EAGAIN => return,
                Err(error) => self.finish_write(store, Err(error)),
                Ok(sent) => {
                    self.sent += sent;
                    self.unacknowledged = None;
                    if self.sent == request.input.length as usize {
                        self.finish_write(store, Ok(self.sent));
                    }
                }
            }
        }
    }

    fn finish_write(&mut self, store: &mut Store, result: Result<usize>) {
        self.sent = 0;
        if let Some(write) = self.queue.pop().filter(|request| request.op == Op::Write as u16) {
            store.answer(&write, self.report(), result, 0);
        }
    }

    fn fail_queued(&mut self, store: &mut Store, error: Error) {
        while self.has_writes() {
            self.finish_write(store, Err(error));
        }
    }

    /// A slow peer can take a long time to make a large buffer writable, so what it acknowledges
    /// counts as progress too.
    fn check_patience(&mut self, store: &mut Store, scratch: &Scratch) {
        if self.unacknowledged.is_some() && self.watched.is_timer_running() {
            return;
        }
        let now = self.socket().query(sys::SIOCOUTQ, scratch).unwrap_or(0);
        if self.unacknowledged.replace(now) == Some(now) {
            self.fail_queued(store, errno(sys::ETIMEDOUT));
        } else {
            self.watched.restart_timer(CLOSE_PATIENCE_US);
        }
    }
}
