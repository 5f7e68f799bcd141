//! The relay between fake guests. The tests play the trusted process and both kernels.

mod answers;
mod cap;
mod datagrams;
mod dns;
mod edges_of_lookups;
mod limits;
mod lookups;
mod pockets;
mod requests;
mod rules;
mod sharing;
mod sockets;
mod streams;
mod wakeups;

use postern_abi::ring::{Entry, Op};
use postern_base::errno::Result;
use postern_config::{Config, Trust};
use postern_fuzz::rig::{Link, address, envelope};
use postern_relay::{Call, Extent, Kind, SocketId, Store};
use std::sync::Arc;

const PEER: &str = "10.0.0.1:80";

/// One program on a relay.
struct Bench {
    link: Link,
    trust: Trust,
    store: Arc<Store>,
}

fn trust(rules: &str) -> Trust {
    Config::parse(&format!("trust=/bin/a@{rules}")).unwrap().trust.remove(0)
}

impl Bench {
    fn new(rules: &str) -> Self {
        Self { link: Link::new(4), trust: trust(rules), store: Arc::default() }
    }

    fn with_input(&self, op: Op, socket: SocketId, bytes: &[u8]) -> Call {
        Call { input: Some(self.store.keep(bytes).unwrap()), ..Call::new(op, socket) }
    }

    fn with_output(&self, op: Op, socket: SocketId, length: usize) -> Call {
        Call { output: Some(self.store.reserve(length).unwrap()), ..Call::new(op, socket) }
    }

    fn datagram(&self, socket: SocketId, to: &str) -> Call {
        self.with_input(Op::Send, socket, &envelope(&address(to), &[], b"hello"))
    }

    fn save(&self, call: Call) -> Result<Entry> {
        self.link.relay().save(&self.trust, call)
    }

    /// Saves and submits a call. Returns the compute VM's entry and the comm VM's.
    fn forward(&self, call: Call) -> Result<(Entry, Entry)> {
        let saved = self.save(call)?;
        self.link.compute.submit(&saved).unwrap();
        Ok((saved, self.link.comm.take_one()))
    }

    fn finish(&self, saved: &Entry) -> Option<Result<u64>> {
        self.link.relay().finish(saved.tag).map(|(result, _)| result)
    }

    /// A whole call, to which the comm VM gives this output and result.
    fn exchange(&self, call: Call, output: &[u8], result: i64) -> Result<(u64, Option<Extent>)> {
        let (saved, request) = self.forward(call)?;
        if !output.is_empty() {
            self.link.output(&request, output).unwrap();
        }
        self.link.answer(&request, result);
        let (result, output) = self.link.relay().finish(saved.tag).unwrap();
        Ok((result?, output))
    }

    /// A whole call that the comm VM answers with 0.
    fn call(&self, call: Call) -> Result<u64> {
        self.exchange(call, &[], 0).map(|(result, _)| result)
    }

    fn socket(&self, kind: Kind) -> SocketId {
        let socket = self.link.relay().open(kind, &self.store).unwrap();
        self.call(Call::new(Op::Socket, socket)).unwrap();
        socket
    }

    /// A connected stream, and its first `Read`.
    fn stream(&self) -> (SocketId, Entry) {
        let socket = self.socket(Kind::Tcp);
        self.call(self.with_input(Op::Connect, socket, &address(PEER))).unwrap();
        (socket, self.link.comm.take_one())
    }

    fn read(&self, socket: SocketId, most: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.link.relay().read(socket, most, false, &mut |part| {
            bytes.extend(part);
            Ok(())
        })?;
        Ok(bytes)
    }

    /// Receives a datagram that the hypervisor holds into `room` bytes, with its envelope.
    fn take_reply(&self, socket: SocketId, room: usize, flags: u32) -> Option<(u64, Extent)> {
        let call = self.with_output(Op::Receive, socket, room);
        let mut call = Call { args: [flags as i32, 0, 0], ..call };
        self.link.relay().receive_at_hand(&self.trust, &mut call).unwrap().zip(call.output)
    }

    fn write(&self, socket: SocketId, bytes: &[u8]) -> Result<()> {
        self.link.relay().may_write(socket, true)?;
        self.link.relay().write(&self.trust, socket, self.store.keep(bytes)?)
    }
}
