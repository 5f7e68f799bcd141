//! Connected streams: read-ahead and write-behind through the store.
//!
//! A send or receive here needs neither VM to run. As in TCP itself, an error that comes
//! after a send has returned is reported by a later call.

use crate::Store;
use crate::prelude::*;
use alloc::collections::VecDeque;
use core::ops::Range;
use linux_raw_sys::general::*;
use linux_raw_sys::net::{SO_RCVBUF, SO_SNDBUF, SOL_SOCKET};
use postern_abi::ring::MAX_PAYLOAD;
use postern_base::frame::PAGE_SIZE;

/// The most pages that one stream may hold in each direction, but for one last request.
const WINDOW_PAGES: usize = 256;

/// How many pages a socket may hold each way. A program that sets a small buffer gets no more than
/// that again here, so that it feels its peer's pace.
#[derive(Clone, Copy)]
pub(crate) struct Windows {
    pub send: usize,
    receive: usize,
}

impl Default for Windows {
    fn default() -> Self {
        Self { send: WINDOW_PAGES, receive: WINDOW_PAGES }
    }
}

impl Windows {
    /// Takes a `SetOption` that has succeeded.
    pub fn note_option(&mut self, call: &Call) {
        let bytes: u32 = call.input.as_ref().map_or(0, |input| input.get(0));
        let pages = (bytes as usize / PAGE_SIZE).clamp(1, WINDOW_PAGES);
        match call.args.map(|arg| arg as u32) {
            [SOL_SOCKET, SO_SNDBUF, _] => self.send = pages,
            [SOL_SOCKET, SO_RCVBUF, _] => self.receive = pages,
            _ => {}
        }
    }
}

/// The most bytes of one request, in a window of this many pages.
fn piece_size(window: usize) -> usize {
    (window * PAGE_SIZE).min(MAX_PAYLOAD as usize)
}

#[derive(Default)]
pub(crate) struct Stream {
    /// What has arrived, with the part of each extent that is still unread.
    inbox: VecDeque<(Extent, Range<usize>)>,
    inbox_pages: usize,
    /// The tag of the `Read` in flight.
    pub reading: Option<u64>,
    /// Pages of the `Write`s in flight.
    outbox_pages: usize,
    /// Nothing more will arrive.
    has_ended: bool,
    /// Reading ahead has stopped at urgent data, which Linux drops once a read has passed it.
    is_at_mark: bool,
    /// The program has read up to that mark and wants more.
    passes_mark: bool,
    /// Nothing more can be sent.
    is_shut: bool,
    /// A thread is spinning for the next bytes, so the compute VM need not hear of them.
    pub is_watched: bool,
    /// The hypervisor is its peer, so the comm VM has nothing to read.
    is_local: bool,
    /// Reported once.
    error: Option<Errno>,
}

/// Whether a direction that holds `pages` is below `limit` and may take more. One page never
/// counts, so the comm VM may put off answering one small `Write`.
pub(crate) fn has_room(pages: usize, limit: usize, store: &Store) -> bool {
    pages <= 1 || pages < limit && !store.is_crowded()
}

impl Stream {
    /// A stream to the DNS forwarder that the hypervisor plays.
    pub fn local() -> Self {
        Self { is_local: true, ..Self::default() }
    }

    /// Adds bytes of the hypervisor's own to what has arrived.
    pub fn push(&mut self, extent: Extent) -> Result<()> {
        require(self.inbox_pages < WINDOW_PAGES, ENOBUFS)?;
        let unread = 0..extent.length();
        self.inbox_pages += extent.pages();
        self.inbox.push_back((extent, unread));
        Ok(())
    }

    pub fn is_readable(&self) -> bool {
        !self.inbox.is_empty() || self.has_ended
    }

    pub fn readiness(&self, socket: &Socket) -> u16 {
        let is_told = |event| u32::from(socket.ready) & event != 0;
        // A writer is woken at half the window, so that it finds room for more than one request.
        let is_writable = has_room(self.outbox_pages, socket.windows.send / 2, &socket.store);
        let bits = [
            (self.is_readable() || self.is_at_mark && is_told(POLLIN), POLLIN | POLLRDNORM),
            (is_told(POLLPRI), POLLPRI),
            (is_writable || self.is_shut, POLLOUT | POLLWRNORM),
            (self.has_ended, POLLRDHUP),
            (self.has_ended && self.is_shut, POLLHUP),
            (self.error.is_some(), POLLERR),
        ];
        bounded(bits.iter().filter(|(holds, _)| *holds).map(|(_, bits)| bits).sum::<u32>())
    }

    /// Takes the answer to a `Read`.
    pub fn arrive(&mut self, extent: Option<Extent>, result: Result<u64>) {
        (self.reading, self.passes_mark) = (None, false);
        match (extent, result) {
            (_, Err(EAGAIN)) => self.is_at_mark = true,
            (_, Err(errno)) => self.reset(errno),
            (Some(extent), Ok(count @ 1..)) => {
                self.inbox_pages += extent.pages();
                self.inbox.push_back((extent, 0..to_usize(count)));
            }
            _ => self.has_ended = true,
        }
    }

    /// Takes the answer to a `Write`.
    pub fn depart(&mut self, extent: Option<Extent>, result: Result<u64>) {
        let pages = extent.map_or(0, |extent| extent.pages());
        self.outbox_pages = self.outbox_pages.saturating_sub(pages);
        if let Err(errno) = result {
            self.error = self.error.or((errno != EPIPE && !self.is_shut).then_some(errno));
            self.shut();
        }
    }

    pub fn shut(&mut self) {
        self.is_shut = true;
    }

    pub fn reset(&mut self, errno: Errno) {
        if !self.has_ended {
            self.error = Some(errno);
        }
        (self.has_ended, self.is_shut) = (true, true);
    }

    pub fn discard_inbox(&mut self) {
        (self.inbox, self.inbox_pages) = Default::default();
    }

    fn copy_out(&self, most: usize, sink: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<usize> {
        let mut count = 0;
        for (extent, unread) in &self.inbox {
            let length = unread.len().min(most - count);
            extent.parts(unread.start, length).try_for_each(|(_, part)| sink(part))?;
            count += length;
        }
        Ok(count)
    }

    fn consume(&mut self, mut count: usize) {
        while let Some((extent, unread)) = self.inbox.front_mut() {
            if count < unread.len() {
                unread.start += count;
                break;
            }
            count -= unread.len();
            self.inbox_pages -= extent.pages();
            self.inbox.pop_front();
        }
    }
}

impl Relay {
    /// Runs `action` on a connected stream, then lets both VMs know what follows from it.
    fn with_stream<T>(
        &mut self,
        id: SocketId,
        action: impl FnOnce(&mut Stream, &Store, Windows) -> Result<T>,
    ) -> Result<T> {
        let socket = self.sockets.get_mut(&id).ok_or(EBADF)?;
        let stream = socket.stream.as_mut().ok_or(ENOTCONN)?;
        stream.is_watched = false;
        let result = action(stream, &socket.store, socket.windows);
        socket.publish(id, &mut self.compute, false);
        self.read_ahead(id);
        self.flush();
        result
    }

    /// Keeps a `Read` in flight while the inbox has room.
    pub(crate) fn read_ahead(&mut self, id: SocketId) {
        let Ok(socket) = self.socket(id) else { return };
        let Some(stream) = &mut socket.stream else { return };
        let is_wanted = !stream.has_ended && !stream.is_local && socket.phase != Phase::Closing;
        let has_room = has_room(stream.inbox_pages, socket.windows.receive, &socket.store);
        if is_wanted && has_room && stream.reading.is_none() && !stream.is_at_mark {
            let output = socket.store.reserve(piece_size(socket.windows.receive)).ok();
            let args = [stream.passes_mark.into(), 0, 0];
            let tag = self.forward(Call { args, output, ..Call::new(Op::Read, id) }, None);
            if let Ok(Socket { stream: Some(stream), .. }) = self.socket(id) {
                stream.reading = tag;
            }
        }
    }

    /// Whether the other functions of this file apply to the socket.
    pub fn is_stream(&self, id: SocketId) -> bool {
        self.sockets.get(&id).is_some_and(|socket| socket.stream.is_some())
    }

    /// Hands `sink` up to `most` bytes that have arrived. Returns 0 at the end of the stream.
    pub fn read(
        &mut self,
        id: SocketId,
        most: usize,
        is_peek: bool,
        sink: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<usize> {
        self.with_stream(id, |stream, _, _| {
            if stream.inbox.is_empty() {
                stream.passes_mark |= core::mem::take(&mut stream.is_at_mark);
                require(stream.has_ended, EAGAIN)?;
                return stream.error.take().map_or(Ok(0), Err);
            }
            let count = stream.copy_out(most, sink)?;
            counters::add(Counter::StreamCalls, 1);
            stream.consume(if is_peek { 0 } else { count });
            Ok(count)
        })
    }

    /// Whether [`Self::write`] may be called: `EAGAIN` while the window is full. A call that
    /// has already sent bytes reports those, so only its first piece takes a pending error.
    pub fn may_write(&mut self, id: SocketId, is_first: bool) -> Result<()> {
        self.with_stream(id, |stream, store, windows| {
            stream.error.take_if(|_| is_first).map_or(Ok(()), Err)?;
            require(!stream.is_shut, EPIPE)?;
            require(has_room(stream.outbox_pages, windows.send, store), EAGAIN)?;
            counters::add(Counter::StreamCalls, is_first.into());
            Ok(())
        })
    }

    /// The most bytes for one [`Self::write`].
    pub fn piece_size(&self, id: SocketId) -> usize {
        piece_size(self.sockets.get(&id).map_or(1, |socket| socket.windows.send))
    }

    /// Sends an extent.
    pub fn write(&mut self, caller: &Trust, id: SocketId, extent: Extent) -> Result<()> {
        self.check_stream(caller, id)?;
        let result = if self.socket(id)?.is_for_lookups(&caller.policy) {
            let mut parts = extent.parts(0, extent.length());
            parts.try_for_each(|(_, part)| self.ask_by_stream(caller, id, part))
        } else {
            self.write_behind(caller, id, extent)
        };
        self.with_stream(id, |_, _, _| result)
    }

    pub(crate) fn write_behind(
        &mut self,
        caller: &Trust,
        id: SocketId,
        extent: Extent,
    ) -> Result<()> {
        self.charge(caller, extent.length())?;
        let socket = self.socket(id)?;
        socket.stream.as_mut().ok_or(ENOTCONN)?.outbox_pages += extent.pages();
        socket.usage.count_sent(extent.length() as u64);
        self.forward(Call { input: Some(extent), ..Call::new(Op::Write, id) }, None);
        Ok(())
    }

    /// `FIONREAD`.
    pub fn unread(&mut self, id: SocketId) -> Result<usize> {
        self.with_stream(id, |stream, _, _| Ok(stream.inbox.iter().map(|(_, it)| it.len()).sum()))
    }

    /// `SO_ERROR`.
    pub fn take_error(&mut self, id: SocketId) -> Result<Option<Errno>> {
        self.with_stream(id, |stream, _, _| Ok(stream.error.take()))
    }
}
