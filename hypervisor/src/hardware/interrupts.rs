//! The hypervisor's own exceptions and interrupts. An exception is a bug. The rest reach only a
//! core that runs no VM, or one that serves an SMI, and are dropped. A trusted thread runs
//! with another table: see `ring3`.

use postern_platform::iommu::FIRST_VECTOR;
use postern_process::processor::vector::{NMI, SECURITY};
use spin::Once;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::{InterruptDescriptorTable, InterruptStackFrame};

use super::apic;

static TABLE: Once<InterruptDescriptorTable> = Once::new();

/// Builds the interrupt descriptor table that all cores share. It takes more stack than a parked
/// core has.
pub fn prepare() {
    let mut table = InterruptDescriptorTable::new();
    x86_64::set_general_handler!(&mut table, handle);
    TABLE.call_once(|| table);
}

/// Gives this core the table.
pub fn catch() {
    TABLE.wait().load();
}

fn handle(frame: InterruptStackFrame, vector: u8, code: Option<u64>) {
    match vector {
        NMI | SECURITY => {}
        FIRST_VECTOR.. => apic::write(apic::END_OF_INTERRUPT, 0),
        _ => exception(vector, frame.instruction_pointer.as_u64(), code.unwrap_or(0)),
    }
}

/// Apart from `handle`, whose frame must fit a parked core's stack.
#[inline(never)]
pub(super) extern "sysv64" fn exception(vector: u8, rip: u64, code: u64) -> ! {
    panic!("exception {vector} at RIP {rip:#x}, error code {code:#x}, CR2 {:#x}", Cr2::read_raw())
}
