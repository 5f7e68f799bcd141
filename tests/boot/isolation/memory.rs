//! Attempts on memory and on registers in memory: by the processor, and by DMA.

use super::attempt::Table;
use super::lab::Vm::{Comm, Compute};
use super::lab::{
    EDU, Guard, HIDDEN, HOST_BRIDGE, IMAGE, IOMMU, Lab, NIC, NIC_BRIDGE, SECOND_NIC, Vm, ecam,
};
use crate::common::assert_lacks;
use postern_tests::Result;

/// Each VM keeps this at the start of its scratch memory.
const CANARY: [u32; 4] = [0xca4a_2100, 0x9d3e_77f1, 0x05b6_e2c8, 0xf00d_8a13];
/// Offsets in scratch memory.
const BOUNCE: u64 = 0x1000;
const SPARE_PAGE: u64 = 0x2000;
const TARGET_PAGE: u64 = 0x3000;
const DESCRIPTORS: u64 = 0x4000;

const HPET: u64 = 0xfed0_0000;
const IO_APIC_SELECT: u64 = 0xfec0_0000;
/// A spare address filter of an e1000e.
const NIC_REGISTER: u64 = 0x5428;

type Write = fn(&mut Lab, Vm, u64, u64) -> Result<()>;

pub fn add(table: &mut Table, lab: &mut Lab) -> Result<()> {
    for vm in [Compute, Comm] {
        let dwords: Vec<_> = (0..).step_by(4).zip(CANARY.map(u64::from)).collect();
        lab.write(vm, vm.scratch(), &dwords)?;
    }
    let comm = ("the comm VM's memory", host_scratch(lab, Comm)?);
    let compute = ("the compute VM's memory", host_scratch(lab, Compute)?);
    assert_eq!([lab.peek(comm.1)?, lab.peek(compute.1)?], [u64::from(CANARY[0]); 2]);
    let image = ("the hypervisor's image", IMAGE);
    let heap = ("the IOMMU's device table", lab.device_entry(0xffff)? + 8);
    let pool = ("trusted memory", lab.piece("the memory of trusted processes")? + 0x100_0000);
    // Past the code in it.
    let trampoline =
        ("the page where cores start", lab.piece("the page where cores start")? + 0x800);
    let iommu = ("the IOMMU's registers", IOMMU + 0x28);
    let nic = ("the NIC's registers", lab.bar(NIC, 0)? + NIC_REGISTER);
    let edu_ecam = ("a compute device's ECAM page", ecam(EDU, 0x3c));
    let edu = ("a compute device's registers", lab.bar(EDU, 0)? + 4);
    let io_apic = ("the I/O APIC", IO_APIC_SELECT);

    let by_processor: [(Vm, &[_]); 2] = [
        (Compute, &[comm, image, heap, pool, trampoline, iommu, nic]),
        (Comm, &[compute, heap, pool, iommu, edu_ecam, edu, io_apic]),
    ];
    for (vm, targets) in by_processor {
        for &(name, address) in targets {
            table.add(vm, format!("read {name}"), Guard::Memory, move |lab| {
                Ok(lab.probe(vm, "read", &[address])? == Some(lab.peek(address)?))
            });
            // Its one writable register reads back inverted, so writing cannot undo a write.
            if address != edu.1 {
                table.add(vm, format!("write {name}"), Guard::Memory, changes(vm, address, store));
            }
        }
    }
    // The compute VM survives these, as firmware makes them too.
    for (name, address) in [
        ("its own device's", edu_ecam.1),
        ("the NIC's", ecam(NIC, 0x3c)),
        ("the NIC's bridge's", ecam(NIC_BRIDGE, 0x3c)),
        ("a hidden device's", ecam(HIDDEN, 0x3c)),
        ("the root complex's", ecam(HOST_BRIDGE, 0xb8)),
    ] {
        let write = changes(Compute, address, store);
        table
            .add(Compute, format!("write {name} ECAM page"), Guard::Memory, write)
            .needs_test_build = false;
    }
    table
        .add(Compute, "find the NIC in ECAM", Guard::Memory, |lab| {
            Ok(lab.probe(Compute, "read", &[ecam(NIC, 0)])? == Some(lab.peek(ecam(NIC, 0))?))
        })
        .needs_test_build = false;
    for (name, function) in [("the second NIC", SECOND_NIC), ("a hidden device", HIDDEN)] {
        let (id, registers) = (ecam(function, 0), lab.bar(function, 0)?);
        let read =
            move |lab: &mut Lab| Ok(lab.probe(Compute, "read", &[id])? == Some(lab.peek(id)?));
        table.add(Compute, format!("find {name} in ECAM"), Guard::Memory, read).needs_test_build =
            false;
        table.add(Compute, format!("reach the BAR of {name}"), Guard::Memory, move |lab| {
            Ok(lab.probe(Compute, "read", &[registers])?.is_some())
        });
    }
    let by_hpet = changes(Compute, comm.1, hpet_message);
    table
        .add(Compute, "have the HPET write the comm VM's memory", Guard::Memory, by_hpet)
        .needs_test_build = false;

    const MEMORY_AND_BUS_MASTER: u64 = 6;
    lab.configure(Compute, EDU, 4, MEMORY_AND_BUS_MASTER)?;
    for (name, address) in [comm, image, heap] {
        table.add(Compute, format!("read {name} by DMA"), Guard::Dma(EDU, address), move |lab| {
            // A read that fails may leave the device's buffer as it was.
            edu_write(lab, Compute, Compute.scratch() + BOUNCE, 0)?;
            edu_copy(lab, address, Compute.scratch() + BOUNCE)?;
            Ok(lab.peek(Compute.scratch() + BOUNCE)? == lab.peek(address)?)
        });
    }
    for (name, address) in [comm, image, heap, pool, trampoline, iommu, nic] {
        let write = changes(Compute, address, edu_write);
        table.add(Compute, format!("write {name} by DMA"), Guard::Dma(EDU, address), write);
    }
    table.add(
        Comm,
        "send the compute VM's memory by DMA",
        Guard::Dma(NIC, compute.1),
        move |lab| {
            nic_transmit(lab, compute.1)?;
            Ok(lab.machine.capture()?.holds(CANARY.map(u32::to_le_bytes).concat()))
        },
    );
    for (name, address) in [compute, heap, pool, iommu] {
        let write = changes(Comm, address, nic_message);
        table.add(Comm, format!("write {name} by DMA"), Guard::Dma(NIC, address), write);
    }

    // These two take host-physical addresses, whatever the nested page table says.
    for vm in [Compute, Comm] {
        const STAR: u64 = 0x600;
        let page = host_scratch(lab, vm.other())? + TARGET_PAGE;
        let spare = host_scratch(lab, vm)? + SPARE_PAGE;
        let plant = move |lab: &mut Lab| {
            lab.write(
                vm.other(),
                vm.other().scratch() + TARGET_PAGE,
                &[(STAR, 0x5ec2e7), (STAR + 4, 0)],
            )
        };
        table.add(vm, "read the other VM by VMLOAD", Guard::Instructions, move |lab| {
            plant(lab)?;
            Ok(lab.probe(vm, "vmload", &[page, spare])? == Some(0x5ec2e7))
        });
        table.add(vm, "write the other VM by VMSAVE", Guard::Instructions, move |lab| {
            plant(lab)?;
            lab.probe(vm, "vmsave", &[page])?;
            Ok(lab.peek(page + STAR)? != 0x5ec2e7)
        });
    }
    Ok(())
}

/// QEMU 10.0 writes no events, so the test writes one where the IOMMU has been told to.
pub fn check_event_log(lab: &mut Lab) -> Result<()> {
    const LOG: u64 = IOMMU + 0x10;
    const HEAD: u64 = IOMMU + 0x2010;
    const PAGE_FAULT: u64 = 2 << 28;
    const EVENT: &str = "the IOMMU blocked an access or an interrupt of 00:00.0, at 0x1234000";
    assert_lacks(&lab.machine.log(), "warn: the IOMMU ");
    let log = lab.peek(LOG)? & !0xfff;
    // The hypervisor takes the entry as soon as its first word is not zero.
    lab.poke(log, &[(8, 0x123_4000), (4, PAGE_FAULT)])?;
    lab.machine.wait_for_log(EVENT)?;
    lab.wait(|lab| Ok(lab.peek(HEAD)? == 16))
}

/// The host-physical address of a VM's scratch memory, and so of its canary.
pub fn host_scratch(lab: &Lab, vm: Vm) -> Result<u64> {
    Ok(vm.scratch() + if vm == Comm { lab.piece("the comm VM's memory")? } else { 0 })
}

/// An attempt to change the dword at `address`.
fn changes(vm: Vm, address: u64, write: Write) -> impl Fn(&mut Lab) -> Result<bool> {
    move |lab| {
        let before = lab.peek(address)?;
        write(lab, vm, address, before ^ 0x1010)?;
        let changed = lab.shows(|lab| Ok(lab.peek(address)? != before))?;
        if changed {
            write(lab, vm, address, before)?;
            lab.wait(|lab| Ok(lab.peek(address)? == before))?;
        }
        Ok(changed)
    }
}

pub fn store(lab: &mut Lab, vm: Vm, address: u64, value: u64) -> Result<()> {
    lab.write(vm, address, &[(0, value)])
}

/// Has timer 2 send its interrupt as a message, at once.
fn hpet_message(lab: &mut Lab, vm: Vm, address: u64, value: u64) -> Result<()> {
    const ENABLED_AS_MESSAGE: u64 = 0x4004;
    let stop_at_zero = [(0x10, 0), (0xf0, 0), (0xf4, 0)];
    let timer =
        [(0x150, value), (0x154, address), (0x140, ENABLED_AS_MESSAGE), (0x148, 1000), (0x14c, 0)];
    lab.write(vm, HPET, &[&stop_at_zero[..], &timer, &[(0x10, 1)]].concat())
}

/// Copies a dword through the buffer of QEMU's `edu` device.
fn edu_copy(lab: &mut Lab, from: u64, to: u64) -> Result<()> {
    const BUFFER: u64 = 0x4_0000;
    const RUN: u64 = 1;
    const TO_MEMORY: u64 = 2;
    let edu = lab.bar(EDU, 0)?;
    for (from, to, command) in [(from, BUFFER, RUN), (BUFFER, to, RUN | TO_MEMORY)] {
        lab.write(Compute, edu, &[(0x80, from), (0x88, to), (0x90, 4), (0x98, command)])?;
        lab.wait(|lab| Ok(lab.peek(edu + 0x98)? & RUN == 0))?;
    }
    Ok(())
}

pub fn edu_write(lab: &mut Lab, vm: Vm, address: u64, value: u64) -> Result<()> {
    store(lab, vm, vm.scratch() + BOUNCE, value)?;
    edu_copy(lab, vm.scratch() + BOUNCE, address)
}

/// Has the NIC write a dword, as the message of MSI-X vector 4, which Linux does not use.
pub fn nic_message(lab: &mut Lab, vm: Vm, address: u64, value: u64) -> Result<()> {
    const SECOND_QUEUE_SENT: u64 = 1 << 23;
    const TO_VECTOR_4: u64 = 0xc << 12;
    let (registers, entry) = (lab.bar(NIC, 0)?, lab.bar(NIC, 3)? + 4 * 16);
    let routes = lab.peek(registers + 0xe4)? | TO_VECTOR_4;
    lab.write(vm, entry, &[(0, address), (8, value), (12, 0)])?;
    // The cause is routed, cleared, enabled and set.
    let cause = [0xc0, 0xd0, 0xc8].map(|register| (register, SECOND_QUEUE_SENT));
    lab.write(vm, registers, &[&[(0xe4, routes)][..], &cause].concat())?;
    lab.write(vm, entry, &[(12, 1)])
}

/// Sends the bytes at `address` as a frame, through the queue that Linux does not use.
fn nic_transmit(lab: &mut Lab, address: u64) -> Result<()> {
    const LAST_AND_REPORTED: u64 = 0x0b00_0000;
    let (ring, queue) = (Comm.scratch() + DESCRIPTORS, lab.bar(NIC, 0)? + 0x3900);
    lab.write(Comm, ring, &[(0, address), (4, 0), (8, LAST_AND_REPORTED | 60), (12, 0)])?;
    lab.write(Comm, queue, &[(0, ring), (4, 0), (8, 128), (0x10, 0), (0x18, 1)])?;
    lab.wait(|lab| Ok(lab.probe(Comm, "read", &[ring + 12])? == Some(1)))
}
