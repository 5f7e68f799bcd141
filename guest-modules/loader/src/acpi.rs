//! The ACPI that the compute VM's Linux gets. It describes what the hypervisor allows, and so keeps
//! an honest kernel from asking for more.

use alloc::{vec, vec::Vec};

use postern_platform::Result;
use postern_platform::acpi::fadt::RESET_REGISTER;
use postern_platform::acpi::{Acpi, GENERIC_ADDRESS, HEADER, LENGTH, PORT_SPACE, Table, processor};
use postern_platform::bytes::get;
use postern_platform::policy::port::{FULL_RESET, RESET};

use crate::put;

/// In a table's header.
const CHECKSUM: usize = 9;
/// AML's opcode.
const PACKAGE: u8 = 0x12;

/// Tables that the compute VM does not get. They describe the IOMMU, memory-mapped PCI
/// configuration, the HPET, or cores and memory that it does not have. The first two are replaced.
const WITHHELD: [&[u8; 4]; 10] =
    [b"APIC", b"FACP", b"IVRS", b"MCFG", b"HPET", b"SRAT", b"SLIT", b"MSCT", b"HMAT", b"CRAT"];

/// Offsets in the root pointer (ACPI 5.2.5.3).
mod rsdp {
    pub const CHECKSUM: usize = 8;
    /// Also the size of the part that `CHECKSUM` covers.
    pub const LENGTH: usize = 20;
    pub const XSDT: usize = 24;
    pub const WHOLE_CHECKSUM: usize = 32;
    pub const SIZE: usize = 36;
}

/// Offsets in the FADT (ACPI 5.2.9).
mod fadt {
    pub const FLAGS: usize = 112;
    pub const RESET_VALUE: usize = 128;
    /// In `FLAGS`.
    pub const HAS_RESET_REGISTER: u32 = 1 << 10;
}

/// The address of each name of a package `_S1_` to `_S4_`, which offers a sleep state.
pub fn sleep_states(acpi: &Acpi) -> Vec<u64> {
    let is_name = |bytes: &[u8]| matches!(bytes, [b'_', b'S', b'1'..=b'4', b'_', PACKAGE]);
    let places = acpi.code().flat_map(|table| table.bytes.windows(5).zip(table.address..));
    places.filter_map(|(bytes, address)| is_name(bytes).then_some(address)).collect()
}

/// A root pointer, an XSDT, a FADT and a MADT with the one processor `apic_id`, to be put at
/// `address`. The other tables stay where the firmware has them.
pub fn for_compute(acpi: &Acpi, address: u64, apic_id: u32) -> Result<Vec<u8>> {
    const XSDT_OFFSET: usize = 64;

    let (head, mut entries) = acpi.madt()?;
    entries.retain(|entry| processor(entry).is_none_or(|found| found == (apic_id, true)));
    let madt = finish([head, &entries.concat()].concat());
    let fadt = with_standard_reset(acpi.find(b"FACP").ok_or("ACPI has no FADT")?);

    let withheld = |table: &&Table| WITHHELD.iter().any(|name| table.bytes.starts_with(*name));
    let kept: Vec<_> = acpi.tables.iter().filter(|table| !withheld(table)).collect();
    let at_fadt = address + (XSDT_OFFSET + HEADER + size_of::<u64>() * (kept.len() + 2)) as u64;
    let own = [at_fadt, at_fadt + fadt.len() as u64];
    let mut xsdt = vec![0; HEADER];
    put(&mut xsdt, 0, *b"XSDT\0\0\0\0\x01\0POSTRN");
    xsdt.extend(own.into_iter().chain(kept.iter().map(|it| it.address)).flat_map(u64::to_le_bytes));

    let mut root = vec![0; XSDT_OFFSET];
    put(&mut root, 0, *b"RSD PTR \0POSTRN\x02");
    put(&mut root, rsdp::LENGTH, rsdp::SIZE as u32);
    put(&mut root, rsdp::XSDT, address + XSDT_OFFSET as u64);
    root[rsdp::CHECKSUM] = checksum(&root[..rsdp::LENGTH]);
    root[rsdp::WHOLE_CHECKSUM] = checksum(&root[..rsdp::SIZE]);
    Ok([root, finish(xsdt), fadt, madt].concat())
}

/// The FADT with port 0xCF9 as its reset register, which every AMD chipset has. Most firmware names
/// its SMI port instead, and no guest may run the firmware.
fn with_standard_reset(original: &[u8]) -> Vec<u8> {
    const BYTE_WIDE_PORT: [u8; GENERIC_ADDRESS] = [PORT_SPACE, 8, 0, 1];
    let mut table = original.to_vec();
    table.resize(table.len().max(fadt::RESET_VALUE + 1), 0);
    let flags = get(&table, fadt::FLAGS).unwrap_or(0) | fadt::HAS_RESET_REGISTER;
    put(&mut table, fadt::FLAGS, flags);
    put(&mut table, RESET_REGISTER, BYTE_WIDE_PORT);
    put(&mut table, RESET_REGISTER + GENERIC_ADDRESS, u64::from(RESET));
    put(&mut table, fadt::RESET_VALUE, FULL_RESET);
    finish(table)
}

/// Sets the length and checksum of a table.
fn finish(mut table: Vec<u8>) -> Vec<u8> {
    let length = table.len() as u32;
    put(&mut table, LENGTH, length);
    table[CHECKSUM] = 0;
    table[CHECKSUM] = checksum(&table);
    table
}

/// The byte that brings the sum of `bytes` to zero.
fn checksum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte))
}
