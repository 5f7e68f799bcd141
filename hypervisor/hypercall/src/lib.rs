//! Decodes a hypercall. The number and the arguments are hostile, and whatever is not listed for a
//! VM and a privilege level is denied.

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![deny(clippy::cast_possible_truncation)]

extern crate alloc;

mod scattered;

use alloc::boxed::Box;
use postern_abi::counter::Counter;
use postern_abi::hypercall::{self, Error, Hypercall};
use postern_abi::status::MAX_RECORD;
use postern_abi::{lane, ring};
use postern_base::address::GuestPhysical;
use postern_base::window::Window;
use postern_base::{cast::*, frame::PAGE_SIZE};
use postern_process::System;
use postern_relay::{Relay, Ring, Side};
use scattered::Scattered;
use spin::Mutex;

/// What a VM asks for.
pub struct Call {
    pub side: Side,
    /// The privilege level of the caller.
    pub cpl: u8,
    pub number: u64,
    pub args: [u64; 4],
}

/// The VM that makes a call, and what only the hypervisor's binary can do for it.
pub trait Caller {
    type Range: Window + 'static;

    /// The `length` bytes at a guest-physical address, if all are this VM's RAM.
    fn range(&self, address: GuestPhysical, length: usize) -> Option<Self::Range>;
    /// The trusted processes: for the compute VM, if there is a bundle.
    fn system(&self) -> Option<&'static System>;
    /// A function that raises this interrupt in the VM.
    fn interrupter(&self, vector: u8) -> Box<dyn Fn() + Send>;
    /// Lends the VM's core to a trusted thread for `run`, and keeps the VM's state from it.
    fn shielded<T>(&mut self, run: impl FnOnce() -> T) -> T;
    fn counter(&self, counter: Counter) -> u64;
    /// `Hypercall::Status`. `into` has `MAX_RECORD` bytes.
    fn status(&self, topic: u64, from: u64, into: Self::Range) -> Result<u64, Error>;
    /// `Hypercall::LinkReport`.
    fn report_link(&self, report: [u64; 4]) -> Result<u64, Error>;
}

/// Performs a call.
pub fn dispatch(call: Call, vm: &mut impl Caller, relay: &Mutex<Relay>) -> Result<u64, Error> {
    use Hypercall::*;
    use Side::{Comm, Compute};
    const KERNEL: u8 = 0;

    let Call { side, cpl, number, args } = call;
    let (kind, system) =
        (Hypercall::from_raw(number).ok_or(Error::Denied)?, vm.system().ok_or(Error::NotFound));
    let access = match kind {
        StoreRead | StoreReadList => Relay::read_store,
        _ => Relay::write_store,
    };
    let done = |()| 0;
    match (kind, side, cpl, args) {
        (Version, ..) => Ok(hypercall::VERSION),
        (RingRegister, _, KERNEL, [address, capacity, vector, _]) => {
            relay.lock().register(side, new_ring(vm, address, capacity, vector)?)?;
            if let Ok(system) = system {
                system.set_clock_page(GuestPhysical(address));
            }
            Ok(0)
        }
        (PocketsRegister, Comm, KERNEL, [address, ..]) => {
            relay.lock().add_pockets(|size| Ok(Box::new(pages(vm, address, size)?))).map(done)
        }
        (RingKick, _, KERNEL, _) => relay.lock().kick(side).map(done),
        (StoreRead | StoreWrite, Comm, KERNEL, [tag, offset, length, address]) => {
            let window = range(vm, address, to_usize(length))?;
            access(&mut relay.lock(), [tag, offset, length], &window).map(done)
        }
        (StoreReadList | StoreWriteList, Comm, KERNEL, [tag, offset, count, address]) => {
            let list = Scattered::read(vm, address, count).ok_or(Error::OutOfBounds)?;
            access(&mut relay.lock(), [tag, offset, list.length as u64], &list).map(done)
        }
        (ProgramPath, Compute, KERNEL, [index, address, ..]) => {
            let path = system?.program_path(index).ok_or(Error::NotFound)?;
            range(vm, address, path.len())?.write(0, path);
            Ok(path.len() as u64)
        }
        (ThreadAttach, Compute, KERNEL, [thread, address, ..]) => {
            system?.attach(thread, Box::new(pages(vm, address, lane::SIZE)?))
        }
        (ThreadEnd, Compute, KERNEL, [thread, ..]) => system?.end(thread).map(done),
        (ThreadRun, Compute, _, [thread, lane_address, ..]) => {
            vm.shielded(|| Ok(system?.run(thread, lane_address)? as u64))
        }
        (Hypercall::Counter, Compute, _, [counter, ..]) => {
            Ok(vm.counter(self::Counter::from_raw(counter).ok_or(Error::Invalid)?))
        }
        (Status, Compute, KERNEL, [topic, from, address, _]) => {
            vm.status(topic, from, range(vm, address, MAX_RECORD)?)
        }
        (LinkReport, Comm, KERNEL, report) => vm.report_link(report),
        _ => Err(Error::Denied),
    }
}

fn range<C: Caller>(vm: &C, address: u64, length: usize) -> Result<C::Range, Error> {
    vm.range(GuestPhysical(address), length).ok_or(Error::OutOfBounds)
}

fn pages<C: Caller>(vm: &C, address: u64, length: usize) -> Result<C::Range, Error> {
    if address % PAGE_SIZE as u64 != 0 {
        return Err(Error::Invalid);
    }
    range(vm, address, length)
}

fn new_ring(vm: &impl Caller, address: u64, capacity: u64, vector: u64) -> Result<Ring, Error> {
    let vector = u8::try_from(vector).ok().filter(|_| Ring::is_capacity(capacity));
    let (vector, capacity) = (vector.ok_or(Error::Invalid)?, uint(capacity));
    let memory = Box::new(pages(vm, address, ring::size(capacity))?);
    Ok(Ring::new(memory, capacity, vm.interrupter(vector)))
}
