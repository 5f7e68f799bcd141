//! Runs trusted threads on the compute core, at CPL 3 in a VMCB of their own.
//!
//! The VMCB has no nested paging, since the hypervisor builds the page tables itself, and no
//! descriptor tables, since every exception and interrupt exits. EFER.SCE is clear, so SYSCALL
//! exits too. Nothing in it comes from the compute VM.

use alloc::boxed::Box;
use core::cell::RefCell;

use postern_base::frame::{PAGE_SIZE, Page};
use postern_platform::errata::Barriers;
use postern_platform::vmcb::{Vmcb, exit, has_error_code};
use postern_process::System;
use postern_process::processor::{Context, Exit, GuestPage, Processor};
use spin::Mutex;

use crate::guest_memory::GuestMemory;
use crate::hardware::{barriers::Guard, clock, cpu, svm, vector};
use crate::machine::Machine;
use crate::{heap, hypercall};

/// Longer than a round trip on a local network, and far shorter than a time slice.
const SPIN_MICROSECONDS: u64 = 750;
const GENERAL_PROTECTION: u8 = 13;
const PAGE_FAULT: u8 = 14;
const CR4_FIVE_LEVELS: u64 = 1 << 12;

/// The code with which a trusted process reads the time without an exit: see `vdso.s`.
static VDSO: Page = Page(*include_bytes!(concat!(env!("OUT_DIR"), "/vdso")));

/// The compute VM's CR3 and CR4 at its `ThreadRun`.
pub static CALLER_PAGING: Mutex<(u64, u64)> = Mutex::new((0, 0));

struct State {
    vmcb: &'static mut Vmcb,
    /// The compute VM's XCR0, while a thread's vector state is in the registers.
    guest_features: Option<u64>,
}

struct ComputeCore {
    state: RefCell<State>,
    format: vector::Format,
    memory: GuestMemory,
    guard: Guard,
}

/// The trusted processes, if there is a bundle. Call this on the compute core.
pub fn start(machine: &'static Machine) -> Option<&'static System> {
    let bundle = machine.bundle?;
    let vmcb: &mut Vmcb = heap::permanent();
    vmcb.set_up_trusted();
    let state = RefCell::new(State { vmcb, guest_features: None });
    let (format, memory) = (vector::Format::detect(), machine.compute.memory);
    let core = Box::new(ComputeCore { state, format, memory, guard: Guard::new() });
    Some(Box::leak(Box::new(System::new(bundle, &machine.config.trust, &hypercall::RELAY, core))))
}

impl Processor for ComputeCore {
    fn run(&self, context: &mut Context, root: u64, is_stale: bool) -> Exit {
        let State { vmcb, guest_features } = &mut *self.state.borrow_mut();
        if guest_features.is_none() {
            // SAFETY: a context's area is one that XRSTOR accepts.
            *guest_features = Some(unsafe { self.format.load(&context.vector) });
            (vmcb.state.fs.base, vmcb.state.gs.base) = (context.fs_base, context.gs_base);
            svm::vmload(vmcb);
            self.guard.before_thread();
        }
        // All trusted processes share one ASID.
        if is_stale || vmcb.state.cr3 != root {
            vmcb.state.cr3 = root;
            svm::flush_tlb(vmcb);
        }
        let (thread, state) = (&mut context.registers, &mut vmcb.state);
        (state.rax, state.rsp) = (thread.rax, thread.rsp);
        (state.rip, state.rflags) = (thread.rip, thread.rflags);
        // A software interrupt that faulted is not to be tried again.
        (vmcb.control.event_injection, vmcb.control.interrupt_shadow) = (0, 0);
        // SAFETY: at CPL 3 the thread reaches only what its page tables map, and `start` has made
        // everything that would leave CPL 3 exit.
        unsafe { svm::run(vmcb, thread, Barriers::empty()) };
        (thread.rax, thread.rsp) = (vmcb.state.rax, vmcb.state.rsp);
        (thread.rip, thread.rflags) = (vmcb.state.rip, vmcb.state.rflags);

        let control = &vmcb.control;
        let vector = match control.exit_code {
            // It is still pending, and the compute VM takes it as soon as it runs.
            exit::INTERRUPT | exit::NMI | exit::SMI | exit::INIT => return Exit::Interrupt,
            code @ exit::EXCEPTION..exit::INTERRUPT => (code - exit::EXCEPTION) as u8,
            _ => return Exit::Exception { vector: GENERAL_PROTECTION, error_code: 0, address: 0 },
        };
        // Where an exception has no use for these fields, they may hold another process's values.
        Exit::Exception {
            vector,
            error_code: if has_error_code(vector) { control.exit_info_1 as u32 } else { 0 },
            address: if vector == PAGE_FAULT { control.exit_info_2 } else { 0 },
        }
    }

    fn unload(&self, context: &mut Context) {
        if let Some(features) = self.state.borrow_mut().guest_features.take() {
            self.format.unload(&mut context.vector, features);
            self.guard.after_thread();
        }
    }

    fn vector_format(&self) -> (u64, usize) {
        (self.format.features, self.format.size)
    }

    fn guest_page(&self, address: u64) -> Option<GuestPage> {
        let page =
            self.memory.check(address, PAGE_SIZE).filter(|_| address % PAGE_SIZE as u64 == 0)?;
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
        while !is_over() && clock::now_us() < deadline {
            core::hint::spin_loop();
        }
    }

    fn random(&self) -> u64 {
        cpu::random()
    }
}
