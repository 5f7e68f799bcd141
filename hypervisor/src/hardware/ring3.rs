//! Runs a trusted thread in ring 3 of the host, so that its system calls and faults need no VM exit.
//!
//! Between [`Ring3::open`] and [`Ring3::close`] the global interrupt flag is set. An interrupt then
//! ends the thread's run, an NMI is kept for the compute VM, and an INIT is dropped. A vector below
//! 32 is never an interrupt: the task priority holds those back, and the MSR policy leaves the
//! compute VM no source that ignores it.

use alloc::boxed::Box;
use core::arch::asm;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use postern_base::address::Virtual;
use postern_platform::iommu::FIRST_VECTOR;
use postern_platform::vmcb::Vmcb;
use postern_process::processor::{Context, Exit, Registers, vector::*};
use x86_64::instructions::tables::lidt;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::{Entry, HandlerFunc};
use x86_64::structures::{DescriptorTablePointer, tss::TaskStateSegment};
use x86_64::{PrivilegeLevel, VirtAddr};

use super::{apic::Core, interrupts, svm};
use crate::heap;

/// Selectors of the table in `entry.s`. The thread's are those of a Linux process.
const CODE: u64 = 0x08;
const DATA: u16 = 0x10;
pub(super) const USER_DATA: u16 = 0x2b;
pub(super) const USER_CODE: u16 = 0x33;
/// Stands in the place of a vector.
pub(super) const SYSTEM_CALL: u64 = 256;
/// The distance between the code of two gates.
pub(super) const GATE_SIZE: u64 = 16;
pub(super) const RING_0_STACK: usize = offset_of!(TaskStateSegment, privilege_stack_table);

/// In RFLAGS: TF, IF, DF, IOPL, NT and AC, which the hypervisor must not inherit.
const CLEARED_BY_SYSCALL: u64 = 0x4_7700;
/// In RFLAGS: what a program can change for itself, and RF.
const OWN_FLAGS: u64 = 0x25_4dd5;
const INTERRUPTS_ON: u64 = 0x202;

/// It has no port bitmap, so a thread can use no port.
pub(super) static mut TASK_STATE: TaskStateSegment = TaskStateSegment::new();
pub(super) static HAS_NMI: AtomicBool = AtomicBool::new(false);

#[repr(C)]
struct Trap(u64, u64);

unsafe extern "sysv64" {
    fn ring3_run(registers: &mut Registers) -> Trap;
    safe static ring3_system_call: u8;
    safe static ring3_gates: u8;
}

pub struct Ring3 {
    core: Core,
    /// It is never run, and holds only what VMLOAD loads.
    segments: &'static mut Vmcb,
    gates: DescriptorTablePointer,
}

impl Ring3 {
    /// # Safety
    /// Call this once, and use the result on `core` alone.
    pub unsafe fn new(core: Core) -> Self {
        let table = Box::leak(Box::new([Entry::<HandlerFunc>::missing(); 256]));
        for (vector, gate) in (0..=u8::MAX).zip(&mut *table) {
            let code = VirtAddr::from_ptr(&ring3_gates) + GATE_SIZE * u64::from(vector);
            // SAFETY: `ring3.s` has code for each vector there.
            let options = unsafe { gate.set_handler_addr(code) };
            if vector == BREAKPOINT {
                options.set_privilege_level(PrivilegeLevel::Ring3);
            }
            if let Some(index) = [DEBUG, NMI, SECURITY].iter().position(|it| *it == vector) {
                let stack: &[u8; 4096] = heap::permanent();
                // SAFETY: the stack is this vector's alone, and nothing uses the task state yet.
                unsafe {
                    TASK_STATE.interrupt_stack_table[index] =
                        VirtAddr::from_ptr(stack.as_ptr_range().end);
                    options.set_stack_index(index as u16);
                }
            }
        }
        let segments: &mut Vmcb = heap::permanent();
        let state = &mut segments.state;
        state.set_task_state(&raw const TASK_STATE as u64, size_of::<TaskStateSegment>() as u32);
        (state.star, state.lstar) = (CODE << 32, &raw const ring3_system_call as u64);
        state.sfmask = CLEARED_BY_SYSCALL;
        let limit = size_of_val(table) as u16 - 1;
        Self {
            core,
            segments,
            gates: DescriptorTablePointer { limit, base: VirtAddr::from_ptr(table) },
        }
    }

    /// Takes the core from the compute VM, whose segment state must have been saved.
    pub fn open(&mut self, context: &Context) {
        let state = &mut self.segments.state;
        (state.fs.base, state.gs.base) = (context.fs_base, context.gs_base);
        svm::vmload(self.segments);
        // SAFETY: the gates and their stacks are in place before anything can arrive. CR8 is the
        // task priority, which Linux itself keeps at 1.
        unsafe {
            lidt(&self.gates);
            asm!("mov {0}, cr8", "test {0}, {0}", "jnz 2f", "inc {0}", "mov cr8, {0}", "2:", out(reg) _);
            asm!("cli", "stgi");
        }
    }

    /// Makes the core ready for the compute VM again.
    pub fn close(&self) {
        // SAFETY: nothing arrives once the global flag is clear. A gate has left SS null.
        unsafe { asm!("clgi", "sti", "mov ss, {:x}", in(reg) DATA) };
        interrupts::catch();
        if HAS_NMI.swap(false, Relaxed) {
            self.core.raise_nmi();
        }
    }

    /// Runs a thread until its next entry into the hypervisor. The error is the vector of an
    /// interrupt, which is then in service at the APIC.
    ///
    /// # Safety
    /// It must be open, on page tables that let ring 3 reach only what is the thread's.
    pub unsafe fn run(&self, registers: &mut Registers) -> Result<Exit, u8> {
        let exception = |vector, error_code, address| Exit::Exception {
            vector,
            error_code,
            address: Virtual(address),
        };
        // IRET would fault in ring 0.
        if VirtAddr::try_new(registers.rip).is_err() {
            return Ok(exception(GENERAL_PROTECTION, 0, 0));
        }
        registers.rflags = (registers.rflags & OWN_FLAGS) | INTERRUPTS_ON;
        // SAFETY: as the caller promised. Every way out of ring 3 leads back here.
        match unsafe { ring3_run(registers) } {
            Trap(SYSTEM_CALL, _) => Ok(Exit::SystemCall),
            Trap(vector, code) => match vector as u8 {
                interrupt @ FIRST_VECTOR.. => Err(interrupt),
                PAGE_FAULT => Ok(exception(PAGE_FAULT, code as u32, Cr2::read_raw())),
                vector => Ok(exception(vector, code as u32, 0)),
            },
        }
    }
}
