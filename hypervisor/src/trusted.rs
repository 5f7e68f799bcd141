//! The compute core as trusted threads see it: their page tables, vector registers and barriers.
//!
//! A thread runs in ring 3 of the host, during the compute VM's `ThreadRun`. Nothing in its state
//! comes from that VM.

use alloc::boxed::Box;
use core::cell::{Cell, RefCell};

use postern_base::address::{GuestPhysical, HostPhysical};
use postern_base::frame::{PAGE_SIZE, Page};
use postern_platform::vmcb::Vmcb;
use postern_process::System;
use postern_process::processor::{Context, Exit, GuestPage, Processor};
use spin::Mutex;

use crate::guest_memory::GuestMemory;
use crate::hardware::{barriers::Guard, clock, cpu, ring3::Ring3, svm, vector};
use crate::hypercall;
use crate::machine::Machine;

/// Longer than a round trip on a local network, and far shorter than a time slice.
const SPIN_MICROSECONDS: u64 = 750;
const CR4_FIVE_LEVELS: u64 = 1 << 12;
/// The bytes of a root table that map the upper half of an address space.
const UPPER_HALF: core::ops::Range<usize> = PAGE_SIZE / 2..PAGE_SIZE;

/// The code with which a trusted process reads the time without a system call: see `vdso.s`.
static VDSO: Page = Page(*include_bytes!(concat!(env!("OUT_DIR"), "/vdso")));

/// The compute VM's CR3 and CR4 at its `ThreadRun`.
static CALLER_PAGING: Mutex<(u64, u64)> = Mutex::new((0, 0));
/// An interrupt that the host has taken from the APIC, and that the compute VM has yet to get.
static TAKEN: Mutex<Option<u8>> = Mutex::new(None);

struct ComputeCore {
    ring3: RefCell<Ring3>,
    /// The compute VM's XCR0, while a thread's state is in the registers.
    guest_features: Cell<Option<u64>>,
    /// The root of the page tables in use. A thread's stay while the compute VM runs.
    root: Cell<HostPhysical>,
    own_root: HostPhysical,
    format: vector::Format,
    memory: GuestMemory,
    guard: Guard,
}

/// The trusted processes, if there is a bundle. Call this once, on the compute core.
pub fn start(machine: &'static Machine) -> Option<&'static System> {
    let bundle = machine.bundle?;
    let core = Box::new(ComputeCore {
        // SAFETY: this is the only call, and a `System` cannot leave its core.
        ring3: RefCell::new(unsafe { Ring3::new(machine.compute.core) }),
        guest_features: Cell::new(None),
        root: Cell::new(machine.page_table),
        own_root: machine.page_table,
        format: vector::Format::detect(),
        memory: machine.compute.memory,
        guard: Guard::new(),
    });
    Some(Box::leak(Box::new(System::new(bundle, &machine.config.trust, &hypercall::RELAY, core))))
}

/// Lends the compute VM's core to a thread for `run`, and passes on an interrupt that came meanwhile.
/// The VM ends that at the APIC, as it does every other.
pub fn lend_core<T>(vmcb: &mut Vmcb, run: impl FnOnce() -> T) -> T {
    *CALLER_PAGING.lock() = (vmcb.state.cr3, vmcb.state.cr4);
    *TAKEN.lock() = vmcb.take_interrupt();
    svm::vmsave(vmcb);
    let result = run();
    svm::vmload(vmcb);
    if let Some(vector) = *TAKEN.lock() {
        vmcb.give_interrupt(vector);
    }
    result
}

impl Processor for ComputeCore {
    fn run(&self, context: &mut Context, root: &mut Page, is_stale: bool) -> Exit {
        if is_stale || self.root.get() != HostPhysical::of(root) {
            // SAFETY: the hypervisor's own root is permanent, and has not changed since the boot.
            let own: &Page = unsafe { &*self.own_root.pointer() };
            root.0[UPPER_HALF].copy_from_slice(&own.0[UPPER_HALF]);
            self.root.set(HostPhysical::of(root));
            // SAFETY: it maps the hypervisor as before, and `leave` comes before it is freed.
            unsafe { cpu::set_page_table(self.root.get()) };
        }
        let mut ring3 = self.ring3.borrow_mut();
        if self.guest_features.get().is_none() {
            if TAKEN.lock().is_some() {
                return Exit::Interrupt;
            }
            // SAFETY: a context's area is one that XRSTOR accepts.
            self.guest_features.set(Some(unsafe { self.format.load(&context.vector) }));
            self.guard.before_thread();
            ring3.open(context);
        }
        // SAFETY: it is open, and no page of the upper half is for ring 3.
        unsafe { ring3.run(&mut context.registers) }.unwrap_or_else(|interrupt| {
            *TAKEN.lock() = Some(interrupt);
            Exit::Interrupt
        })
    }

    fn unload(&self, context: &mut Context) {
        if let Some(features) = self.guest_features.take() {
            self.ring3.borrow().close();
            self.format.unload(&mut context.vector, features);
            self.guard.after_thread();
        }
    }

    fn leave(&self, root: &Page) {
        if self.root.get() == HostPhysical::of(root) {
            self.root.set(self.own_root);
            // SAFETY: it is the hypervisor's own.
            unsafe { cpu::set_page_table(self.own_root) };
        }
    }

    fn vector_format(&self) -> (u64, usize) {
        (self.format.features, self.format.size)
    }

    fn guest_page(&self, address: GuestPhysical) -> Option<GuestPage> {
        let page =
            self.memory.check(address, PAGE_SIZE).filter(|_| address.0 % PAGE_SIZE as u64 == 0)?;
        Some(GuestPage { address: page.host_address(), window: Box::new(page) })
    }

    fn twin_tables(&self) -> (u64, u32) {
        let (cr3, cr4) = *CALLER_PAGING.lock();
        (cr3, if cr4 & CR4_FIVE_LEVELS == 0 { 4 } else { 5 })
    }

    fn vdso(&self) -> &'static Page {
        &VDSO
    }

    fn spin(&self, is_over: &dyn Fn() -> bool) {
        let deadline = clock::now_us() + SPIN_MICROSECONDS;
        // Reading the clock paces this. A PAUSE would make an outer hypervisor take the core away.
        while !is_over() && clock::now_us() < deadline {}
    }

    fn random(&self) -> u64 {
        cpu::random()
    }
}
