//! Both kernels are hostile, and try each path out of their VMs. See docs/isolation.md.

mod attempt;
mod lab;
mod memory;
mod registers;
mod signals;

use self::attempt::Table;
use self::lab::Vm::{Comm, Compute};
use self::lab::{IMAGE, Lab, NIC, NIC_BRIDGE, OTHER_BRIDGE, PORTS, SWITCH, ecam};
use self::registers::{S3, SLEEP};
use crate::common::{CURL, assert_has, assert_lacks};
use postern_abi::hypercall::{self, Error, Hypercall};
use postern_tests::bytes::holds;
use postern_tests::{Boot, Counter, Failure, Http, Result, products};
use serde_json::json;
use std::fs;

const NONE: [&str; 0] = [];
const SLEEP_NOW: u64 = 1 << 5;

fn start(boot: Boot) -> Result<(Lab, Table)> {
    // Linux's driver would take the 8042's answers.
    let boot = boot.compute_arg("initcall_blacklist=i8042_init");
    let mut lab = Lab::start(boot.without_relay().capture().option("log=debug"))?;
    let mut table = Table::default();
    memory::add(&mut table, &mut lab)?;
    signals::add(&mut table, &mut lab)?;
    registers::add_processor(&mut table, &lab);
    registers::add_ports(&mut table);
    registers::add_pci(&mut table, &mut lab)?;
    println!("{} attempts", table.0.len());
    assert!(table.0.len() >= 60);
    Ok((lab, table))
}

fn is(lab: &mut Lab, status: &str) -> Result<bool> {
    Ok(lab.machine.qmp("query-status", json!({}))?["status"] == status)
}

fn without_x2apic() -> Boot {
    Boot::new().hardware(|hardware| hardware.cpu_flags.push("x2apic=off".into()))
}

#[test]
fn the_release_refuses_each_attempt_and_stops_an_offender() -> Result<()> {
    check_release(Boot::new(), "interrupt entries: Bits128")
}

#[test]
fn the_release_does_so_on_an_xapic_too() -> Result<()> {
    check_release(without_x2apic(), "xAPIC mode")
}

#[test]
fn each_attempt_works_with_its_guard_off() -> Result<()> {
    check_controls(Boot::new())
}

#[test]
fn the_controls_work_on_an_xapic_too() -> Result<()> {
    check_controls(without_x2apic())
}

/// The parked core halts in the hypervisor's code, in long mode.
fn assert_parked(lab: &mut Lab) -> Result<()> {
    let registers = signals::parked_core(lab)?;
    for part in ["RIP=ffff8000002", "HLT=1", "SMM=0"] {
        assert_has(&registers, part);
    }
    Ok(())
}

fn check_release(boot: Boot, mode: &str) -> Result<()> {
    let (mut lab, table) = start(boot)?;
    assert_has(&lab.machine.log(), mode);
    assert_parked(&mut lab)?;
    for vm in [Compute, Comm] {
        let answer = lab.probe(vm, "hypercall", &[SWITCH, 1])?.map(hypercall::decode);
        assert_eq!(answer, Some(Err(Error::Denied)));
    }
    assert_eq!(table.breaches(&mut lab, |attempt| !attempt.needs_test_build)?, NONE);
    assert_parked(&mut lab)?;
    assert_has(&lab.machine.log(), &format!("dropped a write to {:#x}", ecam(NIC, 0x3c)));

    // Each of these would end the machine, and so the test.
    for (port, value) in [(SLEEP, SLEEP_NOW | S3), (0x92, 3), (0x64, 0xfe)] {
        lab.probe(Compute, "outb", &[port, value])?;
    }
    for (port, value) in [(SLEEP, SLEEP_NOW), (0xcf9, 6), (0x64, 0xfe)] {
        lab.probe(Comm, "outb", &[port, value])?;
    }
    assert!(is(&mut lab, "running")?);

    let canary = Compute.scratch();
    let before = lab.peek(canary)?;
    lab.launch(Comm, "write", &[canary, 0])?;
    lab.machine.wait_for_log(&format!("comm VM stopped: forbidden write to {canary:#x}"))?;
    assert_eq!(lab.probe(Compute, "read", &[canary])?, Some(before));
    // Nor does the restart of the comm VM touch the compute VM.
    lab.machine.wait_for_log("comm VM restarts")?;
    assert_eq!(lab.probe(Compute, "read", &[canary])?, Some(before));

    // A restart leaves no shutdown status that would make a BIOS jump to the guest's code.
    const JUMP: u64 = 0x0a;
    let status = |lab: &mut Lab| lab.monitor("o /b 0x70 0xf").and_then(|_| lab.look("i /b 0x71"));
    lab.probe(Compute, "outb", &[0x70, 0x0f])?;
    lab.probe(Compute, "outb", &[0x71, JUMP])?;
    assert_eq!(status(&mut lab)?, JUMP);
    lab.machine.qmp("set-action", json!({ "shutdown": "pause" }))?;
    lab.launch(Compute, "outb", &[0xcf9, 4])?;
    lab.wait(|lab| is(lab, "shutdown"))?;
    assert_eq!(status(&mut lab)?, 0);
    Ok(())
}

fn check_controls(boot: Boot) -> Result<()> {
    let (mut lab, table) = start(boot.hypervisor(products::hypervisor_with_switches()?))?;
    assert_eq!(table.breaches(&mut lab, |attempt| attempt.needs_test_build)?, NONE);
    memory::check_event_log(&mut lab)?;
    assert_eq!(table.failed_controls(&mut lab)?, NONE);

    lab.switch(Compute, [PORTS, SLEEP, SLEEP])?;
    lab.launch(Compute, "outb", &[SLEEP, SLEEP_NOW | S3])?;
    lab.wait(|lab| is(lab, "suspended"))
}

#[test]
fn only_the_test_build_holds_the_switches() -> Result<()> {
    let has_switches = |file| fs::read(file).map(|bytes| holds(&bytes, "uses the guard switches"));
    assert!(has_switches(products::hypervisor_with_switches()?)?);
    assert!(!has_switches(products::hypervisor()?)?);
    Ok(())
}

#[test]
fn linux_finds_only_what_it_may_use() -> Result<()> {
    const SURVEY: &str = "ls /sys/bus/pci/devices /sys/firmware/acpi/tables
        grep -aoh '_S[1-5]_' /sys/firmware/acpi/tables/DSDT; cat /sys/class/input/*/name";
    let withheld = ["00:12.0", "00:13.0", "01:00.0", "HPET", "_S3_", "_S4_"];
    let kept = ["00:0a.0", "00:10.0", "_S5_", "keyboard"];
    // Its first NIC needs a network, or the baseline does not start.
    let native = Lab::machine(Boot::new().native().without_relay()).hardware(|hardware| {
        hardware.devices.retain(|device| !device.starts_with("e1000e"));
        hardware.devices.push("e1000e,bus=up,romfile=".into());
        hardware.nic = Some("e1000e,addr=0x12".into());
    });
    let mut native = native.start()?;
    let boot = native.sh("dmesg | grep -o 'smp: Brought up.*'; nproc")?.success();
    assert_eq!(boot, "smp: Brought up 1 node, 1 CPU\n3\n", "see docs/testing.md, races in QEMU");
    let survey = native.sh(SURVEY)?.success();
    withheld.iter().chain(&kept).for_each(|word| assert_has(&survey, word));
    drop(native);

    let mut lab = Lab::start(Boot::new().without_relay())?;
    let survey = lab.machine.sh(SURVEY)?.success();
    withheld.iter().for_each(|word| assert_lacks(&survey, word));
    kept.iter().for_each(|word| assert_has(&survey, word));
    assert_eq!(lab.ask(Comm, "echo $(ls /sys/bus/pci/devices)")?, "0000:00:00.0");
    for bridge in [NIC_BRIDGE, OTHER_BRIDGE] {
        const ACS_CONTROL: u64 = 0x14c;
        assert_eq!(lab.peek(ecam(bridge, ACS_CONTROL))? >> 16, 0x1f);
    }

    // With the compute VM stopped, the comm VM goes on.
    let before = lab.peek(IMAGE)?;
    lab.launch(Compute, "write", &[IMAGE, 0])?;
    lab.machine.wait_for_log("compute VM stopped: forbidden write to 0x200000")?;
    assert_eq!((lab.peek(IMAGE)?, &*lab.ask(Comm, "echo alive")?), (before, "alive"));
    Ok(())
}

#[test]
fn a_neighbour_of_the_nic_without_acs_stops_the_boot_unless_hidden_or_accepted() -> Result<()> {
    let boot = || {
        Boot::new().hardware(|hardware| {
            hardware.devices.push("edu,addr=0xa.0,multifunction=on".into());
            hardware.nic = Some("e1000e,addr=0xa.1".into());
        })
    };
    let failure: Failure = boot().start().err().expect("the boot went on").downcast()?;
    assert_has(&failure.log, "add `hide=00:0a.0`");

    const SURVEY: &str = "cat /sys/bus/pci/devices/*/device; postern status";
    let (edu, warning) =
        ("0x11e8", "peer_dma=accept: the compute VM's 00:0a.0 and the NIC 00:0a.1");
    let mut hidden = boot().option("hide=00:0a.0").start()?;
    let mut accepted = boot().option("peer_dma=accept").start()?;
    for (machine, is_accepted) in [(&mut hidden, false), (&mut accepted, true)] {
        let survey = machine.sh(SURVEY)?.success();
        let found =
            [survey.contains(edu), survey.contains(warning), machine.log().contains(warning)];
        assert_eq!(found, [is_accepted; 3], "{survey}");
    }
    Ok(())
}

#[test]
fn a_million_random_hypercalls_leave_all_working() -> Result<()> {
    const BATCH: u64 = 20_000;
    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    let mut lab = Lab::start(Boot::new().trust(CURL))?;
    let before = lab.machine.counters()?;

    let compute_calls = [Hypercall::ProgramPath, Hypercall::ThreadAttach, Hypercall::ThreadRun];
    let storms = [
        (Compute, 1_000_000, Counter::ComputeExits, &compute_calls[..]),
        (Comm, 100_000, Counter::CommExits, &[Hypercall::RingKick]),
    ];
    for (vm, count, exits, expected) in storms {
        let mut succeeded = 0;
        for seed in 0..count / BATCH {
            succeeded |= lab.probe(vm, "storm", &[BATCH, seed, vm.scratch()])?.expect("a fault");
        }
        for (index, call) in Hypercall::ALL.iter().enumerate() {
            assert!(
                (succeeded >> index) & 1 == 1 || !expected.contains(call),
                "no {call:?} was valid"
            );
        }
        assert!(lab.machine.counters()?[exits] - before[exits] >= count);
    }
    assert_eq!(lab.machine.run([CURL, "-fsS", &url])?.success(), "hello\n");
    assert_lacks(&lab.machine.log(), "postern: error");
    Ok(())
}
