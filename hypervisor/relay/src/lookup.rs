//! Lookups for host rules (G5). To a program that has one, the hypervisor plays the DNS forwarder.
//!
//! The comm VM gets the matched name in a request of its own, and resolves it on sockets of its
//! own. So the query's ID, type and spelling, and the options and port of the program's socket,
//! have no effect on what leaves.

use crate::address;
use crate::cap::PACKET_COST;
use crate::dns::Query;
use crate::prelude::*;
use alloc::vec::Vec;
use postern_abi::ring::{Address, MAX_ADDRESSES, MAX_LOOKUPS};
use zerocopy::{FromBytes, IntoBytes};

/// The longest message in a datagram. The reply tells a program to use TCP for more.
const MAX_DATAGRAM: usize = 512;
/// The longest query over TCP.
const MAX_QUERY: usize = 4096;

/// A `sockaddr`.
type Name = [u8; MAX_ADDRESS];

/// A query that waits for its reply.
pub(crate) struct Lookup {
    /// `None` once the socket is closed, since its ID may be used again.
    pub socket: Option<SocketId>,
    query: Query,
    /// The forwarder's `sockaddr`, as the program wrote it.
    server: Name,
}

impl Relay {
    /// Takes a message for the forwarder. Returns false if a rule such as `dns` lets it go there.
    fn ask(&mut self, caller: &Trust, id: SocketId, server: Name, message: &[u8]) -> Result<bool> {
        let query = Query::parse(message);
        let is_named = query.as_ref().is_some_and(|it| caller.policy.may_look_up(&it.name));
        let is_allowed = is_named && query.as_ref().is_some_and(Query::wants_addresses);
        let forwarder = address::parse(&server)?;
        if !is_allowed && caller.policy.allows_peer(forwarder.ip(), Some(forwarder.port())) {
            return Ok(false);
        }
        let Some(query) = query else {
            refuse!("{} a message to the DNS forwarder that is no query", caller.path);
            return Err(EACCES);
        };
        let lookup = Lookup { socket: Some(id), query, server };
        if is_allowed {
            return self.resolve(caller, id, lookup).map(|()| true);
        }
        // A resolver goes on through its search list only if a name does not exist.
        let (errno, reason) = match is_named {
            true => (EACCES, "a host rule allows only its addresses"),
            false => (ENOENT, "no rule allows it"),
        };
        refuse!("{} a lookup of {}: {reason}", caller.path, lookup.query.name);
        self.reply(&lookup, Err(errno)).map(|()| true)
    }

    fn resolve(&mut self, caller: &Trust, id: SocketId, lookup: Lookup) -> Result<()> {
        require(self.lookups.len() < MAX_LOOKUPS, ENOBUFS)?;
        let store = &self.socket(id)?.store;
        let input = Some(store.keep(lookup.query.name.as_bytes())?);
        let output = Some(store.reserve(size_of::<[Address; MAX_ADDRESSES]>())?);
        self.charge(caller, PACKET_COST + lookup.query.name.len())?;
        let tag = self.forward(Call { input, output, ..Call::new(Op::Resolve, id) }, None);
        self.lookups.insert(tag.ok_or(ENETDOWN)?, lookup);
        Ok(())
    }

    /// Takes the checked answer to a `Resolve`.
    pub(crate) fn finish_lookup(&mut self, lookup: Lookup, output: &Extent, size: Result<u64>) {
        let addresses: Vec<Address> = (0..to_usize(size.unwrap_or(0)) / size_of::<Address>())
            .map(|index| output.get(index * size_of::<Address>()))
            .collect();
        self.hosts.add(&lookup.query.name, &addresses);
        // A reply that finds no room is lost, as on a network.
        self.reply(&lookup, size.map(|_| &addresses[..])).ok();
    }

    fn reply(&mut self, lookup: &Lookup, found: Result<&[Address]>) -> Result<()> {
        let id = lookup.socket.ok_or(EBADF)?;
        let socket = self.sockets.get_mut(&id).ok_or(EBADF)?;
        if let Some(stream) = &mut socket.stream {
            let reply = lookup.query.reply(found, u16::MAX.into());
            let length = u16::to_be_bytes(bounded(reply.len()));
            stream.push(socket.store.keep(&[&length, &reply[..]].concat())?)?;
        } else {
            require(socket.datagrams.inbox.len() < MAX_LOOKUPS, ENOBUFS)?;
            let reply = lookup.query.reply(found, MAX_DATAGRAM);
            let envelope = address::envelope(&lookup.server);
            let datagram = socket.store.keep(&[envelope.as_bytes(), &reply].concat())?;
            socket.datagrams.inbox.push_back((datagram, true));
        }
        socket.publish(id, &mut self.compute, true);
        Ok(())
    }

    /// As [`Self::ask`], for a datagram with its envelope.
    pub(crate) fn ask_by_datagram(
        &mut self,
        caller: &Trust,
        id: SocketId,
        input: &Extent,
    ) -> Result<bool> {
        let message: [u8; MAX_DATAGRAM] = input.get(ENVELOPE);
        let message = first(&message, input.length().saturating_sub(ENVELOPE));
        self.ask(caller, id, input.get::<Envelope>(0).address, message)
    }

    /// Takes the next bytes of a stream to the forwarder, in which a length precedes each query.
    pub(crate) fn ask_by_stream(
        &mut self,
        caller: &Trust,
        id: SocketId,
        bytes: &[u8],
    ) -> Result<()> {
        let socket = self.socket(id)?;
        let (server, store) = (socket.peer_name, socket.store.clone());
        let pending = [&core::mem::take(&mut socket.partial_query), bytes].concat();
        let mut rest = &pending[..];
        while let Ok((length, after)) = u16::read_from_prefix(rest) {
            let length = usize::from(u16::from_be(length));
            require(length <= MAX_QUERY, EMSGSIZE)?;
            let Some((message, after)) = after.split_at_checked(length) else { break };
            if !self.ask(caller, id, server, message)? {
                self.write_behind(caller, id, store.keep(first(rest, rest.len() - after.len()))?)?;
            }
            rest = after;
        }
        self.socket(id).map(|socket| socket.partial_query = rest.into())
    }
}
