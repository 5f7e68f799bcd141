//! The way back: what the comm VM says is checked against what it was asked.

use crate::prelude::*;
use crate::request::{Request, Saved};
use crate::rules::address_in;
use crate::{control, options};
use linux_raw_sys::general::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLPRI, POLLRDHUP};
use linux_raw_sys::net::{MSG_PEEK, MSG_TRUNC};

const SHUT_RD: i32 = 0;
/// The `POLL*` bits that are taken from the comm VM. The compute kernel gets to see them.
#[expect(clippy::cast_possible_truncation)]
const READY_BITS: u16 = (POLLIN | POLLPRI | POLLOUT | POLLERR | POLLHUP | POLLRDHUP) as u16;

fn length(extent: &Option<Extent>) -> usize {
    extent.as_ref().map_or(0, Extent::length)
}

impl Request {
    /// The result, if it is one that the call can have.
    fn check(&mut self, result: i64) -> Option<Result<u64>> {
        let Call { op, args: [flags, control_room, _], input, output, .. } = &mut self.call;
        let most = match op {
            Op::Accept | Op::Name | Op::GetOption | Op::Read | Op::Resolve => length(output),
            Op::Interfaces => length(output),
            Op::Receive if *flags as u32 & MSG_TRUNC != 0 => u16::MAX.into(),
            Op::Receive => length(output).saturating_sub(ENVELOPE),
            Op::Send => length(input).saturating_sub(ENVELOPE),
            Op::Write => length(input),
            Op::Query => i32::MAX as usize,
            _ => 0,
        };
        let result = errno::check(result, most as u64)?;
        let Ok(count) = result else { return Some(result) };
        if *op == Op::Write && count != most as u64 {
            return None;
        }
        let Some(output) = output else { return Some(result) };
        let used = to_usize(count) + if *op == Op::Receive { ENVELOPE } else { 0 };
        if self.is_starved || output.back(used).is_err() {
            return Some(Err(ENOBUFS));
        }
        (*op != Op::Receive || is_sound(&output.get(0), *control_room as usize)).then_some(result)
    }
}

fn is_sound(envelope: &Envelope, control_room: usize) -> bool {
    let control_length = envelope.control_length as usize;
    let mut messages = control::walk(first(&envelope.control, control_length));
    envelope.address_length as usize <= MAX_ADDRESS
        && control_length <= control_room
        && messages.all(|it| it.is_ok_and(|it| options::may_receive(it.level, it.kind)))
}

impl Socket {
    /// Takes a `Connect` that is done, or in progress.
    fn note_connect(&mut self, call: &Call, is_done: bool) {
        let peer = call.named().ok();
        // Linux reports the end of a connection in progress without a look at the address.
        if !(is_done && self.phase == Phase::Connecting && peer.is_some()) {
            self.peer = peer;
            self.peer_name = call.input.as_ref().map(|input| input.get(0)).unwrap_or_default();
        }
        if self.kind == Kind::Tcp {
            self.phase = if is_done || peer.is_none() { Phase::Open } else { Phase::Connecting };
            if is_done && peer.is_some() {
                self.stream.get_or_insert_default();
            }
        }
    }
}

impl Relay {
    /// Handles an entry from the comm VM.
    pub(crate) fn handle_answer(&mut self, entry: &Entry, slot: usize) {
        if entry.op == Op::Event as u16 {
            let Some(&id) = self.numbers.get(&entry.socket) else { return };
            return self.update(id, Some(entry.ready), true);
        }
        self.empty_pocket(entry, slot);
        let is_answer = entry.op == Op::Done as u16 && self.in_flight(entry.tag).is_some();
        let Some(mut request) = is_answer.then(|| self.requests.remove(&entry.tag)).flatten()
        else {
            return refuse!("an answer to request {}, which is not in flight", entry.tag);
        };
        let (id, op, has_waited) = (request.call.socket, request.call.op, request.ticket.is_none());
        let result = request.check(entry.result).unwrap_or_else(|| {
            refuse!("the answer {} to a request to {op:?}", entry.result);
            Err(EIO)
        });
        if let Some((lookup, output)) =
            self.lookups.remove(&entry.tag).zip(request.call.output.as_ref())
        {
            return self.finish_lookup(lookup, output, result);
        }
        self.settle(*request, result);
        self.update(id, Some(entry.ready), has_waited && op == Op::Receive);
    }

    /// Ends a request with a checked result, and wakes the thread that waits for it.
    pub(crate) fn settle(
        &mut self,
        Request { mut call, ticket, .. }: Request,
        result: Result<u64>,
    ) {
        // An error here only means that the socket is gone.
        self.take_effect(&mut call, result).ok();
        let Some(ticket) = ticket else { return };
        if let Some(saved) = self.saved.get_mut(&ticket) {
            *saved = Saved::Answered(result, call.output);
        }
        // The comm VM chose the result, and the compute kernel needs only one bit of it.
        let outcome = errno::encode(result.and(Ok(0)).or(Err(EIO)));
        self.compute.iter_mut().for_each(|ring| ring.done(ticket, outcome));
    }

    fn take_effect(&mut self, call: &mut Call, result: Result<u64>) -> Result<()> {
        let socket = self.socket(call.socket)?;
        match (call.op, result) {
            // A `Write` was counted as it left, since its answer may be put off.
            (Op::Send, Ok(count)) => socket.usage.count_sent(count),
            (Op::Receive | Op::Read, Ok(count)) => socket.usage.count_received(count),
            (Op::Connect, _) => socket.connects = socket.connects.saturating_sub(1),
            _ => {}
        }
        if socket.kind == Kind::Udp {
            socket.note_datagram_call(call, result);
        }
        let [first_arg, ..] = call.args;
        match (call.op, result, &mut socket.stream) {
            (Op::Close, _, stream) => {
                let cancelled = stream.as_ref().and_then(|stream| stream.reading);
                let number = self.sockets.remove(&call.socket).and_then(|socket| socket.number);
                number.map(|number| self.numbers.remove(&number));
                cancelled.map(|tag| self.requests.remove(&tag));
            }
            (Op::Read, _, Some(stream)) => stream.arrive(call.output.take(), result),
            (Op::Write, _, Some(stream)) => stream.depart(call.input.take(), result),
            _ if socket.phase == Phase::Closing => {}
            (Op::Shutdown, Ok(_), Some(stream)) if first_arg != SHUT_RD => stream.shut(),
            (Op::SetOption, Ok(_), _) => socket.windows.note_option(call),
            (Op::Bind, Ok(_), _) => socket.port = call.named()?.port(),
            (Op::Listen, Ok(_), _) => socket.phase = Phase::Listening,
            (Op::Connect, Ok(_) | Err(EINPROGRESS), _) => socket.note_connect(call, result.is_ok()),
            (Op::Accept, Ok(count), _) => {
                let (id, port, windows) = (call.accepted(), socket.port, socket.windows);
                let accepted =
                    self.socket(id).ok().filter(|it| it.kind == Kind::Tcp).ok_or(EBADF)?;
                (accepted.port, accepted.windows, accepted.is_accepted) = (port, windows, true);
                accepted.peer = address_in(&call.output, to_usize(count)).ok();
                accepted.stream.get_or_insert_default();
                self.update(id, None, false);
            }
            _ => {}
        }
        Ok(())
    }

    /// Acts on a change of a socket: notices that it is connected, reads ahead, tells pollers.
    pub(crate) fn update(&mut self, id: SocketId, ready: Option<u16>, is_event: bool) {
        let Some(socket) = self.sockets.get_mut(&id).filter(|it| it.phase != Phase::Lost) else {
            return;
        };
        socket.ready = ready.map_or(socket.ready, |ready| ready & READY_BITS);
        let is_up = u32::from(socket.ready) & (POLLOUT | POLLERR | POLLHUP) == POLLOUT;
        if socket.phase == Phase::Connecting && is_up {
            socket.stream.get_or_insert_default();
        }
        let has_news = is_event && socket.stream.is_none();
        if !socket.stream.as_ref().is_some_and(|stream| stream.is_watched) {
            socket.publish(id, &mut self.compute, has_news);
        }
        self.read_ahead(id);
    }

    /// Whether a received message may reach the process. One that may not is thrown away.
    pub fn admit(&mut self, caller: &Trust, id: SocketId, envelope: &Envelope, flags: u32) -> bool {
        let Some(socket) = self.sockets.get_mut(&id) else { return false };
        let name = first(&envelope.address, envelope.address_length as usize);
        let is_admitted = socket.admits(caller, &self.hosts, name);
        if !is_admitted && flags & MSG_PEEK != 0 {
            let output = socket.store.reserve(ENVELOPE).ok();
            self.forward(Call { output, ..Call::new(Op::Receive, id) }, None);
            self.flush();
        }
        is_admitted
    }
}
