//! One remote socket, with the requests that stay in flight on it: `Read`, `Write` and `Close`, and a
//! `Send` or `Receive` that waits.

use crate::batch::{self, Batch};
use crate::common::abi::ring::{Entry, Envelope, Op, POCKETED, WAITS};
use crate::common::{errno, ring, sys};
use crate::fifo::Fifo;
use crate::requests;
use crate::scratch::Scratch;
use crate::socket::Socket;
use crate::store::Store;
use crate::wake;
use crate::watch::Watched;
use core::mem::size_of;
use kernel::prelude::*;

/// How long a `Close` waits for queued `Write`s while the peer takes nothing.
const CLOSE_PATIENCE_US: u64 = 60_000_000;
/// So that the program works on the first datagrams of a burst while the rest are being read.
const DATAGRAMS_PER_KICK: usize = 16;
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
    receives: Fifo<Entry>,
    batch: Batch,
    /// `Write`s or `Send`s, and any `Shutdown` of the sending side that waits behind them.
    queue: Fifo<Entry>,
    /// Bytes sent of the first `Write`.
    sent: usize,
    /// Whether like datagrams may be sent in one call.
    pub(crate) joins_datagrams: bool,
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
            receives: Fifo::new(),
            batch: Batch::default(),
            queue: Fifo::new(),
            sent: 0,
            joins_datagrams: true,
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

    pub(crate) fn park_receive(&mut self, request: &Entry) -> Result {
        if self.receives.is_empty() {
            wake::stir(self.number, true);
        }
        self.receives.push(*request)
    }

    /// Bytes from a pocket are sent while they are at hand. Others are left for later in the round,
    /// when it is known whether more `Write`s follow.
    pub(crate) fn queue_write(&mut self, request: &Entry, store: &mut Store) -> Result {
        let may_join =
            self.joins_datagrams && request.op == Op::Send as u16 && self.has_more_coming();
        let is_next = !self.has_writes() && !may_join;
        self.queue.push(*request)?;
        self.batch.stop(self.watched.socket());
        if is_next && request.args[POCKETED] != 0 {
            self.send_queued(store);
        }
        if self.has_writes() {
            store.keep_input(request);
            wake::stir(self.number, false);
        }
        Ok(())
    }

    /// Whether the ring's next request has more to send on this socket.
    fn has_more_coming(&self) -> bool {
        let sends = |it: &Entry| {
            it.op == Op::Write as u16 || it.op == Op::Send as u16 && it.args[WAITS] != 0
        };
        ring::peek().is_some_and(|next| sends(&next) && next.socket == self.number)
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

    pub(crate) fn close(&mut self, request: &Entry, store: &mut Store) {
        self.fail_receives(store);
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
        self.fail_receives(store);
        self.fail_queued(store, error);
    }

    fn fail_receives(&mut self, store: &mut Store) {
        while let Some(request) = self.receives.pop() {
            store.answer(&request, self.report(), Err(errno(sys::ECONNABORTED)), 0);
        }
    }

    fn try_receives(&mut self, store: &mut Store) {
        for count in 1.. {
            let Some(request) = self.receives.get(0) else { return };
            let (output, room) = (store.output(&request), request.args[1] as usize);
            let received = requests::receive(self.socket(), output, 0, room);
            if received == Err(EAGAIN) {
                return;
            }
            self.receives.pop();
            let (result, length) = (received.map(|it| it.0), received.map_or(0, |it| it.1));
            store.answer(&request, self.report(), result, length);
            if count % DATAGRAMS_PER_KICK == 0 {
                ring::flush();
            }
        }
    }

    /// Does whatever the socket now allows.
    pub(crate) fn attend(&mut self, arrival: bool, store: &mut Store, scratch: &Scratch) {
        // Reading goes first: a reset is reported once, and programs expect it from `recv`.
        if arrival {
            self.try_read(store, scratch);
            self.try_receives(store);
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
            let queued = self.queue.iter();
            match self.joins_datagrams.then(|| store.send_segments(self.socket(), queued)).flatten()
            {
                Some(Ok(count)) => {
                    (0..count).for_each(|_| self.finish_datagram(store));
                    continue;
                }
                Some(Err(error)) if error == EAGAIN => return,
                // The route or the device cannot take segments of this size.
                Some(Err(error)) if [EINVAL, EIO, errno(sys::EMSGSIZE)].contains(&error) => {
                    self.joins_datagrams = false
                }
                Some(Err(error)) => {
                    self.finish_write(store, Err(error));
                    continue;
                }
                None => {}
            }
            store.fetch_writes(self.queue.iter());
            let next = self.queue.get(1).map(|next| next.op == Op::Write as u16);
            let more = next.unwrap_or_else(|| self.has_more_coming());
            match store.write(&request, self.socket(), self.sent, more) {
                Err(error) if error == EAGAIN => return,
                Err(error) => self.finish_write(store, Err(error)),
                Ok(_) if request.op == Op::Send as u16 => self.finish_datagram(store),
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

    fn finish_datagram(&mut self, store: &mut Store) {
        let length = self.queue.get(0).map_or(0, |sent| sent.input.length as usize);
        self.unacknowledged = None;
        self.finish_write(store, Ok(length.saturating_sub(size_of::<Envelope>())));
    }

    fn finish_write(&mut self, store: &mut Store, result: Result<usize>) {
        self.sent = 0;
        if let Some(write) = self.queue.pop().filter(|request| request.op != Op::Shutdown as u16) {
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
