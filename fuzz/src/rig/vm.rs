//! A VM that makes hypercalls, in place of the hypervisor's binary.

use super::{Guest, Machine, Ram};
use postern_abi::counter::Counter;
use postern_abi::hypercall::{Error, Hypercall};
use postern_abi::lane;
use postern_abi::status::MAX_RECORD;
use postern_base::address::GuestPhysical;
use postern_base::counters;
use postern_hypercall::{Call, Caller, dispatch};
use postern_process::System;
use postern_relay::Side;

/// Guest-physical addresses. The ring is at 0, and these lie beyond the largest.
pub const SCRATCH: u64 = 1 << 20;
pub const LANES: u64 = 2 << 20;
/// The size of each VM's memory.
pub const MEMORY: u64 = LANES + 8 * lane::SIZE as u64;

struct Vm<'a> {
    guest: &'a Guest,
    system: Option<&'static System>,
}

impl Caller for Vm<'_> {
    type Range = Ram;

    fn range(&self, GuestPhysical(address): GuestPhysical, length: usize) -> Option<Ram> {
        self.guest.memory.part(address as usize, length)
    }

    fn system(&self) -> Option<&'static System> {
        self.system
    }

    fn interrupter(&self, _: u8) -> Box<dyn Fn() + Send> {
        self.guest.interrupter()
    }

    fn shielded<T>(&mut self, run: impl FnOnce() -> T) -> T {
        run()
    }

    fn counter(&self, counter: Counter) -> u64 {
        counters::get(counter)
    }

    fn status(&self, _: u64, from: u64, into: Ram) -> Result<u64, Error> {
        into.put(0, &[1u8; MAX_RECORD]);
        Ok(from)
    }

    fn report_link(&self, _: [u64; 4]) -> Result<u64, Error> {
        Ok(0)
    }
}

impl Machine {
    /// A VM makes any hypercall.
    pub fn hypercall(&self, call: Call) -> Result<u64, Error> {
        let is_attach = call.number == Hypercall::ThreadAttach as u64;
        let system = (call.side == Side::Compute).then(|| self.lasting_system());
        let mut vm = Vm { guest: self.link.guest(call.side), system };
        let result = dispatch(call, &mut vm, &self.link.relay);
        self.handles.borrow_mut().extend(result.ok().filter(|_| is_attach));
        result
    }
}
