//! What the hypervisor knows about a remote socket, from its creation to its end.

use crate::datagram::Datagrams;
use crate::prelude::*;
use crate::status::Usage;
use crate::stream::{Stream, Windows};
use crate::{Ring, Store};
use alloc::collections::VecDeque;
use alloc::{sync::Arc, vec::Vec};
use core::sync::atomic::{AtomicU16, Ordering::Relaxed};
use linux_raw_sys::general::{
    POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDNORM, POLLWRBAND, POLLWRNORM,
};
use linux_raw_sys::net::*;
use linux_raw_sys::netlink::NETLINK_ROUTE;
use postern_abi::ring::MAX_SOCKETS;

/// What the hypervisor and the compute VM know a remote socket by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SocketId(pub u32);

/// A socket's `POLL*` bits, which can be read without the relay's lock.
#[derive(Clone, Default)]
pub struct Readiness(Arc<AtomicU16>);

impl Readiness {
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed).into()
    }
}

/// The kinds of socket that are relayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Tcp,
    Udp,
    /// ICMP echo, which has no ports.
    Echo,
    /// Routing netlink, for reading the comm VM's interfaces.
    Netlink,
}

impl Kind {
    /// The kind that the arguments of `socket` ask for.
    pub fn of(caller: &Trust, family: u32, kind: u32, protocol: u32) -> Result<Self> {
        const TCP: u32 = IPPROTO_TCP as u32;
        const UDP: u32 = IPPROTO_UDP as u32;
        const UDPLITE: u32 = IPPROTO_UDPLITE as u32;
        const ICMP: u32 = IPPROTO_ICMP as u32;
        const ICMPV6: u32 = IPPROTO_ICMPV6;
        const SOCK_PACKET: u32 = 10;
        match (family, kind, protocol) {
            (AF_INET | AF_INET6, SOCK_STREAM, 0 | TCP) => Ok(Self::Tcp),
            (AF_INET | AF_INET6, SOCK_DGRAM, 0 | UDP | UDPLITE) => Ok(Self::Udp),
            (AF_INET, SOCK_DGRAM, ICMP) | (AF_INET6, SOCK_DGRAM, ICMPV6) => Ok(Self::Echo),
            (AF_NETLINK, SOCK_RAW | SOCK_DGRAM, NETLINK_ROUTE) => Ok(Self::Netlink),
            (AF_INET | AF_INET6, SOCK_RAW | SOCK_PACKET, _) | (AF_PACKET, ..) => {
                refuse!("{} a raw socket", caller.path);
                Err(EACCES)
            }
            (AF_INET | AF_INET6, SOCK_STREAM | SOCK_DGRAM, _) => Err(EPROTONOSUPPORT),
            (AF_INET | AF_INET6, ..) => Err(ESOCKTNOSUPPORT),
            (AF_NETLINK, ..) => Err(EPROTONOSUPPORT),
            _ => Err(EAFNOSUPPORT),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Open,
    /// The process has not yet been told that its `connect` is over.
    Connecting,
    Listening,
    /// Its number stays taken until the comm VM has let go of it.
    Closing,
    /// It went down with the comm VM.
    Lost,
}

pub(crate) struct Socket {
    pub kind: Kind,
    pub phase: Phase,
    /// What the comm VM knows it by, once it does.
    pub number: Option<u32>,
    /// The store of the process that made it, which read-ahead is charged to.
    pub store: Arc<Store>,
    /// `POLL*` bits as the comm VM last gave them.
    pub ready: u16,
    /// `POLL*` bits as the compute VM sees them.
    published: Readiness,
    /// The port that the process bound, or 0.
    pub port: u16,
    pub peer: Option<SocketAddr>,
    /// The `sockaddr` of `peer`, as it was given to `connect`.
    pub peer_name: [u8; MAX_ADDRESS],
    /// How many `Connect`s are in flight. Until none is, `peer` may be out of date.
    pub connects: u32,
    pub is_accepted: bool,
    /// It has passed from one program to another.
    pub is_shared: bool,
    /// The comm VM may hold the start of a datagram.
    pub was_corked: bool,
    pub datagrams: Datagrams,
    /// The start of a query on a stream.
    pub partial_query: Vec<u8>,
    /// The latest senders of datagrams to a `listen` port, which may be answered.
    pub heard: VecDeque<SocketAddr>,
    /// Present once a TCP socket is connected.
    pub stream: Option<Stream>,
    pub windows: Windows,
    pub usage: Usage,
}

impl Socket {
    fn readiness(&self) -> u16 {
        if let Some(stream) = &self.stream {
            return stream.readiness(self);
        }
        let mut ready = self.datagram_readiness(self.windows.send / 2);
        if ready & POLLIN != 0 {
            ready |= POLLRDNORM;
        }
        if ready & POLLOUT != 0 {
            ready |= if self.kind == Kind::Tcp { POLLWRNORM } else { POLLWRNORM | POLLWRBAND };
        }
        bounded(ready)
    }

    /// Shows the compute VM the socket's state, and wakes pollers if there is news for them.
    pub fn publish(&mut self, id: SocketId, compute: &mut Option<Ring>, has_news: bool) {
        let (Some(ring), ready) = (compute, self.readiness()) else { return };
        let before = self.published.0.swap(ready, Relaxed);
        if ready != before {
            ring.set_readiness(id.0, ready);
        }
        if self.phase != Phase::Closing && (has_news || ready & !before != 0) {
            ring.event(id.0, ready);
        }
    }

    pub fn lose(&mut self) {
        (self.phase, self.number) = (Phase::Lost, None);
        self.ready = bounded(POLLIN | POLLOUT | POLLERR | POLLHUP);
        self.stream.iter_mut().for_each(|stream| stream.reset(ENETDOWN));
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        counters::subtract(Counter::Sockets, 1);
    }
}

impl Relay {
    pub(crate) fn socket(&mut self, id: SocketId) -> Result<&mut Socket> {
        self.sockets.get_mut(&id).ok_or(EBADF)
    }

    /// Numbers a new socket, for a `Socket` or `Accept` call to create. It must be closed either way.
    pub fn open(&mut self, kind: Kind, store: &Arc<Store>) -> Result<SocketId> {
        let compute = self.compute.as_ref().filter(|_| self.comm.is_some()).ok_or(ENETDOWN)?;
        let numbers = (1..=MAX_SOCKETS).map(|step| (self.last_id + step) % MAX_SOCKETS);
        let id = numbers.map(SocketId).find(|id| !self.sockets.contains_key(id)).ok_or(ENFILE)?;
        self.last_id = id.0;
        compute.set_readiness(id.0, 0);
        counters::add(Counter::Sockets, 1);
        let socket = Socket {
            kind,
            phase: Phase::Open,
            number: None,
            store: store.clone(),
            ready: 0,
            published: Readiness::default(),
            port: 0,
            peer: None,
            peer_name: [0; MAX_ADDRESS],
            connects: 0,
            is_accepted: false,
            is_shared: false,
            was_corked: false,
            datagrams: Datagrams::default(),
            partial_query: Vec::new(),
            heard: VecDeque::new(),
            stream: None,
            windows: Windows::default(),
            usage: Usage::default(),
        };
        self.sockets.insert(id, socket);
        Ok(id)
    }

    pub fn readiness(&self, id: SocketId) -> Option<Readiness> {
        self.sockets.get(&id).map(|socket| socket.published.clone())
    }

    /// No trusted process holds the socket any more. Bytes already written are still sent.
    pub fn close(&mut self, id: SocketId) {
        for lookup in self.lookups.values_mut() {
            lookup.socket.take_if(|socket| *socket == id);
        }
        let Ok(socket) = self.socket(id) else { return };
        if socket.number.is_none() {
            self.sockets.remove(&id);
            return;
        }
        socket.phase = Phase::Closing;
        socket.datagrams.inbox.clear();
        socket.stream.iter_mut().for_each(Stream::discard_inbox);
        self.forward(Call::new(Op::Close, id), None);
        self.flush();
    }

    /// Whether `accept` would find nobody, which spares the comm VM the question.
    pub fn has_no_caller(&mut self, id: SocketId) -> bool {
        self.socket(id).is_ok_and(|it| it.phase == Phase::Listening && it.ready == 0)
    }

    /// What `connect` returns on a socket that is connected; `None` if the comm VM must be asked.
    pub fn reconnect(&mut self, id: SocketId) -> Option<Result<u64>> {
        let socket = self.socket(id).ok().filter(|socket| socket.stream.is_some())?;
        if socket.phase != Phase::Connecting {
            return Some(Err(EISCONN));
        }
        socket.phase = Phase::Open;
        Some(Ok(0))
    }
}
