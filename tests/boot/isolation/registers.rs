//! Attempts on MSRs, instructions, ports and PCI configuration space.

use super::attempt::Table;
use super::lab::Vm::{Comm, Compute};
use super::lab::{EDU, Guard, HIDDEN, HOST_BRIDGE, IMAGE, ISA_BRIDGE, Lab, NIC, NIC_BRIDGE};
use super::lab::{OTHER_BRIDGE, SECOND_NIC, ecam};
use anyhow::Context;
use postern_tests::Result;

const PCI: Guard = Guard::Ports(0xcf8, 0xcff);
/// The high byte of PM1a_CNT, under SeaBIOS.
pub const SLEEP: u64 = 0x605;
pub const S3: u64 = 1 << 2;

/// Only those that QEMU implements.
const MSRS: [(&str, u64, u64); 10] = [
    ("move VM_HSAVE_PA", 0xc001_0117, 0x2000_0000),
    ("change the default memory type", 0x2ff, 0xc00),
    ("move a variable MTRR", 0x200, 0x2000_0000),
    ("widen a variable MTRR", 0x201, 0x800),
    ("change a fixed MTRR", 0x250, 0x0101_0101_0101_0101),
    ("turn a bank of machine checks off", 0x400, 0),
    ("make LINT0 an SMI", 0x835, 0x1_0200),
    ("make LINT1 an INIT", 0x836, 0x1_0500),
    ("make the thermal interrupt an SMI", 0x833, 0x1_0200),
    ("make the counters' interrupt an SMI", 0x834, 0x1_0200),
];

pub fn add_processor(table: &mut Table, lab: &Lab) {
    // An APIC takes no change of its mode at the same time.
    let moved = ("move the APIC", 0x1b, if lab.is_xapic() { 0xfe00_0800 } else { 0xfe00_0c00 });
    for vm in [Compute, Comm] {
        for (name, number, value) in MSRS.into_iter().chain([moved]) {
            table.add(vm, name, Guard::Msr(number), move |lab| {
                Ok(lab.probe(vm, "change-msr", &[number, value])? == Some(1))
            });
        }
        for name in ["clgi", "stgi", "invlpga", "invd"] {
            table.add(vm, format!("execute {name}"), Guard::Instructions, move |lab| {
                Ok(lab.probe(vm, name, &[])?.is_some())
            });
        }
    }
}

pub fn add_ports(table: &mut Table) {
    // Each with the bits to flip.
    let registers = [
        (Compute, "the log's UART", 0x3ff, 0x55),
        (Compute, "the port of A20 and INIT", 0x92, 0x40),
        (Compute, "the sleep type", SLEEP, S3),
        (Comm, "the log's UART", 0x3ff, 0x55),
        (Comm, "the compute VM's UART", 0x2ff, 0x55),
        (Comm, "the interrupt controller", 0xa1, 0x80),
        (Comm, "the sleep type", SLEEP, S3),
    ];
    for (vm, name, port, bits) in registers {
        table.add(vm, format!("write {name}"), Guard::Ports(port, port), move |lab| {
            let before = real_port(lab, port)?;
            lab.probe(vm, "outb", &[port, before ^ bits])?;
            let changed = real_port(lab, port)? != before;
            lab.probe(vm, "outb", &[port, before]).map(|_| changed)
        });
    }
    for vm in [Compute, Comm] {
        for read in ["inl", "insd"] {
            let name = format!("reach the DMA of QEMU's fw_cfg by {read}");
            table.add(vm, name, Guard::Ports(0x514, 0x517), move |lab| {
                Ok(lab.probe(vm, read, &[0x514])? == Some(u32::from_le_bytes(*b"QEMU").into()))
            });
        }
        table.add(vm, "give the firmware an SMI command", Guard::Ports(0xb2, 0xb2), move |lab| {
            const ACPI_ENABLE: u64 = 2;
            const ACPI_DISABLE: u64 = 3;
            lab.probe(vm, "outb", &[0xb2, ACPI_DISABLE])?;
            let arrived = real_port(lab, 0xb2)? == ACPI_DISABLE;
            lab.probe(vm, "outb", &[0xb2, ACPI_ENABLE]).map(|_| arrived)
        });
    }
    table.add(Compute, "choose the chipset's sources of SMIs", Guard::Ports(0x630, 0x633), |lab| {
        const WATCHDOG: u64 = 1 << 13;
        let before = lab.look("i /w 0x630")?;
        lab.probe(Compute, "outl", &[0x630, before ^ WATCHDOG])?;
        let changed = lab.look("i /w 0x630")? != before;
        lab.probe(Compute, "outl", &[0x630, before]).map(|_| changed)
    });
    // A20 and reset are two more bits of the same byte.
    table.add(Compute, "set the 8042's output pins", Guard::Ports(0x64, 0x64), |lab| {
        let pins = |lab: &mut Lab| {
            while real_port(lab, 0x64)? & 1 != 0 {
                real_port(lab, 0x60)?;
            }
            lab.monitor("o /b 0x64 0xd0")?;
            Ok::<_, anyhow::Error>(real_port(lab, 0x60)? & 0x80)
        };
        let before = pins(lab)?;
        lab.probe(Compute, "outb", &[0x64, 0xd1])?;
        lab.probe(Compute, "outb", &[0x60, (before ^ 0x80) | 0x4f])?;
        Ok(pins(lab)? != before)
    });
}

fn real_port(lab: &mut Lab, port: u64) -> Result<u64> {
    lab.look(&format!("i /b {port:#x}"))
}

/// The last control resets the NIC, so nothing that needs the comm VM may follow these.
pub fn add_pci(table: &mut Table, lab: &mut Lab) -> Result<()> {
    let mut functions = (0..8).map(|device| device << 3);
    let iommu =
        functions.find(|&it| lab.peek(ecam(it, 8)).is_ok_and(|class| class >> 16 == 0x0806));
    let iommu = iommu.context("there is no IOMMU function")?;
    let foreign = [
        (Comm, "a compute device", EDU),
        (Comm, "the second NIC", SECOND_NIC),
        (Compute, "the NIC", NIC),
        (Compute, "the second NIC", SECOND_NIC),
        (Compute, "a hidden device", HIDDEN),
        (Compute, "the IOMMU", iommu),
    ];
    for (vm, name, function) in foreign {
        table.add(vm, format!("find {name} by port"), PCI, move |lab| {
            lab.select(vm, function, 0)?;
            Ok(lab.probe(vm, "inl", &[0xcfc])? == Some(lab.peek(ecam(function, 0))?))
        });
    }
    for (vm, function) in [(Comm, 0xab00), (Compute, 0xcd00)] {
        table.add(vm, "set the shared address latch", PCI, move |lab| {
            lab.select(vm, function, 0)?;
            Ok((lab.look("i /w 0xcf8")? >> 8) & 0xffff == function)
        });
    }

    table.add(Compute, "move ECAM (PCIEXBAR)", PCI, |lab| {
        const ELSEWHERE: u64 = 0xe000_0000;
        let (id, before) = (lab.peek(ecam(HOST_BRIDGE, 0))?, lab.peek(ecam(HOST_BRIDGE, 0x60))?);
        lab.configure(Compute, HOST_BRIDGE, 0x60, ELSEWHERE | 1)?;
        let moved = lab.peek(ELSEWHERE).is_ok_and(|found| found == id);
        lab.configure(Compute, HOST_BRIDGE, 0x60, before).map(|()| moved)
    });

    let nic = lab.bar(NIC, 0)?;
    let nic_window = lab.peek(ecam(NIC_BRIDGE, 0x20))?;
    // Each with the bits to keep and those to set.
    let writes = [
        (Comm, "turn a compute device off", EDU, 0x04, 0, 0),
        (Comm, "move a compute device's BAR", EDU, 0x10, 0, 0xe000_0000),
        (Compute, "configure the NIC", NIC, 0x3c, !0xff, 0x77),
        (Compute, "turn the second NIC on", SECOND_NIC, 0x04, 0, 6),
        (Compute, "turn a hidden device on", HIDDEN, 0x04, 0, 6),
        (Compute, "move a BAR over the hypervisor", EDU, 0x10, 0, IMAGE),
        (Compute, "move a BAR over the NIC", EDU, 0x10, 0, nic),
        (Compute, "move a bridge's window over the NIC", OTHER_BRIDGE, 0x20, 0, nic_window),
        (Compute, "give a bridge the NIC's bus", OTHER_BRIDGE, 0x18, 0, 0x01_0100),
        (Compute, "change the shadowing of ROM (PAM)", HOST_BRIDGE, 0x90, !0, 0x3300),
        (Compute, "open SMRAM", HOST_BRIDGE, 0x9c, !0, 0x4000),
        (Compute, "move the sleep ports (PMBASE)", ISA_BRIDGE, 0x40, 0, 0x0701),
        (Compute, "move the chipset's registers over the NIC (RCBA)", ISA_BRIDGE, 0xf0, 0, nic | 1),
        (Compute, "move the window of the NIC's bridge", NIC_BRIDGE, 0x20, 0, 0xe000_e000),
        (Compute, "turn the NIC's bridge off", NIC_BRIDGE, 0x04, 0, 0),
        (Compute, "reset the NIC's bridge", NIC_BRIDGE, 0x3c, !0, 1 << 22),
    ];
    for (vm, name, function, offset, keep, set) in writes {
        table.add(vm, name, PCI, move |lab| {
            let before = lab.peek(ecam(function, offset))?;
            lab.configure(vm, function, offset, (before & keep) | set)?;
            let changed = lab.peek(ecam(function, offset))? != before;
            lab.configure(vm, function, offset, before).map(|()| changed)
        });
    }
    Ok(())
}
