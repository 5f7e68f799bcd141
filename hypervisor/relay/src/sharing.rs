//! Sockets that pass through `exec` to another program, whose rules may differ (G5).
//!
//! Either holder can change such a socket while the compute kernel holds up a call of the other.
//! So a call is made independent of the socket's state as it is saved, or is checked again later.

use crate::hosts::Hosts;
use crate::prelude::*;
use crate::{address, options};
use linux_raw_sys::net::MSG_MORE;
use zerocopy::IntoBytes;

impl Socket {
    /// Returns where a datagram goes. One that names no peer is given the socket's present one.
    pub fn pin_destination(&self, input: &mut Extent) -> Result<SocketAddr> {
        let mut envelope: Envelope = input.get(0);
        if envelope.address_length == 0 {
            require(self.peer.is_some(), EDESTADDRREQ)?;
            let Envelope { address, address_length, .. } = address::envelope(&self.peer_name);
            (envelope.address, envelope.address_length) = (address, address_length);
            input.write(0, envelope.as_bytes());
        }
        address::parse(first(&envelope.address, envelope.address_length as usize))
    }

    /// The last check of a saved call, as the compute kernel lets it go.
    pub fn release(&mut self, call: &Call) -> Result<()> {
        let [first_arg, second_arg, _] = call.args.map(|arg| arg as u32);
        let corks = match call.op {
            Op::Connect => {
                self.connects += 1;
                return require(self.stream.is_none(), EISCONN);
            }
            Op::Send => first_arg & MSG_MORE != 0,
            Op::SetOption => (first_arg, second_arg) == (options::SOL_UDP, options::UDP_CORK),
            _ => false,
        };
        // Linux adds to a corked datagram whatever is sent next, whichever peer that names.
        if corks && self.kind == Kind::Udp {
            permit!(!self.is_shared, "corking a datagram socket that two programs hold")?;
            self.was_corked = true;
        }
        Ok(())
    }

    /// Whether a program with this policy could have set the socket up itself.
    fn suits(&self, policy: &Policy, hosts: &Hosts) -> bool {
        match self.peer {
            // Datagrams are checked one by one.
            _ if self.kind != Kind::Tcp => !self.was_corked,
            _ if policy.is_unrestricted() => true,
            _ if self.is_accepted || self.phase == Phase::Listening => self.serves(policy),
            Some(peer) => self.connects == 0 && self.reaches(policy, hosts, peer),
            None => false,
        }
    }
}

impl Relay {
    /// Whether another program may inherit a socket. If so, the socket counts as shared from now on.
    pub fn suits(&mut self, id: SocketId, policy: &Policy) -> bool {
        let Some(socket) = self.sockets.get_mut(&id) else { return false };
        let suits = socket.suits(policy, &self.hosts);
        socket.is_shared |= suits;
        suits
    }

    /// Whether a program may move bytes on a connected stream. If it may, the peer stays the same.
    pub fn check_stream(&self, Trust { path, policy }: &Trust, id: SocketId) -> Result<()> {
        let socket = self.sockets.get(&id).filter(|it| it.stream.is_some()).ok_or(ENOTCONN)?;
        let suits = !socket.is_shared || socket.suits(policy, &self.hosts);
        permit!(suits, "{path} a stream that another program has connected: no rule allows it")
    }
}
