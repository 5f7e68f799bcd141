//! The IOMMU's table entries, commands and events.

use core::fmt;

use postern_base::address::HostPhysical;
use postern_config::Bdf;
use zerocopy::IntoBytes;

use crate::page_table::{DMA, NEXT_LEVEL_SHIFT};

/// A device table entry (IOMMU 2.2.2.1).
pub type DeviceEntry = [u64; 4];
/// An interrupt remapping table (IOMMU 2.2.5.1), with room for 128-bit entries. The index is a
/// message's vector, plus 256 if it asks for lowest-priority delivery.
pub type InterruptTable = [[u64; 2]; INTERRUPT_ENTRIES];
/// IOMMU 2.4.
pub type Command = [u64; 2];

const INTERRUPT_ENTRIES: usize = 512;
/// Vectors below this one are exceptions.
pub const FIRST_VECTOR: u8 = 32;

/// The memory and the core that a group of devices can reach.
#[derive(Clone, Copy)]
pub struct Domain {
    pub id: u16,
    pub page_table: HostPhysical,
    /// `None` aborts every interrupt.
    pub interrupt_table: Option<HostPhysical>,
}

impl Domain {
    /// The entry for a device with these IVRS `flags`. The bits left clear refuse INIT, NMI,
    /// ExtINT and LINT messages, port accesses, and requests that claim to be translated already.
    pub fn entry(&self, flags: u8) -> DeviceEntry {
        const VALID: u64 = 0b11;
        const FOUR_LEVELS: u64 = 4 << NEXT_LEVEL_SHIFT;
        const INTERRUPTS_VALID: u64 = 1;
        const REMAP: u64 = 0b10 << 60;
        const TABLE_LENGTH: u64 = (INTERRUPT_ENTRIES.ilog2() as u64) << 1;
        // The chipset's system-management messages, which only its own IDs are given.
        let system_management = u64::from((flags >> 4) & 0b11) << 40;
        [
            self.page_table.0 | VALID | FOUR_LEVELS | DMA,
            u64::from(self.id) | system_management,
            INTERRUPTS_VALID
                | self.interrupt_table.map_or(0, |table| table.0 | REMAP | TABLE_LENGTH),
            0,
        ]
    }
}

/// The size of an entry in an [`InterruptTable`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InterruptFormat {
    Bits32,
    /// The only one that Linux and Xen use with x2APIC.
    Bits128,
}

/// Keeps each message's vector, but makes it a fixed interrupt for `apic_id`, wherever it aimed.
pub fn fill_interrupt_table(table: &mut InterruptTable, format: InterruptFormat, apic_id: u8) {
    const ENABLE: u8 = 1;
    for index in (0..INTERRUPT_ENTRIES).filter(|&index| index as u8 >= FIRST_VECTOR) {
        let vector = index as u8;
        match format {
            InterruptFormat::Bits32 => {
                table.as_mut_bytes()[4 * index..][..3].copy_from_slice(&[ENABLE, apic_id, vector])
            }
            InterruptFormat::Bits128 => {
                table[index] = [u16::from_le_bytes([ENABLE, apic_id]).into(), vector.into()]
            }
        }
    }
}

/// The opcodes of commands.
const COMPLETION_WAIT: u64 = 1 << 60;
const INVALIDATE_DEVICE: u64 = 2 << 60;
pub const INVALIDATE_ALL: Command = [8 << 60, 0];

/// Stores 1 at `address` when all earlier commands are done.
pub fn completion_wait(address: HostPhysical) -> Command {
    const STORE: u64 = 1;
    [COMPLETION_WAIT | address.0 | STORE, 1]
}

pub fn invalidate_device(id: u16) -> Command {
    [INVALIDATE_DEVICE | u64::from(id), 0]
}

/// An entry of the event log (IOMMU 2.5).
pub struct Event(pub [u64; 2]);

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const PAGE_FAULT: u64 = 2;
        const INVALID_REQUEST: u64 = 8;
        let Self([head, address]) = *self;
        let what = match head >> 60 {
            PAGE_FAULT => "blocked an access or an interrupt",
            INVALID_REQUEST => "blocked a forbidden kind of request",
            _ => "reports an error",
        };
        write!(f, "{what} of {}, at {address:#x} (event {head:#x})", Bdf(head as u16))
    }
}
