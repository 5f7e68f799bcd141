//! Reads the firmware's ACPI tables.
//!
//! The tables are trusted, since they are read before any guest runs, but may be malformed.

use crate::prelude::*;

/// The size of a table's header, and the offset of the length in it.
pub const HEADER: usize = 36;
pub const LENGTH: usize = 4;

/// Offsets in the FADT (ACPI 5.2.9). A pair is a 32-bit field and the wider one that overrides it.
pub mod fadt {
    pub const DSDT: (usize, usize) = (40, 140);
    pub const SMI_PORT: usize = 48;
    pub const ACPI_ENABLE: usize = 52;
    pub const PM1A_CONTROL: (usize, usize) = (64, 172);
    pub const PM1B_CONTROL: (usize, usize) = (68, 184);
    pub const TIMER: (usize, usize) = (76, 208);
    pub const RESET_REGISTER: usize = 116;
}

/// A generic address (ACPI 5.2.3.2) starts with its space, and has the address at this offset.
pub const GENERIC_ADDRESS: usize = 4;
pub const PORT_SPACE: u8 = 1;

const MCFG_ENTRIES: usize = 44;
const MCFG_ENTRY: usize = 16;
const HPET_ADDRESS: usize = 44;

const MADT_ENTRIES: usize = 44;
const LOCAL_APIC: u8 = 0;
const IO_APIC: u8 = 1;
const LOCAL_X2APIC: u8 = 9;

/// A table, with its header.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    pub address: u64,
    pub bytes: &'a [u8],
}

/// The addresses of the two root tables; zero for one that the firmware does not have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Root {
    pub xsdt: u64,
    pub rsdt: u64,
}

pub struct Acpi<'a> {
    /// Those that the root lists.
    pub tables: Vec<Table<'a>>,
    pub dsdt: Option<Table<'a>>,
}

/// The fixed power-management hardware, from the FADT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Power {
    pub timer_port: u16,
    /// PM1a_CNT, and PM1b_CNT if there is one.
    pub controls: Vec<SleepControl>,
    /// The SMI command port, and the command that hands the machine to ACPI.
    pub smi: Option<(u16, u8)>,
    /// The firmware's reset register, if it is a port.
    pub reset_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SleepControl {
    pub port: u16,
    /// The SLP_TYP that means S5, if the firmware states it as a constant.
    pub power_off: Option<u8>,
}

/// Memory-mapped PCI configuration space.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ecam {
    /// Where bus 0 is, or would be.
    pub base: u64,
    pub buses: Range<u16>,
}

impl Ecam {
    pub fn range(&self) -> Range<u64> {
        let address = |bus| self.base.saturating_add(u64::from(bus) * MIB);
        address(self.buses.start)..address(self.buses.end)
    }
}

impl<'a> Acpi<'a> {
    /// Finds the tables. `read` returns physical memory, given an address and a length.
    pub fn parse(root: Root, read: impl Fn(u64, usize) -> Option<&'a [u8]>) -> Result<Self> {
        let table = |address| {
            let length = get::<u32>(read(address, HEADER)?, LENGTH)? as usize;
            Some(Table { address, bytes: read(address, length).filter(|_| length >= HEADER)? })
        };
        let xsdt = table(root.xsdt).map(|root| (root, size_of::<u64>()));
        let rsdt = || table(root.rsdt).map(|root| (root, size_of::<u32>()));
        let Some((root, width)) = xsdt.or_else(rsdt) else {
            fail!("the firmware has no ACPI tables: enable ACPI in its set-up");
        };
        let addresses = root.bytes[HEADER..].chunks_exact(width);
        let tables = addresses.filter_map(|entry| table(pointer(entry, (0, 0))?)).collect();
        let mut acpi = Self { tables, dsdt: None };
        acpi.dsdt = acpi.find(b"FACP").and_then(|it| table(pointer(it, fadt::DSDT)?));
        Ok(acpi)
    }

    pub fn find(&self, signature: &[u8; 4]) -> Option<&'a [u8]> {
        self.tables.iter().map(|table| table.bytes).find(|bytes| bytes.starts_with(signature))
    }

    /// The fixed part of the MADT, and its entries.
    pub fn madt(&self) -> Result<(&'a [u8], Vec<&'a [u8]>)> {
        let parts = self.find(b"APIC").and_then(|madt| {
            let (head, entries) = madt.split_at_checked(MADT_ENTRIES)?;
            Some((head, records(entries, |entry| get::<u8>(entry, 1).map(usize::from))?))
        });
        Ok(parts.ok_or("ACPI's table of processors (MADT) is malformed: update the firmware")?)
    }

    /// The APIC IDs of the enabled processors.
    pub fn processors(&self) -> Result<Vec<u32>> {
        let all = self.madt()?.1.into_iter().filter_map(processor);
        Ok(all.filter_map(|(id, enabled)| enabled.then_some(id)).collect())
    }

    /// The IDs of the I/O APICs.
    pub fn io_apics(&self) -> Result<Vec<u8>> {
        let entries = self.madt()?.1.into_iter();
        Ok(entries.filter(|entry| entry[0] == IO_APIC).filter_map(|entry| get(entry, 2)).collect())
    }

    pub fn ecam(&self) -> Result<Ecam> {
        let entries =
            self.find(b"MCFG").and_then(|mcfg| mcfg.get(MCFG_ENTRIES..)).unwrap_or_default();
        match (get(entries, 0), get::<[u8; 4]>(entries, 8)) {
            (Some(base), Some([0, 0, first, last])) if entries.len() < 2 * MCFG_ENTRY => {
                Ok(Ecam { base, buses: first.into()..u16::from(last) + 1 })
            }
            _ => fail!(
                "ACPI's MCFG table does not describe just PCI segment 0: look in the firmware's set-up for a setting that limits it to one"
            ),
        }
    }

    pub fn power(&self) -> Result<Power> {
        let table = self.find(b"FACP").unwrap_or_default();
        let generic = |at| match get(table, at) {
            Some(PORT_SPACE) => get::<u64>(table, at + GENERIC_ADDRESS).filter(|&port| port != 0),
            _ => None,
        };
        let valid = |port| u16::try_from(port).ok().filter(|port| (1..u16::MAX).contains(port));
        let port =
            |(narrow, wide)| valid(generic(wide).or(get::<u32>(table, narrow).map(u64::from))?);
        let (Some(timer_port), Some(pm1a)) = (port(fadt::TIMER), port(fadt::PM1A_CONTROL)) else {
            fail!("ACPI's FADT names no timer port or no sleep control port: update the firmware");
        };
        let types = self.code().find_map(|table| power_off_types(table.bytes));
        let ports = [pm1a].into_iter().chain(port(fadt::PM1B_CONTROL)).enumerate();
        let control = |(i, port)| SleepControl { port, power_off: types.map(|t: [u8; 2]| t[i]) };
        let smi_port = get::<u16>(table, fadt::SMI_PORT).filter(|&port| port != 0);
        Ok(Power {
            timer_port,
            controls: ports.map(control).collect(),
            smi: smi_port.zip(get(table, fadt::ACPI_ENABLE)),
            reset_port: generic(fadt::RESET_REGISTER).and_then(valid),
        })
    }

    /// The tables that hold AML.
    pub fn code(&self) -> impl Iterator<Item = &Table<'a>> {
        self.dsdt.iter().chain(self.tables.iter().filter(|table| table.bytes.starts_with(b"SSDT")))
    }

    /// The address of each HPET's registers.
    pub fn hpets(&self) -> impl Iterator<Item = u64> {
        let tables = self.tables.iter().filter(|table| table.bytes.starts_with(b"HPET"));
        tables.filter_map(|table| get(table.bytes, HPET_ADDRESS))
    }
}

/// The 64-bit address at `wide` or, if that is absent or zero, the 32-bit one at `narrow`.
fn pointer(bytes: &[u8], (narrow, wide): (usize, usize)) -> Option<u64> {
    get(bytes, wide).filter(|&address| address != 0).or(get::<u32>(bytes, narrow).map(u64::from))
}

/// The APIC ID in a processor's MADT entry, and whether it is enabled.
pub fn processor(entry: &[u8]) -> Option<(u32, bool)> {
    let (id, flags): (u32, u32) = match entry[0] {
        LOCAL_APIC => (get::<u8>(entry, 3)?.into(), get(entry, 4)?),
        LOCAL_X2APIC => (get(entry, 4)?, get(entry, 8)?),
        _ => return None,
    };
    Some((id, flags & 1 != 0))
}

/// Finds `Name (_S5, Package () { a, b, ... })` by its bytes, which spares an AML interpreter.
fn power_off_types(aml: &[u8]) -> Option<[u8; 2]> {
    const NAME_AND_PACKAGE: &[u8] = b"_S5_\x12";
    const BYTE_PREFIX: u8 = 0x0a;
    let start = aml.windows(NAME_AND_PACKAGE.len()).position(|bytes| bytes == NAME_AND_PACKAGE)?;
    let package = &aml[start + NAME_AND_PACKAGE.len()..];
    // The length takes one to four bytes, and the number of elements one.
    let mut elements = package.iter().copied().skip(usize::from(package.first()? >> 6) + 2);
    let mut constant = || match elements.next()? {
        BYTE_PREFIX => elements.next(),
        zero_or_one @ (0 | 1) => Some(zero_or_one),
        _ => None,
    };
    Some([constant()?, constant()?])
}
