//! Describes the remote sockets, for `postern status`. No decision depends on anything here.

use crate::prelude::*;
use postern_abi::status::{self, Protocol, State};

/// The part of a socket's record that is kept: who made it, and how much it has carried.
#[derive(Default)]
pub(crate) struct Usage(status::Socket);

impl Usage {
    pub fn count_sent(&mut self, bytes: u64) {
        self.0.sent += bytes;
        counters::add(Counter::BytesSent, bytes);
    }

    pub fn count_received(&mut self, bytes: u64) {
        self.0.received += bytes;
        counters::add(Counter::BytesReceived, bytes);
    }
}

impl Relay {
    pub fn has_comm(&self) -> bool {
        self.comm.is_some()
    }

    /// Notes which program made a socket.
    pub fn attribute(&mut self, id: SocketId, program: u16) {
        if let Ok(socket) = self.socket(id) {
            socket.usage.0.program = program;
        }
    }

    /// The first socket whose ID is at least `from`, with that ID.
    pub fn describe(&self, from: u64) -> Option<(u64, status::Socket)> {
        let (id, socket) = self.sockets.range(SocketId(from.try_into().ok()?)..).next()?;
        let protocol = match socket.kind {
            Kind::Tcp => Protocol::Tcp,
            Kind::Udp => Protocol::Udp,
            Kind::Echo => Protocol::Echo,
            Kind::Netlink => Protocol::Netlink,
        };
        let state = match socket.phase {
            Phase::Open if socket.peer.is_none() => State::Open,
            Phase::Connecting if socket.stream.is_none() => State::Connecting,
            Phase::Open | Phase::Connecting => State::Connected,
            Phase::Listening => State::Listening,
            Phase::Closing => State::Closing,
            Phase::Lost => State::Lost,
        };
        let peer = socket.peer.map(|peer| match peer.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        let record = status::Socket {
            peer: peer.unwrap_or_default(),
            peer_port: socket.peer.map_or(0, |peer| peer.port()),
            port: socket.port,
            protocol: protocol as u8,
            state: state as u8,
            ..socket.usage.0
        };
        Some((id.0.into(), record))
    }
}
