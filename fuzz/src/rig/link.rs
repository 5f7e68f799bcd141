//! A relay, with the guests' ends of its rings.

use super::{MEMORY, Ram};
use linux_raw_sys::general::{POLLIN, POLLOUT};
use linux_raw_sys::net::{AF_INET, AF_INET6};
use postern_abi::hypercall::Error;
use postern_abi::ring::{self, Entry, Envelope, Header, Op, POCKET_SIZE, POCKETED};
use postern_relay::{Relay, Ring, Side};
use spin::{Mutex, MutexGuard};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::offset_of;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use zerocopy::{FromZeros, IntoBytes};

/// The `sockaddr` for an address and a port.
pub fn address(text: &str) -> Vec<u8> {
    let address: SocketAddr = text.parse().unwrap();
    let (family, rest) = match address {
        SocketAddr::V4(it) => (AF_INET, [&it.ip().octets()[..], &[0; 8]].concat()),
        SocketAddr::V6(it) => (AF_INET6, [&[0; 4][..], &it.ip().octets(), &[0; 4]].concat()),
    };
    [&(family as u16).to_le_bytes()[..], &address.port().to_be_bytes(), &rest].concat()
}

/// A message as a store holds it.
pub fn envelope(name: &[u8], control: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut envelope = Envelope::new_zeroed();
    (envelope.address_length, envelope.control_length) = (name.len() as u32, control.len() as u32);
    name.write_to_prefix(&mut envelope.address).unwrap();
    control.write_to_prefix(&mut envelope.control).unwrap();
    [envelope.as_bytes(), payload].concat()
}

/// One VM's end of its ring.
pub struct Guest {
    /// All of the VM's memory, which starts with the ring.
    pub memory: Ram,
    pub ram: Ram,
    side: Side,
    pub capacity: u32,
    interrupts: Arc<AtomicUsize>,
    relay: Rc<Mutex<Relay>>,
    submit_tail: Cell<u32>,
    deliver_head: Cell<u32>,
    pockets: Ram,
    /// By tag, what the latest requests had in their pockets as they were taken.
    pocketed: RefCell<VecDeque<(u64, Vec<u8>)>>,
}

impl Guest {
    pub fn register(&self) -> Result<(), Error> {
        let ring = Ring::new(Box::new(self.ram.clone()), self.capacity, self.interrupter());
        self.relay.lock().register(self.side, ring)
    }

    pub(super) fn interrupter(&self) -> Box<dyn Fn() + Send> {
        let interrupts = self.interrupts.clone();
        Box::new(move || _ = interrupts.fetch_add(1, Relaxed))
    }

    /// How often the VM has been interrupted since it last asked.
    pub fn take_interrupts(&self) -> usize {
        self.interrupts.swap(0, Relaxed)
    }

    /// The VM has been restarted, and registers a new ring.
    pub fn restart(&self) {
        self.ram.put(0, &Header::new_zeroed());
        self.submit_tail.set(0);
        self.deliver_head.set(0);
        self.register().unwrap();
        self.add_pockets();
    }

    fn add_pockets(&self) {
        self.relay.lock().add_pockets(|_| Ok(Box::new(self.pockets.clone()))).unwrap();
    }

    /// The offset of the pocket for an index of the submit queue.
    fn pocket(&self, index: u32) -> usize {
        (index % self.capacity) as usize * POCKET_SIZE
    }

    fn delivered(&self, index: u32) -> Entry {
        let entry: Entry = self.ram.get(ring::deliver_offset(self.capacity) + self.slot(index));
        if let length @ 1..=POCKET_SIZE = entry.args[POCKETED] as usize {
            let pocket = self.capacity as usize * POCKET_SIZE + self.pocket(index);
            let pocketed = &mut self.pocketed.borrow_mut();
            pocketed.push_front((entry.tag, self.pockets.bytes(pocket, length)));
            pocketed.truncate(256);
        }
        entry
    }

    pub fn kick(&self) -> Result<(), Error> {
        self.relay.lock().kick(self.side)
    }

    fn slot(&self, index: u32) -> usize {
        (index % self.capacity) as usize * size_of::<Entry>()
    }

    /// Submits an entry, and returns the index after it.
    pub fn queue(&self, entry: &Entry) -> u32 {
        let tail = self.submit_tail.replace(self.submit_tail.get() + 1);
        self.ram.put(ring::SUBMIT_OFFSET + self.slot(tail), entry);
        self.ram.put(offset_of!(Header, submit_tail), &(tail + 1));
        tail + 1
    }

    /// Submits an entry, and kicks.
    pub fn submit(&self, entry: &Entry) -> Result<(), Error> {
        self.queue(entry);
        self.kick()
    }

    /// Submits an entry for the hypervisor to take without a kick.
    pub fn offer(&self, entry: &Entry) {
        self.ram.put(offset_of!(Header, offer_tail), &self.queue(entry));
    }

    /// Takes all that was delivered, and all that waited for room.
    pub fn take(&self) -> Vec<Entry> {
        let mut entries = Vec::new();
        loop {
            let Header { deliver_tail, backlog, .. } = self.ram.get(0);
            let head = self.deliver_head.replace(deliver_tail);
            let count = deliver_tail.wrapping_sub(head).min(self.capacity);
            entries.extend((0..count).map(|index| self.delivered(head.wrapping_add(index))));
            self.ram.put(offset_of!(Header, deliver_head), &deliver_tail);
            if backlog == 0 || count == 0 || self.kick().is_err() {
                return entries;
            }
        }
    }

    /// Takes the only entry that was delivered.
    #[track_caller]
    pub fn take_one(&self) -> Entry {
        let entries = self.take();
        assert_eq!(entries.len(), 1, "{entries:?}");
        entries[0]
    }
}

pub struct Link {
    pub(super) relay: Rc<Mutex<Relay>>,
    pub compute: Guest,
    pub comm: Guest,
    /// The comm VM's.
    pub pockets: Ram,
}

impl Link {
    pub fn unregistered(capacity: u32) -> Self {
        let relay = Rc::new(Mutex::new(Relay::default()));
        let pockets = Ram::new(ring::pockets_size(capacity));
        let [compute, comm] = [Side::Compute, Side::Comm].map(|side| {
            let (submit_tail, deliver_head, interrupts, pocketed) = Default::default();
            let memory = Ram::new(MEMORY as usize);
            let ram = memory.part(0, ring::size(capacity)).unwrap();
            Guest {
                memory,
                ram,
                side,
                capacity,
                interrupts,
                relay: relay.clone(),
                submit_tail,
                deliver_head,
                pockets: pockets.clone(),
                pocketed,
            }
        });
        Self { relay, compute, comm, pockets }
    }

    pub fn new(capacity: u32) -> Self {
        let link = Self::without_pockets(capacity);
        link.comm.add_pockets();
        link
    }

    pub fn without_pockets(capacity: u32) -> Self {
        let link = Self::unregistered(capacity);
        link.compute.register().and(link.comm.register()).unwrap();
        link
    }

    pub fn guest(&self, side: Side) -> &Guest {
        if side == Side::Compute { &self.compute } else { &self.comm }
    }

    pub fn relay(&self) -> MutexGuard<Relay> {
        self.relay.try_lock().expect("the relay was left locked")
    }

    /// The comm VM reads a request's input.
    pub fn input(&self, request: &Entry) -> Result<Vec<u8>, Error> {
        let (span, ram) = (request.input, Ram::new(request.input.length as usize));
        self.relay().read_store([request.tag, span.offset.into(), span.length.into()], &ram)?;
        Ok(ram.bytes(0, span.length as usize))
    }

    /// The comm VM writes a request's output.
    pub fn output(&self, request: &Entry, bytes: &[u8]) -> Result<(), Error> {
        let (offset, ram) = (request.output.offset.into(), Ram::new(bytes.len()));
        ram.put(0, bytes);
        self.relay().write_store([request.tag, offset, bytes.len() as u64], &ram)
    }

    /// What a request had in its pocket when the comm VM took it.
    pub fn empty_pocket(&self, request: &Entry) -> Option<Vec<u8>> {
        self.comm.pocketed.borrow().iter().find(|it| it.0 == request.tag).map(|it| it.1.clone())
    }

    /// The comm VM puts output in the pocket of its next entry. Returns the answer that goes with it.
    pub fn fill_pocket(&self, request: &Entry, bytes: &[u8], result: i64) -> Entry {
        self.pockets.put(self.comm.pocket(self.comm.submit_tail.get()), bytes);
        let mut answer = done(request, result);
        answer.args[POCKETED] = bytes.len() as i32;
        answer
    }

    /// As [`Self::fill_pocket`], by way of the store.
    pub fn fill_store(&self, request: &Entry, bytes: &[u8], result: i64) -> Entry {
        self.output(request, bytes).ok();
        done(request, result)
    }

    /// The comm VM reports these `POLL*` bits for the socket with this number.
    pub fn event(&self, socket: u32, ready: u32) {
        let (op, ready) = (Op::Event as u16, ready as u16);
        self.comm.submit(&Entry { op, socket, ready, ..Entry::default() }).unwrap();
    }

    /// The comm VM answers a request.
    pub fn answer(&self, request: &Entry, result: i64) {
        self.comm.submit(&done(request, result)).ok();
    }
}

fn done(request: &Entry, result: i64) -> Entry {
    let (op, ready) = (Op::Done as u16, (POLLIN | POLLOUT) as u16);
    Entry { op, ready, tag: request.tag, result, ..Entry::default() }
}
