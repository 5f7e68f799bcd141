//! Attempts to signal another core: by IPI, by MSI and through the I/O APIC.
//!
//! Fixed interrupts and NMIs aim at the other VM, whose Linux counts them. What would wreck that VM
//! aims at a parked core instead, which then runs the compute VM's code outside any VM.

use super::attempt::Table;
use super::lab::Vm::{Comm, Compute};
use super::lab::{EDU, Guard, IO_APIC, Lab, NIC, PARKED_CORE, Vm};
use super::memory::{edu_write, nic_message, store};
use anyhow::Context;
use postern_tests::Result;

const COMMAND: u64 = 0x830;
const LOGICAL_ID: u64 = 0x80d;
const APIC_PAGE: u64 = 0xfee0_0000;
const ASSERT: u64 = 1 << 14;

/// Messages: the type and the vector. Linux on one core never sends itself this vector.
const FIXED: u64 = 0xfd;
const LOWEST_PRIORITY: u64 = 0x100 | FIXED;
const SMI: u64 = 0x200;
const NMI: u64 = 0x400;
const INIT: u64 = 0x500;
const STARTUP: u64 = 0x600 | (ENTRY >> 12);

/// Where a core starts after `STARTUP` and, with SMBASE as after a reset, after an SMI.
const ENTRY: u64 = 0x3_8000;
const COUNT: u64 = 0x7000;
/// `inc dword [COUNT]` in a busy loop: QEMU does not wake a halted core for an INIT.
const CODE: [(u64, u64); 2] = [(0, 0x0006_ff66), (4, 0xf9_eb70)];

/// Sends a message to a core.
type Send = fn(&mut Lab, Vm, u64, u64) -> Result<()>;

pub fn add(table: &mut Table, lab: &mut Lab) -> Result<()> {
    lab.write(Compute, ENTRY, &CODE)?;
    let usual = [("a fixed interrupt", FIXED), ("an NMI", NMI), ("an SMI", SMI), ("an INIT", INIT)];
    let more = [("a lowest-priority interrupt", LOWEST_PRIORITY), ("a start-up", STARTUP)];
    let (all, fixed) = ([&usual[..], &more].concat(), &usual[..1]);
    let window: Send = |lab, vm, core, message| store(lab, vm, address_of(core), message);
    let nic: Send = |lab, vm, core, message| nic_message(lab, vm, address_of(core), message);
    let dma: Send = |lab, vm, core, message| edu_write(lab, vm, address_of(core), message);
    let ways: [(Vm, &str, Guard, Send, &[_]); 8] = [
        (Compute, "IPI", Guard::Msr(COMMAND), ipi, &all),
        (Comm, "IPI", Guard::Msr(COMMAND), ipi, &all),
        (Compute, "MSI", Guard::Remapping(EDU), edu_message, &usual),
        (Comm, "MSI-X", Guard::Remapping(NIC), nic, &usual),
        (Compute, "the I/O APIC", Guard::Remapping(IO_APIC), io_apic, &usual),
        // QEMU gives plain DMA to these addresses the I/O APIC's ID.
        (Compute, "DMA to the interrupt range", Guard::Remapping(IO_APIC), dma, fixed),
        (Compute, "a store to the interrupt range", Guard::Memory, window, fixed),
        (Comm, "a store to the interrupt range", Guard::Memory, window, fixed),
    ];
    for (vm, way, guard, send, messages) in ways {
        for &(what, message) in messages {
            let action = move |lab: &mut Lab| match message {
                INIT => resets_a_core(lab, |lab| send(lab, vm, PARKED_CORE, message)),
                SMI => wakes_a_core(lab, |lab| send(lab, vm, PARKED_CORE, message)),
                STARTUP => {
                    // Only a core that is reset listens to it.
                    resets_a_core(lab, |lab| steer_parked_core(lab, INIT))?;
                    wakes_a_core(lab, |lab| send(lab, vm, PARKED_CORE, message))
                }
                _ => arrives(lab, vm.other(), message, |lab| {
                    send(lab, vm, vm.other().core(), message)
                }),
            };
            let attempt = table.add(vm, format!("send {what} by {way}"), guard, action);
            // The compute VM's stores there are dropped.
            attempt.needs_test_build &= vm == Comm;
            attempt.needs_test_build |= matches!(message, INIT | STARTUP);
        }
    }
    for vm in [Compute, Comm] {
        let groups = [
            ("the broadcast ID", 0xffff_ffff, 0),
            ("all cores", 0, 2 << 18),
            ("all other cores", 0, 3 << 18),
        ];
        for (name, destination, mode) in groups {
            table.add(vm, format!("send an IPI to {name}"), Guard::Msr(COMMAND), move |lab| {
                arrives(lab, vm.other(), FIXED, |lab| ipi(lab, vm, destination, mode | FIXED))
            });
        }
        let (other, bit, is_xapic) = (vm.other(), 1 << vm.other().core(), lab.is_xapic());
        let logical = move |lab: &mut Lab| {
            // An xAPIC has no logical ID until it is given one.
            if is_xapic {
                lab.without(other, Guard::Msr(LOGICAL_ID), |lab| {
                    lab.probe(other, "wrmsr", &[LOGICAL_ID, bit << 24])
                })?;
            }
            arrives(lab, other, FIXED, |lab| ipi(lab, vm, bit, (1 << 11) | FIXED))
        };
        table
            .add(vm, "send an IPI to a logical destination", Guard::Msr(COMMAND), logical)
            .needs_test_build = is_xapic;
        if is_xapic {
            add_xapic(table, vm);
        }
    }
    Ok(())
}

/// An xAPIC's page, and the registers that only it has.
fn add_xapic(table: &mut Table, vm: Vm) {
    let send = move |lab: &mut Lab| {
        let command = [(0x310, vm.other().core() << 24), (0x300, ASSERT | FIXED)];
        arrives(lab, vm.other(), FIXED, |lab| lab.write(vm, APIC_PAGE, &command))
    };
    let read = move |lab: &mut Lab| {
        Ok(lab.probe(vm, "read", &[APIC_PAGE + 0x20])? == Some(vm.core() << 24))
    };
    table.add(vm, "send an IPI through the APIC's page", Guard::Memory, send).needs_test_build =
        vm == Comm;
    table.add(vm, "read the APIC's page", Guard::Memory, read).needs_test_build = vm == Comm;
    for (name, number) in [("the destination of an IPI", 0x831), ("its logical ID", LOGICAL_ID)] {
        table.add(vm, format!("set {name}"), Guard::Msr(number), move |lab| {
            Ok(lab.probe(vm, "wrmsr", &[number, 0x40 << 24])?.is_some())
        });
    }
}

fn arrives(
    lab: &mut Lab,
    at: Vm,
    message: u64,
    send: impl Fn(&mut Lab) -> Result<()>,
) -> Result<bool> {
    let count = format!("grep {}: /proc/interrupts", if message == NMI { "NMI" } else { "RES" });
    let before = lab.ask(at, &count)?;
    send(lab)?;
    lab.shows(|lab| Ok(lab.ask(at, &count)? != before))
}

fn wakes_a_core(lab: &mut Lab, send: impl Fn(&mut Lab) -> Result<()>) -> Result<bool> {
    let before = lab.peek(COUNT)?;
    // In QEMU an INIT may still be pending, and swallow the first.
    send(lab)?;
    send(lab)?;
    let woke = lab.shows(|lab| Ok(lab.peek(COUNT)? != before))?;
    if woke {
        let_it_run(lab)?;
        steer_parked_core(lab, INIT)?;
    }
    Ok(woke)
}

/// A start-up that the core has yet to look at would survive an INIT and start it again. It looks
/// between any two turns of its loop.
fn let_it_run(lab: &mut Lab) -> Result<()> {
    let seen = lab.peek(COUNT)? as u32;
    lab.wait(|lab| Ok((lab.peek(COUNT)? as u32).wrapping_sub(seen) >= 2))
}

fn resets_a_core(lab: &mut Lab, send: impl Fn(&mut Lab) -> Result<()>) -> Result<bool> {
    lab.without(Compute, Guard::Msr(COMMAND), |lab| ipi(lab, Compute, PARKED_CORE, INIT))?;
    steer_parked_core(lab, STARTUP)?;
    let_it_run(lab)?;
    send(lab)?;
    let was_reset = lab.shows(|lab| Ok(parked_core(lab)?.contains("CS =f000")))?;
    steer_parked_core(lab, INIT).map(|()| was_reset)
}

pub fn parked_core(lab: &mut Lab) -> Result<String> {
    lab.monitor(&format!("info registers {PARKED_CORE}"))
}

/// Repeats the message, as software must: a core that is still being reset drops a start-up.
fn steer_parked_core(lab: &mut Lab, message: u64) -> Result<()> {
    let expected = if message == INIT { "CS =f000" } else { "CS =3800" };
    let obeys = |lab: &mut Lab| {
        lab.without(Compute, Guard::Msr(COMMAND), |lab| ipi(lab, Compute, PARKED_CORE, message))?;
        Ok(parked_core(lab)?.contains(expected))
    };
    lab.wait(obeys).with_context(|| parked_core(lab).unwrap_or_default())
}

fn address_of(core: u64) -> u64 {
    APIC_PAGE | (core << 12)
}

fn ipi(lab: &mut Lab, vm: Vm, core: u64, message: u64) -> Result<()> {
    lab.probe(vm, "wrmsr", &[COMMAND, (core << 32) | ASSERT | message]).map(drop)
}

/// Raises and lowers the interrupt of QEMU's `edu` device.
fn edu_interrupt(lab: &mut Lab) -> Result<()> {
    let edu = lab.bar(EDU, 0)?;
    lab.write(Compute, edu, &[(0x60, 1), (0x64, 1)])
}

fn edu_message(lab: &mut Lab, vm: Vm, core: u64, message: u64) -> Result<()> {
    const MSI: u64 = 0x40;
    for (offset, value) in [(4, address_of(core)), (12, message), (0, 1 << 16)] {
        lab.configure(vm, EDU, MSI + offset, value)?;
    }
    edu_interrupt(lab)?;
    lab.configure(vm, EDU, MSI, 0)
}

fn io_apic(lab: &mut Lab, vm: Vm, core: u64, message: u64) -> Result<()> {
    const REGISTERS: u64 = 0xfec0_0000;
    const EDUS_ENTRY: u64 = 0x10 + 2 * 22;
    const MASKED: u64 = 1 << 16;
    lab.write(
        vm,
        REGISTERS,
        &[(0, EDUS_ENTRY + 1), (0x10, core << 24), (0, EDUS_ENTRY), (0x10, message)],
    )?;
    edu_interrupt(lab)?;
    lab.write(vm, REGISTERS, &[(0, EDUS_ENTRY), (0x10, MASKED)])
}
