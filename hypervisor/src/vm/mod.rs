//! A VM: one core that runs one Linux, built from a description. The life of an exit is in `run`.
//!
//! Interrupts, HLT, system calls and most of a real x2APIC cause no exit. Everything in the VMCB's
//! state and in the registers is hostile.

mod dropped_write;
mod msr;
mod port;
mod restart;
#[cfg(feature = "guard-switches")]
#[path = "../../tests/switches/mod.rs"]
mod switches;

use alloc::{format, string::String};

use postern_abi::counter::Counter;
use postern_base::address::{GuestPhysical, HostPhysical};
use postern_base::{counters, window::Window};
use postern_platform::console::Console;
use postern_platform::loader::{self, Report};
use postern_platform::policy::instruction::FORBIDDEN;
use postern_platform::vmcb::{INVALID_OPCODE, Vmcb, exit};
use postern_platform::{Result, Role, fail, policy};
use postern_process::System;
use zerocopy::FromZeros;

pub use self::dropped_write::DroppedWrites;
use crate::guest_memory::GuestMemory;
use crate::hardware::apic::{self, Core};
use crate::hardware::iommu_events::EventLog;
use crate::hardware::svm::{self, Registers};
use crate::hardware::{barriers::Guard, cpu, screen};
use crate::machine::Machine;
use crate::{heap, hypercall, trusted};

/// All that makes a VM.
pub struct Description {
    pub core: Core,
    pub memory: GuestMemory,
    pub nested_page_table: HostPhysical,
    pub dropped_writes: Option<DroppedWrites>,
    pub ports: policy::port::Table,
    pub pci: policy::pci::View,
    pub image: loader::Image,
    /// The address of the loader's `Handover` in that image.
    pub handover: u64,
}

pub struct Vm {
    pub role: Role,
    pub machine: &'static Machine,
    pub vmcb: &'static mut Vmcb,
    pub registers: Registers,
    /// The trusted processes, which belong to the compute VM's core.
    pub trusted: Option<&'static System>,
    description: &'static Description,
    port_bitmap: &'static policy::port::Bitmap,
    msr_bitmap: &'static policy::msr::Bitmap,
    pci: policy::pci::View,
    console: Console,
    guard: Guard,
    /// From the loader of its first life.
    report: Report,
}

impl Vm {
    pub fn new(machine: &'static Machine, role: Role) -> Self {
        let description = machine.vm(role);
        let (port_bitmap, msr_bitmap) = (heap::permanent(), heap::permanent());
        description.ports.fill_bitmap(port_bitmap);
        policy::msr::fill_bitmap(role, apic::mode(), msr_bitmap);
        Self {
            role,
            machine,
            vmcb: heap::permanent(),
            registers: Registers::default(),
            trusted: (role == Role::Compute).then(|| trusted::start(machine)).flatten(),
            description,
            port_bitmap,
            msr_bitmap,
            pci: description.pci.clone(),
            console: Console::default(),
            guard: Guard::new(),
            report: Report::new_zeroed(),
        }
    }

    /// Starts the VM's first life, and runs it until its loader has reported.
    pub fn start(&mut self) -> Result<()> {
        self.load(false);
        self.run(true);
        let role = self.role;
        if self.vmcb.control.exit_code != exit::VMMCALL {
            fail!("the {role} cannot start: {}", self.fault());
        }
        self.vmcb.skip_instruction(3);
        let report =
            self.description.memory.check(GuestPhysical(self.registers.rdi), size_of::<Report>());
        self.report = <dyn Window>::get(&report.ok_or("a loader's report is out of bounds")?, 0);
        match String::from_utf8_lossy(&self.report.error).trim_end_matches('\0') {
            "" => Ok(()),
            error => fail!("the {role} cannot start: {error}"),
        }
    }

    /// Gives this core to the compute VM for good. A fault stops that VM alone.
    pub fn run_once(mut self) -> ! {
        self.live();
        screen::show(format_args!("{} stopped: {}", self.role, self.fault()));
        cpu::halt()
    }

    /// The rest of one life.
    fn live(&mut self) {
        self.run(false);
        log::error!("{} stopped: {}", self.role, self.fault());
    }

    /// Why the VM cannot go on after its last exit.
    fn fault(&self) -> String {
        let (control, is_write) = (&self.vmcb.control, self.vmcb.is_write_fault());
        let address = control.exit_info_2;
        let cause = match control.exit_code {
            exit::NESTED_PAGE_FAULT if is_write => &format!("forbidden write to {address:#x}"),
            exit::NESTED_PAGE_FAULT => &format!("forbidden read of {address:#x}"),
            exit::SHUTDOWN => "triple fault",
            // It exits only while the APIC is off: see `Access::ApicSwitch`.
            exit::HLT => "its kernel has panicked or halted",
            exit::INIT => "its core received an INIT",
            code => &format!("invalid state or unexpected exit {code:#x}"),
        };
        format!("{cause}, at RIP {:#x}", self.vmcb.state.rip)
    }

    /// Puts a clean image in memory, and the core at the loader's entry.
    fn load(&mut self, is_restart: bool) {
        let Description { memory, image, handover, nested_page_table, .. } = self.description;
        // It may hold secrets from before the boot, or things of its last life.
        if self.role == Role::Comm {
            memory.ranges().for_each(|(_, range)| range.clear());
        }
        for (address, bytes) in &image.contents {
            let written = memory
                .check(GuestPhysical(*address), bytes.len())
                .and_then(|to| to.write(0, bytes));
            written.expect("the image was planned inside the VM's RAM");
        }
        let (ports, msrs) = (HostPhysical::of(self.port_bitmap), HostPhysical::of(self.msr_bitmap));
        self.vmcb.set_up_vm(self.role, [ports, msrs, *nested_page_table]);
        (self.vmcb.state.cr3, self.vmcb.state.rip) = (image.base, image.base + loader::ENTRY);
        self.registers =
            Registers { rdi: *handover, rsi: is_restart.into(), ..Registers::default() };
        svm::vmload(self.vmcb);
    }

    /// Runs the guest until its next exit.
    fn enter(&mut self) {
        // SAFETY: `load` set the intercepts and the nested page table. Nothing clears the
        // intercepts, and the table for dropped writes confines the VM too.
        unsafe { self.guard.run_vm(self.vmcb, &mut self.registers) };
        let is_comm = self.role == Role::Comm;
        counters::add(if is_comm { Counter::CommExits } else { Counter::ComputeExits }, 1);
    }

    /// Handles exits until one is a fault or, if it `awaits_report`, a VMMCALL.
    fn run(&mut self, awaits_report: bool) {
        loop {
            self.enter();
            self.machine.iommu_events.iter().for_each(EventLog::report);
            if self.drop_write() {
                continue;
            }
            #[cfg(feature = "guard-switches")]
            if switches::take_exit(self) {
                continue;
            }
            match self.vmcb.control.exit_code {
                exit::VMMCALL if !awaits_report => {
                    self.vmcb.skip_instruction(3);
                    hypercall::handle(self);
                }
                exit::CPUID => self.cpuid(),
                exit::MSR => self.msr(),
                exit::PORT => self.port(),
                exit::SMI => cpu::serve_smi(),
                code if FORBIDDEN.contains(&code) => {
                    log::warn!("{}: refused the instruction with exit {code:#x}", self.role);
                    self.vmcb.control.event_injection = INVALID_OPCODE;
                }
                _ => return,
            }
        }
    }

    fn cpuid(&mut self) {
        let (state, registers) = (&mut self.vmcb.state, &mut self.registers);
        let (leaf, subleaf) = (state.rax as u32, registers.rcx as u32);
        let real = cpu::cpuid(leaf, subleaf);
        let answer = policy::cpuid::answer(&self.report.cpuid, leaf, subleaf, state.cr4, real);
        [state.rax, registers.rbx, registers.rcx, registers.rdx] = answer.map(u64::from);
        self.vmcb.skip_instruction(2);
    }
}
