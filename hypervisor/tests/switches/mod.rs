//! The `guard-switches` feature, for the controls of tests/boot/isolation. Never part of a release.
//!
//! A guest can turn one guard off, and a forbidden access to memory raises #GP instead of stopping
//! the VM. The guards themselves are the release's.

use postern_base::address::HostPhysical;
use postern_platform::Role;
use postern_platform::memory::LOW;
use postern_platform::page_table::{Format, PageTable, USER, WRITABLE};
use postern_platform::plan::ApicMode;
use postern_platform::policy::{instruction::FORBIDDEN, msr};
use postern_platform::vmcb::{GENERAL_PROTECTION, exit};
use spin::Mutex;

use super::Vm;
use crate::hardware::{apic, svm};
use crate::heap;

/// The hypercall `(guard, first, last)`: turns all guards on, and then the one named off.
const SWITCH: u64 = 0x7e57;
const MEMORY: u64 = 1;
const MSR: u64 = 2;
const PORTS: u64 = 3;
const INSTRUCTIONS: u64 = 4;

#[repr(align(4096))]
struct Bitmap([u8; 0x3000]);

/// For each VM, a copy of one of its bitmaps.
static COPIES: [Mutex<Bitmap>; 2] = [const { Mutex::new(Bitmap([0; 0x3000])) }; 2];

/// For each VM, the MSR of an xAPIC that it may use unfiltered. No bitmap can pass it.
static OPEN_REGISTER: [Mutex<Option<u32>>; 2] = [const { Mutex::new(None) }; 2];

/// Whether the exit was dealt with here.
pub fn take_exit(vm: &mut Vm) -> bool {
    match (vm.vmcb.control.exit_code, vm.vmcb.state.rax) {
        (exit::NESTED_PAGE_FAULT, _) => vm.vmcb.control.event_injection = GENERAL_PROTECTION,
        (exit::VMMCALL, SWITCH) => {
            log::trace!("{} uses the guard switches", vm.role);
            switch(vm, vm.registers.rdi, vm.registers.rsi as usize, vm.registers.rdx as usize);
            vm.vmcb.state.rax = 0;
            vm.vmcb.skip_instruction(3);
        }
        (exit::MSR, low)
            if *OPEN_REGISTER[vm.role as usize].lock() == Some(vm.registers.rcx as u32) =>
        {
            let register = vm.registers.rcx as u32;
            if vm.vmcb.control.exit_info_1 == 0 {
                (vm.vmcb.state.rax, vm.registers.rdx) = (apic::read(register), 0);
            } else {
                apic::write(register, (vm.registers.rdx << 32) | (low & 0xffff_ffff));
            }
            vm.vmcb.skip_instruction(2);
        }
        _ => return false,
    }
    true
}

fn switch(vm: &mut Vm, guard: u64, first: usize, last: usize) {
    vm.vmcb.intercept(FORBIDDEN);
    svm::flush_tlb(vm.vmcb);
    let control = &mut vm.vmcb.control;
    control.nested_cr3 = vm.description.nested_page_table;
    control.msr_bitmap = HostPhysical::of(vm.msr_bitmap);
    control.port_bitmap = HostPhysical::of(vm.port_bitmap);
    let is_xapic = apic::mode() == ApicMode::Xapic && msr::X2APIC.contains(&(first as u32));
    *OPEN_REGISTER[vm.role as usize].lock() = (guard == MSR && is_xapic).then_some(first as u32);
    match guard {
        MEMORY => {
            let mut table = PageTable::new(Format::Processor, heap::permanent);
            for (address, ram) in vm.description.memory.ranges().filter(|_| vm.role == Role::Comm) {
                table.map(
                    address..address + ram.length() as u64,
                    ram.host_address(),
                    USER | WRITABLE,
                );
            }
            table.map_in_place(LOW, USER | WRITABLE);
            control.nested_cr3 = table.root();
        }
        MSR if !is_xapic => {
            let block = [0, 0xc000, 0xc001].iter().position(|&high| high == first >> 16);
            let bit = 2 * (block.expect("an MSR in the bitmap") * 0x2000 + first % 0x2000);
            control.msr_bitmap = copy_without(vm.role, vm.msr_bitmap, bit..=bit + 1);
        }
        PORTS => control.port_bitmap = copy_without(vm.role, vm.port_bitmap, first..=last),
        INSTRUCTIONS => {
            // Without the intercept of VMRUN, a VMCB is invalid.
            for code in FORBIDDEN.into_iter().filter(|&code| code != exit::VMRUN) {
                vm.vmcb.set_intercept(code, false);
            }
        }
        _ => {}
    }
}

fn copy_without(role: Role, bitmap: &[u8], bits: impl Iterator<Item = usize>) -> HostPhysical {
    let copy = &mut COPIES[role as usize].lock().0;
    copy[..bitmap.len()].copy_from_slice(bitmap);
    bits.for_each(|bit| copy[bit / 8] &= !(1 << (bit % 8)));
    HostPhysical::of(copy)
}
