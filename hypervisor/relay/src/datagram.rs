//! Datagrams that skip the compute kernel: read-ahead, write-behind, and the replies to lookups.
//!
//! A socket that keeps receiving gets `Receive`s that wait in the comm VM. A datagram is written
//! behind only if one like it has just been sent, so the errors that Linux gives at once still come
//! at once. A later error is reported by a later call, as one from the network is.

use crate::control;
use crate::prelude::*;
use crate::stream::has_room;
use alloc::{boxed::Box, collections::VecDeque};
use linux_raw_sys::general::{POLLERR, POLLIN, POLLOUT, POLLRDHUP};
use linux_raw_sys::net::{MSG_CTRUNC, MSG_ERRQUEUE, MSG_PEEK, MSG_TRUNC};
use postern_abi::ring::{MAX_CONTROL, WAITS};
use zerocopy::IntoBytes;

/// How many datagrams a socket receives before it is read ahead. Most get only a reply or two.
const WARM_UP: u32 = 8;
/// The most datagrams that are read ahead, with those that have been asked for.
const AHEAD: usize = 128;

#[derive(Default)]
pub(crate) struct Datagrams {
    /// Each with its envelope, and whether the rules have admitted it.
    pub inbox: VecDeque<(Extent, bool)>,
    received: u32,
    /// How many `Receive`s wait in the comm VM.
    receiving: usize,
    /// Pages of the `Send`s that wait there.
    sending: usize,
    /// The envelope and the length of a datagram that was sent, with no change to the socket since.
    proven: Option<Box<(Envelope, usize)>>,
    /// Reported once.
    pub error: Option<Errno>,
}

impl Socket {
    /// The `POLL*` bits of a socket that is no stream, if it may hold `window` pages to send.
    pub fn datagram_readiness(&self, window: usize) -> u32 {
        let (it, mut ready) = (&self.datagrams, u32::from(self.ready));
        if it.receiving != 0 && ready & POLLRDHUP == 0 {
            ready &= !POLLIN;
        }
        if !has_room(it.sending, window, &self.store) {
            ready &= !POLLOUT;
        }
        ready | if it.inbox.is_empty() { 0 } else { POLLIN } | it.error.map_or(0, |_| POLLERR)
    }

    /// Takes the answer to any call on a UDP socket.
    pub fn note_datagram_call(&mut self, call: &mut Call, result: Result<u64>) {
        let (it, flags, has_waited) = (&mut self.datagrams, call.args[0], call.args[WAITS] != 0);
        match (call.op, has_waited, result) {
            (Op::Send, true, _) => {
                it.sending = it.sending.saturating_sub(call.input.as_ref().map_or(0, Extent::pages))
            }
            (Op::Send, false, Ok(_)) if flags == 0 && !self.was_corked => {
                it.proven = call.input.as_ref().map(|sent| Box::new((sent.get(0), sent.length())));
            }
            (Op::Receive, true, _) => {
                it.receiving = it.receiving.saturating_sub(1);
                if let (Some(output), Ok(count)) = (call.output.take(), result) {
                    it.inbox.push_back((output.truncated(ENVELOPE + to_usize(count)), false));
                }
            }
            (Op::Receive, false, Ok(_)) if flags as u32 & MSG_ERRQUEUE != 0 => it.error = None,
            (Op::Receive, false, Ok(_)) => it.received = it.received.saturating_add(1),
            (Op::Receive | Op::Name | Op::GetOption | Op::Query, ..) => {}
            _ => it.proven = None,
        }
        if let (true, Err(errno)) = (has_waited, result) {
            (it.error, it.proven) = (Some(errno), None);
        }
    }
}

/// Keeps the control messages that fit in `room` bytes.
fn cut_control(envelope: &mut Envelope, room: usize) {
    let mut kept = 0;
    for it in control::walk(first(&envelope.control, envelope.control_length as usize)).flatten() {
        match it.offset + it.data.len() {
            end if end > room => envelope.flags |= MSG_CTRUNC,
            end => kept = bounded(end.next_multiple_of(8).min(room)),
        }
    }
    envelope.control_length = kept;
}

/// A call that waits in the comm VM until its socket is ready.
fn waiting(op: Op, socket: SocketId, control_room: usize) -> Call {
    let mut call = Call { args: [0, bounded(control_room), 0], ..Call::new(op, socket) };
    call.args[WAITS] = 1;
    call
}

impl Relay {
    /// Checks and forwards a `Send` that need not be waited for, and returns its result.
    pub(crate) fn send_behind(&mut self, caller: &Trust, call: &mut Call) -> Result<Option<u64>> {
        let socket = self.sockets.get(&call.socket).filter(|_| self.can_wait());
        let Some((socket, proven)) =
            socket.and_then(|it| Some(it).zip(it.datagrams.proven.as_ref()))
        else {
            return Ok(None);
        };
        socket.check(caller, &self.hosts, call)?;
        let is_plain = call.args[0] == 0 && u32::from(socket.ready) & POLLERR == 0;
        let cost = call.cost();
        let is_like = |it: &mut Extent| it.length() <= proven.1 && proven.0 == it.get(0);
        let Some(input) = call.input.take_if(|it| is_plain && is_like(it)) else { return Ok(None) };
        self.charge(caller, cost)?;
        self.socket(call.socket)?.datagrams.sending += input.pages();
        let count = input.length().saturating_sub(ENVELOPE) as u64;
        self.forward(Call { input: Some(input), ..waiting(Op::Send, call.socket, 0) }, None);
        Ok(Some(count))
    }

    /// Asks for many datagrams at a time, so that the comm VM is seldom woken for it.
    fn receive_ahead(&mut self, id: SocketId) -> Result<()> {
        let can_wait = self.can_wait();
        let Socket { datagrams: it, store, .. } = self.socket(id)?;
        let held = it.receiving + it.inbox.len();
        if it.received >= WARM_UP && held <= AHEAD / 2 && !store.is_crowded() && can_wait {
            postern_base::frame::require_room()?;
            it.receiving += AHEAD - held;
            let store = store.clone();
            for _ in held..AHEAD {
                let output = store.reserve(ENVELOPE + usize::from(u16::MAX)).ok();
                self.forward(Call { output, ..waiting(Op::Receive, id, MAX_CONTROL) }, None);
            }
        }
        Ok(())
    }

    /// Performs a `Receive` if a datagram is at hand, and returns what `recvmsg` does.
    pub(crate) fn take_datagram(&mut self, caller: &Trust, call: &mut Call) -> Result<Option<u64>> {
        let [flags, room, _] = call.args.map(|arg| arg as u32);
        self.receive_ahead(call.socket).ok();
        let socket = self.sockets.get_mut(&call.socket).ok_or(EBADF)?;
        while let Some((datagram, is_admitted)) = socket.datagrams.inbox.pop_front() {
            let mut envelope: Envelope = datagram.get(0);
            let sender = first(&envelope.address, envelope.address_length as usize);
            if !is_admitted && !socket.admits(caller, &self.hosts, sender) {
                continue;
            }
            let (whole, most) = (datagram.length(), call.output.as_ref().map_or(0, Extent::length));
            let taken = whole.min(most);
            if flags & MSG_PEEK != 0 {
                let mut copy = socket.store.allocate(whole)?;
                datagram.parts(0, whole).for_each(|(at, part)| copy.write(at, part));
                socket.datagrams.inbox.push_front((copy, true));
            }
            cut_control(&mut envelope, room as usize);
            envelope.flags |= if taken < whole { MSG_TRUNC } else { 0 };
            call.output.insert(datagram.truncated(taken)).write(0, envelope.as_bytes());
            let length = if flags & MSG_TRUNC == 0 { taken } else { whole };
            return Ok(Some(length.saturating_sub(ENVELOPE) as u64));
        }
        Ok(None)
    }

    /// Whether the comm VM knows `WAITS`, as each that has pockets does.
    fn can_wait(&self) -> bool {
        self.comm.as_ref().is_some_and(|ring| ring.pockets.is_some())
    }
}
