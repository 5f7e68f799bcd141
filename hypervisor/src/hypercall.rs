//! Handles VMMCALL: gives `postern_hypercall` the registers, and what it needs of the hardware.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::Relaxed;

use postern_abi::counter::Counter;
use postern_abi::hypercall::{self, Error};
use postern_base::{address::GuestPhysical, counters, frame::HAS_RUN_OUT};
use postern_hypercall::{Call, Caller, dispatch};
use postern_platform::Role;
use postern_process::System;
use postern_relay::{Relay, Side};
use spin::{Lazy, Mutex, Once};

use crate::guest_memory::GuestRange;
use crate::vm::Vm;
use crate::{heap, status, trusted};

/// The only state that both cores change.
pub static RELAY: Lazy<Mutex<Relay>> = Lazy::new(Mutex::default);

/// Handles the call that `vm` made. Its RIP is already past the instruction.
pub fn handle(vm: &mut Vm) {
    let side = if vm.role == Role::Compute { Side::Compute } else { Side::Comm };
    let args = [vm.registers.rdi, vm.registers.rsi, vm.registers.rdx, vm.registers.rcx];
    let call = Call { side, cpl: vm.vmcb.state.cpl, number: vm.vmcb.state.rax, args };
    vm.vmcb.state.rax = hypercall::encode(dispatch(call, vm, &RELAY));
}

impl Caller for Vm {
    type Range = GuestRange;

    fn range(&self, address: GuestPhysical, length: usize) -> Option<GuestRange> {
        self.machine.vm(self.role).memory.check(address, length)
    }

    fn system(&self) -> Option<&'static System> {
        self.trusted
    }

    fn interrupter(&self, vector: u8) -> Box<dyn Fn() + Send> {
        let core = self.machine.vm(self.role).core;
        Box::new(move || core.interrupt(vector))
    }

    fn shielded<T>(&mut self, run: impl FnOnce() -> T) -> T {
        let result = trusted::lend_core(self.vmcb, run);
        static WARNED: Once = Once::new();
        if HAS_RUN_OUT.load(Relaxed) {
            WARNED.call_once(|| log::warn!("{}", status::shortage(self).unwrap_or_default()));
        }
        result
    }

    fn counter(&self, counter: Counter) -> u64 {
        match counter {
            Counter::PageBytes => heap::page_bytes(),
            Counter::HeapBytes => heap::object_bytes(),
            other => counters::get(other),
        }
    }

    fn status(&self, topic: u64, from: u64, into: GuestRange) -> Result<u64, Error> {
        status::read(self, topic, from, into)
    }

    fn report_link(&self, report: [u64; 4]) -> Result<u64, Error> {
        status::report_link(report)
    }
}
