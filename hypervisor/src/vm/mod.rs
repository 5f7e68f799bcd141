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

use core::fmt;

use postern_abi::counter::Counter;
use postern_base::counters;
use postern_platform::console::Console;
use postern_platform::policy::instruction::FORBIDDEN;
use postern_platform::vmcb::{Confinement, INVALID_OPCODE, Vmcb, exit};
use postern_platform::{Role, linux, policy};
use postern_process::System;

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
    pub exits: Counter,
    pub nested_page_table: u64,
    pub dropped_writes: Option<DroppedWrites>,
    pub ports: policy::port::Table,
    pub pci: policy::pci::View,
    pub linux: linux::Image,
    /// Whether its RAM is cleared first. It may hold secrets from before the boot.
    pub starts_clear: bool,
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
}

/// Why a VM cannot go on.
enum Fault {
    Memory { address: u64, write: bool },
    Shutdown,
    Halt,
    Init,
    Exit(u64),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Memory { address, write: true } => write!(f, "forbidden write to {address:#x}"),
            Self::Memory { address, write: false } => write!(f, "forbidden read of {address:#x}"),
            Self::Shutdown => write!(f, "triple fault"),
            Self::Halt => write!(f, "its kernel has panicked or halted"),
            Self::Init => write!(f, "its core received an INIT"),
            Self::Exit(code) => write!(f, "invalid state or unexpected exit {code:#x}"),
        }
    }
}

/// Gives this core to the VM for good. A fault stops that VM alone, and the comm VM starts again.
pub fn host(machine: &'static Machine, role: Role) -> ! {
    let mut vm = Vm::new(machine, role);
    if role == Role::Comm {
        vm.keep_running();
    }
    let fault = vm.live();
    screen::show(format_args!("{role} stopped: {fault}, at RIP {:#x}", vm.vmcb.state.rip));
    cpu::halt()
}

impl Vm {
    fn new(machine: &'static Machine, role: Role) -> Self {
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
        }
    }

    /// One life, from a clean image to a fault.
    fn live(&mut self) -> Fault {
        self.load();
        let fault = self.run();
        log::error!("{} stopped: {fault}, at RIP {:#x}", self.role, self.vmcb.state.rip);
        fault
    }

    /// Puts the kernel in memory and the core at its entry.
    fn load(&mut self) {
        let Description { memory, linux, .. } = self.description;
        if self.description.starts_clear {
            memory.ranges().for_each(|(_, range)| range.clear());
        }
        for (address, bytes) in &linux.contents {
            let written = memory.check(*address, bytes.len()).and_then(|to| to.write(0, bytes));
            written.expect("the image was planned inside the VM's RAM");
        }

        let tables = Confinement {
            port_bitmap: self.port_bitmap.as_ptr() as u64,
            msr_bitmap: self.msr_bitmap.as_ptr() as u64,
            nested_page_table: self.description.nested_page_table,
        };
        self.vmcb.set_up_vm(self.role, tables);
        linux.set_entry_state(self.vmcb);
        self.registers = Registers { rsi: linux.zero_page, ..Registers::default() };
        svm::vmload(self.vmcb);
    }

    /// Runs the guest until its next exit.
    fn enter(&mut self) {
        // SAFETY: `load` set the intercepts and the nested page table. Nothing clears the
        // intercepts, and the table for dropped writes confines the VM too.
        unsafe { self.guard.run_vm(self.vmcb, &mut self.registers) };
        counters::add(self.description.exits, 1);
    }

    fn run(&mut self) -> Fault {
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
            let control = &self.vmcb.control;
            match control.exit_code {
                exit::VMMCALL => {
                    self.vmcb.skip_instruction(3);
                    hypercall::handle(self);
                }
                exit::CPUID => self.cpuid(),
                exit::MSR => self.msr(),
                exit::PORT => self.port(),
                exit::SMI => cpu::serve_smi(),
                exit::NESTED_PAGE_FAULT => {
                    let write = self.vmcb.is_write_fault();
                    return Fault::Memory { address: control.exit_info_2, write };
                }
                exit::SHUTDOWN => return Fault::Shutdown,
                // It exits only while the APIC is off: see `Access::ApicSwitch`.
                exit::HLT => return Fault::Halt,
                exit::INIT => return Fault::Init,
                code if FORBIDDEN.contains(&code) => {
                    log::warn!("{}: refused the instruction with exit {code:#x}", self.role);
                    self.vmcb.control.event_injection = INVALID_OPCODE;
                }
                code => return Fault::Exit(code),
            }
        }
    }

    fn cpuid(&mut self) {
        let (state, registers) = (&mut self.vmcb.state, &mut self.registers);
        let (leaf, subleaf) = (state.rax as u32, registers.rcx as u32);
        let real = || cpu::cpuid(leaf, subleaf);
        let answer = policy::cpuid::answer(self.role, leaf, subleaf, state.cr4, real);
        [state.rax, registers.rbx, registers.rcx, registers.rdx] = answer.map(u64::from);
        self.vmcb.skip_instruction(2);
    }
}
