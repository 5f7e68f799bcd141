//! The x2APIC writes that could reach past a VM's own core (APM 16.4, 16.5 and 16.13).

use crate::iommu::FIRST_VECTOR;

pub const MASKED: u64 = 1 << 16;

const FIXED: u64 = 0;
const NMI: u64 = 4;
const EXTERNAL: u64 = 7;

fn message_type(value: u64) -> u64 {
    (value >> 8) & 7
}

/// What a write to the interrupt command register comes to.
#[derive(Debug, PartialEq, Eq)]
pub enum Ipi {
    /// A fixed interrupt with this vector, for the sender.
    Own(u8),
    /// It is for all other cores, and the VM has none.
    Nobody,
    Refused,
}

/// Decides on `command`, written by the core with `apic_id`.
pub fn ipi(command: u64, apic_id: u8) -> Ipi {
    const LOGICAL: u64 = 1 << 11;
    const NO_SHORTHAND: u64 = 0;
    const ALL_OTHERS: u64 = 3;
    let vector = command as u8;
    let names_self = command & LOGICAL == 0 && command >> 32 == u64::from(apic_id);
    match (command >> 18) & 3 {
        _ if message_type(command) != FIXED || vector < FIRST_VECTOR => Ipi::Refused,
        NO_SHORTHAND if !names_self => Ipi::Refused,
        ALL_OTHERS => Ipi::Nobody,
        _ => Ipi::Own(vector),
    }
}

/// The entry to write when a guest asks for `value` in a local vector table register that has the
/// `writable` bits. SMI and INIT are refused. ExtINT is masked, since the 8259's vectors ignore the
/// task priority and could pass for a trusted thread's exceptions. Other bits are dropped, as they
/// would fault the hypervisor's own write.
pub fn local_vector(value: u64, writable: u64) -> Option<u64> {
    match message_type(value) {
        FIXED | NMI => Some(value & writable),
        EXTERNAL => Some(MASKED),
        _ => None,
    }
}
