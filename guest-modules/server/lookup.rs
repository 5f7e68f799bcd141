//! Performs `Op::Resolve`: asks the DNS forwarder for a name's IPv4 and IPv6 addresses.
//!
//! It always asks for both, so the network cannot tell which the program wanted.

use crate::common::abi::ring::{Address, Entry, MAX_ADDRESSES};
use crate::common::{errno, sys};
use crate::dns::{self, Outcome, Query};
use crate::socket::Socket;
use crate::store::Store;
use crate::watch::Watched;
use core::mem::{size_of, transmute};
use kernel::prelude::*;

/// 127.0.0.1:53 as a `sockaddr_in`.
const FORWARDER: [u8; 16] = [sys::AF_INET as u8, 0, 0, 53, 127, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0];
/// A datagram is sent again after each period without an answer.
const PERIOD_US: u64 = 1_000_000;
/// The periods after which a query fails.
const PERIODS: u32 = 10;
/// The same once the other query has found addresses, since some servers ignore one type. It is
/// less than the five seconds that resolvers wait.
const PERIODS_FOR_SECOND: u32 = 3;
/// The length before a message on a stream.
const PREFIX: usize = size_of::<u16>();

type AddressBytes = [u8; size_of::<Address>()];

/// One query, on a socket of its own.
struct Exchange {
    query: Query,
    watched: Watched,
    is_stream: bool,
    is_sent: bool,
    /// Room for the answer, and how much of it has come.
    answer: KVVec<u8>,
    received: usize,
    periods: u32,
    outcome: Option<Outcome>,
    addresses: KVVec<Address>,
}

/// A socket to the forwarder that stirs `number`, and room for an answer.
fn open(number: u32, is_stream: bool) -> Result<(Watched, KVVec<u8>)> {
    let (kind, room) = match is_stream {
        true => (sys::SOCK_STREAM, PREFIX + usize::from(u16::MAX)),
        false => (sys::SOCK_DGRAM, dns::MAX_DATAGRAM),
    };
    let watched = Watched::new(number, Socket::new(sys::AF_INET as i32, kind as i32, 0)?)?;
    match watched.socket().connect(&FORWARDER) {
        Err(error) if error != errno(sys::EINPROGRESS) => return Err(error),
        _ => watched.restart_timer(PERIOD_US),
    }
    Ok((watched, KVVec::from_elem(0, room, GFP_KERNEL)?))
}

impl Exchange {
    fn new(number: u32, host: &[u8], kind: u16) -> Result<KBox<Self>> {
        let query = Query::new(host, kind).ok_or(EINVAL)?;
        let (watched, answer) = open(number, false)?;
        let exchange = Self {
            query,
            watched,
            is_stream: false,
            is_sent: false,
            answer,
            received: 0,
            periods: 0,
            outcome: None,
            addresses: KVVec::new(),
        };
        Ok(KBox::new(exchange, GFP_KERNEL)?)
    }

    /// Does whatever the socket now allows.
    fn attend(&mut self, number: u32, periods: u32) {
        if self.outcome.is_some() {
            return;
        }
        if !self.watched.is_timer_running() {
            self.periods += 1;
            self.is_sent &= self.is_stream;
            self.watched.restart_timer(PERIOD_US);
        }
        self.outcome = match self.converse(number) {
            Err(error) if error == EAGAIN && self.periods < periods => None,
            outcome => Some(outcome.unwrap_or(Outcome::Failed)),
        };
    }

    fn converse(&mut self, number: u32) -> Result<Outcome> {
        if !self.is_sent {
            // An empty socket takes so few bytes whole.
            self.watched.socket().write(self.query.bytes(self.is_stream), false)?;
            self.is_sent = true;
        }
        let message = self.receive()?;
        let addresses = &mut self.addresses;
        let outcome = self.query.read_answer(&self.answer[message], &mut |octets, lifetime| {
            if addresses.len() < MAX_ADDRESSES / 2 {
                // Without memory, the answer has fewer addresses.
                let _ = addresses.push(Address { octets, lifetime }, GFP_KERNEL);
            }
        });
        if outcome != Outcome::Truncated || self.is_stream {
            return Ok(outcome);
        }
        (self.watched, self.answer) = open(number, true)?;
        (self.is_stream, self.is_sent) = (true, false);
        self.converse(number)
    }

    /// Returns where the message is in `answer`, once it is whole.
    fn receive(&mut self) -> Result<core::ops::Range<usize>> {
        if !self.is_stream {
            return Ok(0..self.watched.socket().read(&mut self.answer)?);
        }
        loop {
            let end = PREFIX + usize::from(u16::from_be_bytes([self.answer[0], self.answer[1]]));
            if self.received >= end {
                return Ok(PREFIX..end);
            }
            match self.watched.socket().read(&mut self.answer[self.received..])? {
                0 => return Err(EPIPE),
                count => self.received += count,
            }
        }
    }

    /// Those of an answer that was sound to its end.
    fn addresses(&self) -> &[Address] {
        if self.outcome == Some(Outcome::Found) { &self.addresses } else { &[] }
    }
}

/// A `Resolve` in flight.
pub(crate) struct Lookup {
    request: Entry,
    exchanges: [KBox<Exchange>; 2],
}

impl Lookup {
    /// Its sockets will stir `number`.
    pub(crate) fn new(number: u32, request: &Entry, host: &[u8]) -> Result<Self> {
        let exchange = |kind| Exchange::new(number, host, kind);
        Ok(Self {
            request: *request,
            exchanges: [exchange(dns::TYPE_A)?, exchange(dns::TYPE_AAAA)?],
        })
    }

    fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.exchanges.iter().flat_map(|exchange| exchange.addresses())
    }

    /// Sends and receives what it can. Returns whether it is time for [`Self::answer`].
    pub(crate) fn attend(&mut self, number: u32) -> bool {
        let periods = if self.addresses().next().is_some() { PERIODS_FOR_SECOND } else { PERIODS };
        self.exchanges.iter_mut().for_each(|exchange| exchange.attend(number, periods));
        self.exchanges.iter().all(|exchange| exchange.outcome.is_some())
    }

    /// Answers the request with what has been found so far.
    pub(crate) fn answer(self, store: &mut Store) {
        let mut size = 0;
        let slots = store.output(&self.request).chunks_exact_mut(size_of::<Address>());
        for (slot, address) in slots.zip(self.addresses()) {
            // SAFETY: an `Address` has no padding.
            slot.copy_from_slice(&unsafe { transmute::<Address, AddressBytes>(*address) });
            size += slot.len();
        }
        let outcomes = self.exchanges.each_ref().map(|exchange| exchange.outcome);
        let result = match outcomes {
            _ if size != 0 => Ok(size),
            [Some(Outcome::Found), Some(Outcome::Found)] => Ok(0),
            _ if outcomes.contains(&Some(Outcome::NoSuchName)) => Err(ENOENT),
            _ => Err(EIO),
        };
        store.answer(&self.request, 0, result, size);
    }
}
