//! The server's thread: takes requests, attends to the sockets that stirred, and sleeps.
//!
//! Answers are left in the submit queue for the next hypercall to carry, which saves an exit.

use crate::common::abi::ring::{Entry, MAX_LOOKUPS, MAX_SOCKETS, Op, WAITS};
use crate::common::task::Sleeper;
use crate::common::{ring, sys};
use crate::connection::Connection;
use crate::lookup::Lookup;
use crate::requests;
use crate::scratch::Scratch;
use crate::socket::Socket;
use crate::store::Store;
use crate::wake;
use kernel::prelude::*;

/// Requests, and then sockets, served in one round, so that neither starves the other.
const BATCH: usize = 64;
/// While the thread stays busy, an answer waits for a kick no longer than this many rounds.
const ROUNDS_PER_KICK: usize = 8;
/// Sleeping and being woken can take longer than a program takes to reply.
const LINGER_NS: i64 = 300_000;

pub(crate) struct Server {
    connections: KVVec<Option<KBox<Connection>>>,
    lookups: KVVec<Option<Lookup>>,
    store: Store,
    scratch: Scratch,
}

impl Server {
    /// Must run in a user process; see [`Scratch`].
    pub(crate) fn new() -> Result<Self> {
        let mut connections = KVVec::with_capacity(MAX_SOCKETS as usize, GFP_KERNEL)?;
        for _ in 0..MAX_SOCKETS {
            connections.push(None, GFP_KERNEL)?;
        }
        let mut lookups = KVVec::with_capacity(MAX_LOOKUPS, GFP_KERNEL)?;
        for _ in 0..MAX_LOOKUPS {
            lookups.push(None, GFP_KERNEL)?;
        }
        Ok(Self { connections, lookups, store: Store::new()?, scratch: Scratch::new()? })
    }

    /// Serves until the thread is told to stop.
    ///
    /// # Safety
    ///
    /// The caller must be a kernel thread with no address space.
    pub(crate) unsafe fn run(&mut self) {
        // SAFETY: the caller is such a thread, and both steps are undone below.
        unsafe {
            self.scratch.enter();
            wake::set_thread(Some(Sleeper::current()));
        }
        while !wake::should_stop() {
            ring::begin_draining();
            let idle = (0..ROUNDS_PER_KICK).any(|_| !self.round());
            ring::flush();
            if idle {
                self.linger();
                if ring::end_draining() {
                    wake::sleep();
                }
            }
        }
        for mut connection in self.connections.iter_mut().filter_map(Option::take) {
            connection.abandon(&mut self.store);
            Connection::release(connection, &mut self.store, &self.scratch);
        }
        for lookup in self.lookups.iter_mut().filter_map(Option::take) {
            lookup.answer(&mut self.store);
        }
        ring::flush();
        wake::set_thread(None);
        // SAFETY: this thread entered above.
        unsafe { self.scratch.leave() };
    }

    /// Stays awake for a moment if a reply is likely.
    fn linger(&mut self) {
        // SAFETY: reading the clock has no precondition.
        let now = || unsafe { sys::ktime_get() };
        let deadline = now() + LINGER_NS;
        while self.store.expects_reply && now() < deadline {
            self.round();
            ring::flush();
        }
        self.store.expects_reply = false;
    }

    /// Returns whether there was anything to do.
    fn round(&mut self) -> bool {
        let next = |_| self.store.next_request().map(|request| self.serve(&request));
        let served = (0..BATCH).map_while(next).count();
        // The NIC's deferred work goes first, so that reads come in large pieces.
        // SAFETY: this thread holds no lock. Enabling softirqs runs those that are pending.
        unsafe {
            sys::helper_local_bh_disable();
            sys::helper_local_bh_enable();
            sys::helper_cond_resched();
        }
        let stirred = core::iter::from_fn(wake::next).take(BATCH);
        served + stirred.map(|(number, arrival)| self.attend(number, arrival)).count() != 0
    }

    fn attend(&mut self, number: u32, arrival: bool) {
        if let Some(index) = number.checked_sub(MAX_SOCKETS) {
            if let Some(lookup) = self.lookups[index as usize].take_if(|it| it.attend(number)) {
                lookup.answer(&mut self.store);
            }
            return;
        }
        let slot = &mut self.connections[number as usize];
        let Some(connection) = slot else { return };
        connection.attend(arrival, &mut self.store, &self.scratch);
        if let Some(closed) = slot.take_if(|connection| connection.is_closed()) {
            Connection::release(closed, &mut self.store, &self.scratch);
        }
    }

    fn serve(&mut self, request: &Entry) {
        #[cfg(faults)]
        crate::faults::overreach(request, self.store.last_answered);
        let served = match Op::from_raw(request.op) {
            Some(Op::Socket) => self.create(request),
            Some(Op::Accept) => self.accept(request),
            Some(Op::Resolve) => {
                if let Err(error) = self.resolve(request) {
                    self.store.answer(request, 0, Err(error), 0);
                }
                return;
            }
            Some(op) => self.perform(op, request),
            None => Err(EINVAL),
        };
        if let Err(error) = served {
            let ready = find(&mut self.connections, request.socket).map_or(0, Connection::report);
            self.store.answer(request, ready, Err(error), 0);
        }
    }

    fn create(&mut self, request: &Entry) -> Result {
        let [family, kind, protocol, ..] = request.args;
        let ready = self.insert(request.socket, Socket::new(family, kind, protocol)?)?.report();
        self.store.answer(request, ready, Ok(0), 0);
        Ok(())
    }

    fn accept(&mut self, request: &Entry) -> Result {
        let number = request.args[0] as u32;
        let listener = find(&mut self.connections, request.socket)?;
        let (socket, peer) = listener.socket().accept()?;
        let ready = listener.report();
        self.insert(number, socket)?;
        let length = self.store.stage(peer.bytes());
        self.store.answer(request, ready, Ok(length), length);
        // The answer tells of the listener, so the new socket gets an event of its own.
        wake::stir(number, true);
        Ok(())
    }

    fn resolve(&mut self, request: &Entry) -> Result {
        let index = self.lookups.iter().position(Option::is_none).ok_or(EBUSY)?;
        let number = MAX_SOCKETS + index as u32;
        self.lookups[index] = Some(Lookup::new(number, request, self.store.input(request)?)?);
        wake::stir(number, false);
        Ok(())
    }

    fn perform(&mut self, op: Op, request: &Entry) -> Result {
        let connection = find(&mut self.connections, request.socket)?;
        let (store, scratch) = (&mut self.store, &self.scratch);
        match op {
            Op::Read => connection.park_read(request),
            Op::Write => connection.queue_write(request, store),
            Op::Send if request.args[WAITS] != 0 => connection.queue_write(request, store),
            Op::Receive if request.args[WAITS] != 0 => connection.park_receive(request),
            Op::Close => {
                connection.close(request, store);
                // At once, so that the next request finds the port free.
                self.attend(request.socket, false);
                Ok(())
            }
            _ => {
                // Earlier `Write`s may still be waiting for their turn in this round.
                connection.send_queued(store);
                let (result, output) = requests::perform(op, request, connection, store, scratch)?;
                store.answer(request, connection.report(), Ok(result), output);
                Ok(())
            }
        }
    }

    fn insert(&mut self, number: u32, socket: Socket) -> Result<&mut Connection> {
        let slot = self.connections.get_mut(number as usize).ok_or(EBADF)?;
        if slot.is_some() {
            return Err(EBUSY);
        }
        Ok(slot.insert(KBox::new(Connection::new(number, socket)?, GFP_KERNEL)?))
    }
}

fn find(connections: &mut [Option<KBox<Connection>>], number: u32) -> Result<&mut Connection> {
    connections.get_mut(number as usize).and_then(Option::as_deref_mut).ok_or(EBADF)
}
