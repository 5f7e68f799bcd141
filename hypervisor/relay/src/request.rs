//! The way out: a call is saved, compared with the compute VM's entry, and forwarded (G3).
//!
//! The compute kernel can make the hypervisor use up tickets and socket IDs without a trace on the
//! other side. So the comm VM sees neither: its tags, socket numbers and store offsets are given
//! out as requests are forwarded, and count nothing but what it has been sent.

use crate::prelude::*;
use crate::rules::address_in;
use alloc::{boxed::Box, collections::BTreeMap};
use postern_abi::ring::MAX_SOCKETS;

/// A call on a remote socket, with the arguments that `ring::Op` lists.
pub struct Call {
    pub op: Op,
    pub socket: SocketId,
    pub args: [i32; 3],
    pub input: Option<Extent>,
    pub output: Option<Extent>,
}

impl Call {
    pub fn new(op: Op, socket: SocketId) -> Self {
        Self { op, socket, args: [0; 3], input: None, output: None }
    }

    /// The only source of what either VM finds in a request.
    fn entry(&self, tag: u64, socket: u32) -> Entry {
        let [first, second, third] = self.args;
        Entry {
            op: self.op as u16,
            socket,
            tag,
            args: [first, second, third, 0, 0, 0],
            input: self.input.as_ref().map(Extent::span).unwrap_or_default(),
            output: self.output.as_ref().map(Extent::span).unwrap_or_default(),
            ..Entry::default()
        }
    }

    /// The address that a `Connect` or a `Bind` names.
    pub(crate) fn named(&self) -> Result<SocketAddr> {
        address_in(&self.input, self.input.as_ref().map_or(0, Extent::length))
    }

    /// The socket that an `Accept` creates.
    pub(crate) fn accepted(&self) -> SocketId {
        SocketId(self.args[0] as u32)
    }
}

/// A call that a thread waits for.
pub(crate) enum Saved {
    /// The compute VM has yet to submit it.
    Unsubmitted(Call),
    Forwarded,
    Answered(Result<u64>, Option<Extent>),
}

/// By tag. Each socket can get a `Read` and a `Close` that cannot ask for room first, and only with
/// boxes do the half-empty nodes of so many fit in the heap's reserve.
pub(crate) type Requests = BTreeMap<u64, Box<Request>>;

/// A call in flight to the comm VM.
pub(crate) struct Request {
    pub call: Call,
    /// Of the saved call, if it was one.
    pub ticket: Option<u64>,
    /// The store had no pages for what the comm VM wrote.
    pub is_starved: bool,
}

impl Relay {
    /// Checks a call against the caller's rule and saves it. Returns the entry that the client
    /// module must submit, whose tag is the ticket for [`Self::finish`].
    pub fn save(&mut self, caller: &Trust, mut call: Call) -> Result<Entry> {
        let socket = self.sockets.get(&call.socket).ok_or(EBADF)?;
        socket.check(caller, &self.hosts, &mut call)?;
        if call.op == Op::Send && socket.stream.is_some() {
            self.check_stream(caller, call.socket)?;
        }
        let is_new_stream = socket.kind == Kind::Tcp && socket.phase != Phase::Connecting;
        self.charge(caller, call.cost())?;
        if call.op == Op::Connect && is_new_stream {
            if let Ok(peer) = call.named() {
                log::info!("{} connects to {peer}", caller.path);
            }
        }
        self.last_ticket += 1;
        let entry = call.entry(self.last_ticket, call.socket.0);
        self.saved.insert(entry.tag, Saved::Unsubmitted(call));
        Ok(entry)
    }

    /// Handles an entry from the compute VM. It can only release a saved call, once.
    pub(crate) fn compare_and_forward(&mut self, submitted: &Entry) {
        let ticket = submitted.tag;
        if let Some(saved @ Saved::Unsubmitted(_)) = self.saved.get_mut(&ticket) {
            match core::mem::replace(saved, Saved::Forwarded) {
                Saved::Unsubmitted(call) if call.entry(ticket, call.socket.0) == *submitted => {
                    return self.release(call, ticket);
                }
                _ => *saved = Saved::Answered(Err(EPERM), None),
            }
        }
        refuse!("a ring entry that differs from the saved call");
        self.compute.iter_mut().for_each(|ring| ring.done(ticket, errno::encode(Err(EPERM))));
    }

    fn release(&mut self, call: Call, ticket: u64) {
        let ticket = Some(ticket);
        match self.sockets.get_mut(&call.socket).map(|socket| socket.release(&call)) {
            Some(Err(errno)) => {
                self.settle(Request { call, ticket, is_starved: false }, Err(errno))
            }
            _ => drop(self.forward(call, ticket)),
        }
    }

    /// Queues a call for the comm VM and returns its tag. It fails at once if there is no way there.
    pub(crate) fn forward(&mut self, mut call: Call, ticket: Option<u64>) -> Option<u64> {
        let entry = self.address(&mut call);
        let request = Request { call, ticket, is_starved: false };
        let Some((entry, ring)) = entry.zip(self.comm.as_mut()) else {
            self.settle(request, Err(ENETDOWN));
            return None;
        };
        counters::add(Counter::RelayRequests, 1);
        ring.request(entry);
        self.requests.insert(entry.tag, Box::new(request));
        Some(entry.tag)
    }

    /// The comm VM's entry for a call.
    fn address(&mut self, call: &mut Call) -> Option<Entry> {
        let socket = self.sockets.get(&call.socket).filter(|it| it.phase != Phase::Lost)?;
        let number = match call.op {
            Op::Socket => self.introduce(call.socket)?,
            Op::Resolve => 0,
            _ => socket.number?,
        };
        call.input.iter_mut().chain(&mut call.output).for_each(Extent::place);
        let mut entry = call.entry(self.last_tag + 1, number);
        if call.op == Op::Accept {
            entry.args[0] = self.introduce(call.accepted())? as i32;
        }
        self.last_tag = entry.tag;
        Some(entry)
    }

    /// Gives a socket the number by which the comm VM is to know it.
    fn introduce(&mut self, id: SocketId) -> Option<u32> {
        let socket = self.sockets.get_mut(&id).filter(|it| it.number.is_none())?;
        let mut numbers = (1..=MAX_SOCKETS).map(|step| (self.last_number + step) % MAX_SOCKETS);
        self.last_number = numbers.find(|number| !self.numbers.contains_key(number))?;
        self.numbers.insert(self.last_number, id);
        socket.number = Some(self.last_number);
        socket.number
    }

    /// Ends a saved call. Returns its result and output, or `None` if it has no answer: then it
    /// is never forwarded, or its answer is dropped.
    pub fn finish(&mut self, ticket: u64) -> Option<(Result<u64>, Option<Extent>)> {
        let Saved::Answered(result, output) = self.saved.remove(&ticket)? else { return None };
        Some((result, output))
    }
}
