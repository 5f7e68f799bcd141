//! The relay: the only way from a trusted process to the comm VM.
//!
//! It trusts its caller, which acts for a trusted process, and nothing in either ring. A call goes
//! through [`Relay::save`], [`Relay::kick`] from each VM, and [`Relay::finish`]. Bytes of a
//! connected stream skip the compute kernel: see [`Relay::write`] and [`Relay::read`]. Some calls
//! need neither VM: see [`Relay::shortcut`].

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![deny(clippy::cast_possible_truncation)]

extern crate alloc;

mod access;
mod address;
mod answer;
mod cap;
pub mod control;
mod datagram;
pub mod dns;
mod hosts;
mod lookup;
mod options;
mod prelude;
mod request;
mod ring;
mod rules;
mod sharing;
mod shortcut;
mod socket;
mod status;
mod store;
mod stream;
mod watch;

pub use request::Call;
pub use ring::Ring;
pub use rules::MSG_FASTOPEN;
pub use socket::{Kind, Readiness, SocketId};
pub use store::{Extent, Store};

use crate::prelude::*;
use alloc::{collections::BTreeMap, string::String};
use postern_abi::hypercall::Error;

/// One of the two VMs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Compute,
    Comm,
}

#[derive(Default)]
pub struct Relay {
    compute: Option<Ring>,
    comm: Option<Ring>,
    sockets: BTreeMap<SocketId, socket::Socket>,
    /// The sockets that the comm VM knows, by its numbers for them.
    numbers: BTreeMap<u32, SocketId>,
    /// By ticket.
    saved: BTreeMap<u64, request::Saved>,
    requests: request::Requests,
    /// By the tag of their `Resolve`.
    lookups: BTreeMap<u64, lookup::Lookup>,
    hosts: hosts::Hosts,
    /// What each program with a cap has sent, by its path.
    charges: BTreeMap<String, u64>,
    last_id: u32,
    last_number: u32,
    last_ticket: u64,
    last_tag: u64,
}

impl Relay {
    fn ring(&mut self, side: Side) -> &mut Option<Ring> {
        match side {
            Side::Compute => &mut self.compute,
            Side::Comm => &mut self.comm,
        }
    }

    /// Takes a VM's ring.
    pub fn register(&mut self, side: Side, ring: Ring) -> Result<(), Error> {
        if self.ring(side).is_some() {
            return Err(Error::Invalid);
        }
        *self.ring(side) = Some(ring);
        Ok(())
    }

    /// Handles what a VM has submitted, at most one ring's worth.
    pub fn kick(&mut self, side: Side) -> Result<(), Error> {
        let submitted = self.ring(side).as_mut().ok_or(Error::Invalid)?.submitted();
        let Some(count) = submitted else {
            refuse!("the {side:?} ring: its indices are corrupt");
            return Err(Error::Invalid);
        };
        self.take_entries(side, count);
        Ok(())
    }

    fn take_entries(&mut self, side: Side, count: u32) {
        for _ in 0..count {
            match (side, self.ring(side).as_mut().map(Ring::take)) {
                (Side::Compute, Some((entry, _))) => self.compare_and_forward(&entry),
                (Side::Comm, Some((entry, slot))) => self.handle_answer(&entry, slot),
                (_, None) => {}
            }
        }
        if let Some(ring) = self.ring(side) {
            ring.free_slots();
        }
        self.flush();
    }

    /// Delivers what is queued for either VM. Every public change ends with this.
    fn flush(&mut self) {
        self.comm.iter_mut().chain(&mut self.compute).for_each(|ring| ring.flush(&self.requests));
    }

    /// The comm VM has stopped: its sockets are gone and every call in flight fails.
    pub fn lose_comm(&mut self) {
        self.comm = None;
        while let Some((_, request)) = self.requests.pop_first() {
            self.settle(*request, Err(ENETDOWN));
        }
        self.lookups.clear();
        self.numbers.clear();
        for (&id, socket) in &mut self.sockets {
            socket.lose();
            socket.publish(id, &mut self.compute, true);
        }
        self.flush();
    }
}
