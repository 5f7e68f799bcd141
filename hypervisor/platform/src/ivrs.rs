//! ACPI's description of the IOMMUs (IOMMU 5.2). Trusted, but may be malformed.
//!
//! A device ID is a PCI bus, device and function, as a request carries it to the IOMMU.

use crate::prelude::*;

const BLOCKS: usize = 48;

/// Types of block, and offsets in them (IOMMU 5.2.2).
mod block {
    pub const BASIC_UNIT: u8 = 0x10;
    pub const UNIT: u8 = 0x11;
    pub const MIXED_UNIT: u8 = 0x40;
    pub const UNITY_ALL: u8 = 0x20;
    pub const UNITY_ONE: u8 = 0x21;
    pub const UNITY_RANGE: u8 = 0x22;

    pub const FLAGS: usize = 1;
    pub const LENGTH: usize = 2;
    pub const ID: usize = 4;
    pub const LAST_ID: usize = 6;
    pub const REGISTERS: usize = 8;
    pub const SEGMENT: usize = 16;
    pub const UNITY_MEMORY: usize = 16;
    pub const BASIC_ENTRIES: usize = 24;
    pub const FEATURES: usize = 24;
    pub const ENTRIES: usize = 40;
}

/// One IOMMU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unit {
    /// Of its own PCI function.
    pub id: u16,
    pub registers: u64,
    /// The firmware's recommended settings.
    pub flags: u8,
}

/// A source of requests that is no PCI function: an I/O APIC, an HPET or an ACPI device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Special {
    pub id: u16,
    /// Its ID in the MADT, if it is an I/O APIC.
    pub io_apic: Option<u8>,
    /// The firmware's recommended settings.
    pub flags: u8,
}

/// Memory that the firmware needs some devices to reach at its own address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unity {
    pub ids: RangeInclusive<u16>,
    pub range: Range<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Ivrs {
    pub units: Vec<Unit>,
    pub specials: Vec<Special>,
    pub unity: Vec<Unity>,
    /// The functions that some IOMMU serves, and the ID that their requests carry instead, if any.
    served: Vec<(RangeInclusive<u16>, Option<u16>)>,
    /// The registers of the units that can send interrupts to an x2APIC.
    with_x2apic: Vec<u64>,
}

impl Ivrs {
    /// `None` if the table is malformed or names a PCI segment other than 0.
    pub fn parse(table: &[u8]) -> Option<Self> {
        let mut ivrs = Self::default();
        let length = |bytes: &[u8]| get::<u16>(bytes, block::LENGTH).map(usize::from);
        for bytes in records(table.get(BLOCKS..)?, length)? {
            let (id, last_id) = (get(bytes, block::ID)?, get(bytes, block::LAST_ID)?);
            match bytes[0] {
                block::BASIC_UNIT => ivrs.add_unit(bytes, block::BASIC_ENTRIES)?,
                block::UNIT | block::MIXED_UNIT => ivrs.add_unit(bytes, block::ENTRIES)?,
                block::UNITY_ALL => ivrs.add_unity(bytes, 0..=u16::MAX)?,
                block::UNITY_ONE => ivrs.add_unity(bytes, id..=id)?,
                block::UNITY_RANGE => ivrs.add_unity(bytes, id..=last_id)?,
                _ => {}
            }
        }
        Some(ivrs)
    }

    /// Whether the firmware says that every IOMMU can send interrupts to an x2APIC.
    pub fn has_x2apic(&self) -> bool {
        self.units.iter().all(|unit| self.with_x2apic.contains(&unit.registers))
    }

    /// Every ID that requests of `function` may carry; none if no IOMMU serves it.
    pub fn ids_of(&self, function: u16) -> impl Iterator<Item = u16> {
        let entries = self.served.iter().filter(move |(ids, _)| ids.contains(&function));
        entries.flat_map(move |&(_, alias)| [function].into_iter().chain(alias))
    }

    fn add_unity(&mut self, bytes: &[u8], ids: RangeInclusive<u16>) -> Option<()> {
        let [start, length]: [u64; 2] = get(bytes, block::UNITY_MEMORY)?;
        self.unity.push(Unity { ids, range: start..start.checked_add(length)? });
        Some(())
    }

    fn add_unit(&mut self, bytes: &[u8], entries: usize) -> Option<()> {
        const HAS_X2APIC: u64 = 1 << 2;
        let (header, entries) = bytes.split_at_checked(entries)?;
        let (id, flags) = (get(header, block::ID)?, get(header, block::FLAGS)?);
        let unit = Unit { id, registers: get(header, block::REGISTERS)?, flags };
        get::<u16>(header, block::SEGMENT).filter(|&segment| segment == 0)?;
        if get(header, block::FEATURES).is_some_and(|features: u64| features & HAS_X2APIC != 0) {
            self.with_x2apic.push(unit.registers);
        }
        // Firmware describes each IOMMU once in every format that it knows.
        if self.units.iter().all(|known| known.registers != unit.registers) {
            self.units.push(unit);
        }
        let mut open_range = None;
        for entry in records(entries, entry_length)? {
            let (id, flags) = (get(entry, entry::ID)?, get(entry, entry::FLAGS)?);
            let source = get(entry, entry::SOURCE_ID);
            match entry[0] {
                entry::ALL => self.served.push((0..=u16::MAX, None)),
                entry::ONE | entry::EXTENDED => self.served.push((id..=id, None)),
                entry::ALIAS => self.served.push((id..=id, source)),
                entry::START | entry::EXTENDED_START => open_range = Some((id, None)),
                entry::ALIAS_START => open_range = Some((id, source)),
                entry::END => {
                    let (first, alias) = open_range.take()?;
                    self.served.push((first..=id, alias));
                }
                entry::SPECIAL => {
                    let (variety, handle) = (entry[entry::VARIETY], entry[entry::HANDLE]);
                    let io_apic = (variety == entry::IO_APIC).then_some(handle);
                    self.specials.push(Special { id: source?, io_apic, flags });
                }
                entry::ACPI_DEVICE => self.specials.push(Special { id, io_apic: None, flags }),
                _ => {}
            }
        }
        Some(())
    }
}

/// Types of device entry, and offsets in them (IOMMU 5.2.2.2).
mod entry {
    pub const ALL: u8 = 0x01;
    pub const ONE: u8 = 0x02;
    pub const START: u8 = 0x03;
    pub const END: u8 = 0x04;
    pub const ALIAS: u8 = 0x42;
    pub const ALIAS_START: u8 = 0x43;
    pub const EXTENDED: u8 = 0x46;
    pub const EXTENDED_START: u8 = 0x47;
    pub const SPECIAL: u8 = 0x48;
    pub const ACPI_DEVICE: u8 = 0xf0;

    pub const ID: usize = 1;
    pub const FLAGS: usize = 3;
    pub const HANDLE: usize = 4;
    pub const SOURCE_ID: usize = 5;
    pub const VARIETY: usize = 7;
    pub const NAME_LENGTH: usize = 21;
    pub const NAME: usize = 22;
    /// A variety.
    pub const IO_APIC: u8 = 1;
}

fn entry_length(entry: &[u8]) -> Option<usize> {
    match *entry.first()? {
        ..0x40 => Some(4),
        0x40..0x80 => Some(8),
        entry::ACPI_DEVICE => Some(entry::NAME + usize::from(*entry.get(entry::NAME_LENGTH)?)),
        _ => None,
    }
}
