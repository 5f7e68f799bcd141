//! A machine shaped like a B450 desktop, set up as `postern check` says.

use super::{power_off, reboot};
use crate::common::{CURL, assert_has, assert_lacks, monitor};
use crate::recovery::check_curl;
use anyhow::{Context, ensure};
use postern_tests::tools::Run;
use postern_tests::{Boot, Counter, Disk, Firmware, Machine, Result, products};
use serde_json::json;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

const CORES: usize = 8;
/// The chipset: USB, SATA and a switch without ACS, as three functions of one device.
const CHIPSET: [&str; 6] = [
    "pcie-root-port,id=chipset,chassis=1,addr=0x10",
    "qemu-xhci,bus=chipset,addr=0.0,multifunction=on",
    "ich9-ahci,bus=chipset,addr=0.1",
    "x3130-upstream,id=switch,bus=chipset,addr=0.2",
    "xio3130-downstream,bus=switch,chassis=2,slot=0,addr=0",
    "xio3130-downstream,id=lan,bus=switch,chassis=2,slot=1,addr=1",
];
/// What `desktop.asl` writes to, and the first value.
const INDEX: (&str, &str) = ("0xe00000b8", "0x03b10564");
const CONTROLLER: &str = "0xfeec2000";

fn desktop(boot: Boot, ssdt: &Path) -> Boot {
    boot.hardware(|it| {
        (it.firmware, it.disk, it.cores) = (Firmware::UefiWithSmm, Disk::Nvme, CORES as u32);
        it.cpu_flags.push("x2apic=off".into());
        it.devices.extend(CHIPSET.map(String::from));
        it.nic = Some("e1000e,bus=lan".into());
        it.arguments.extend(["-acpitable".into(), format!("file={}", ssdt.display())]);
    })
}

fn real_index(machine: &mut Machine) -> Result<String> {
    monitor(machine, &format!("xp /1wx {}", INDEX.0))
}

/// Has the chipset interrupt all cores, and waits until each has been in SMM and come back.
fn raise_smi(machine: &mut Machine) -> Result<()> {
    let trace = machine.scratch().join("smm");
    for command in [&format!("logfile {}", trace.display()), "log int", "o /b 0xb2 0"] {
        monitor(machine, command)?;
    }
    let deadline = Instant::now() + Duration::from_secs(60);
    while fs::read_to_string(&trace)?.matches("SMM: after RSM").count() < CORES {
        ensure!(Instant::now() < deadline, "not every core came back from SMM");
        thread::sleep(Duration::from_millis(50));
    }
    monitor(machine, "log none").map(drop)
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored b450"]
fn a_b450_desktop_works_with_the_options_that_check_prints() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (source, ssdt) = (
        products::checkout().join("tests/boot/hardware/desktop.asl"),
        folder.path().join("ssdt.aml"),
    );
    Command::new("iasl").arg("-p").arg(&ssdt).arg(source).run()?;

    let mut native = desktop(Boot::new().native(), &ssdt).start()?;
    assert_has(&real_index(&mut native)?, INDEX.1);
    let check = native.run(["postern", "check"])?;
    let advice = check.text().into_owned();
    assert_eq!(check.status, 3, "{advice}{}", check.stderr);
    assert_has(&advice, "The root disk, the keyboard and the screen stay.");
    let options =
        advice.lines().find_map(|it| it.split_once("multiboot2 line: ")).context(advice.clone())?.1;
    assert_eq!(options, "hide=01:00.0 hide=01:00.1");
    let table =
        advice.split("\n\n").find(|it| it.starts_with("[hypervisor]")).context("no table")?;
    let again = format!(
        "printf 'version = 1\n{table}' >/tmp/toml; postern check --config /tmp/toml --save /tmp/fleet/this"
    );
    assert_has(&native.sh(&again)?.success(), "it uses xAPIC");
    let verdict: serde_json::Value =
        serde_json::from_str(&native.sh("postern check --fleet /tmp/fleet")?.success())?;
    assert_eq!(verdict["options"], json!(Vec::from_iter(options.split(' '))));
    drop(native);

    let mut machine =
        options.split(' ').fold(desktop(Boot::new().trust(CURL), &ssdt), Boot::option).start()?;
    check_curl(&mut machine)?;
    // The controller is written to last, so the waits for the mailbox have ended.
    for expected in ["xAPIC mode", &format!("dropped a write to {}", INDEX.0), CONTROLLER] {
        assert_has(&machine.log(), expected);
    }
    assert_lacks(&real_index(&mut machine)?, INDEX.1);
    assert_lacks(&machine.console(), "ACPI Error");

    // Linux has what the plan said, and a stand-in for the hidden function 0 before the switch.
    let functions = machine.sh("ls /sys/bus/pci/devices | cut -c6- | grep -vx 01:00.0")?.success();
    assert_eq!(json!(Vec::from_iter(functions.lines())), verdict["compute"]);
    assert_eq!(machine.sh("cat /sys/bus/pci/devices/0000:01:00.0/class")?.success(), "0xff0000\n");

    // Interrupts cost exits here, but system calls do not.
    let before = machine.counters()?[Counter::ComputeExits];
    machine.sh("dd if=/dev/zero of=/dev/null bs=1 count=200000 status=none")?.success();
    assert!(machine.counters()?[Counter::ComputeExits] - before < 40_000);

    raise_smi(&mut machine)?;
    check_curl(&mut machine)?;
    reboot(&mut machine)?;
    assert_lacks(&machine.log(), "unused cores");
    power_off(&mut machine)
}
