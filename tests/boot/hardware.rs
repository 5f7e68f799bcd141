//! The kinds of machine that Postern is for, in few boots. `recovery` has two more.

mod desktop;

use crate::common::{CANNOT_CONNECT, CURL, assert_has, assert_lacks};
use crate::recovery::{Comm, FAULT, NETWORK_UP, check_curl};
use crate::screen::check_console;
use anyhow::ensure;
use postern_tests::{Boot, Disk, Firmware, Http, Machine, Result, stock};
use serde_json::json;
use std::thread;
use std::time::{Duration, Instant};

/// Has Linux end the machine with a busybox `command`, and checks that QEMU sees it end.
fn shut_down(machine: &mut Machine, command: &str, logged: &str) -> Result<()> {
    machine.qmp("set-action", json!({ "reboot": "shutdown", "shutdown": "pause" }))?;
    machine.spawn(["busybox", command, "-f"])?;
    machine.wait_for_log(logged)?;
    let deadline = Instant::now() + Duration::from_secs(60);
    while machine.qmp("query-status", json!({}))?["status"] != "shutdown" {
        ensure!(Instant::now() < deadline, "the machine still runs after {command}");
        thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Restarts the machine, and checks that all works again.
fn reboot(machine: &mut Machine) -> Result<()> {
    machine.qmp("set-action", json!({ "reboot": "reset" }))?;
    machine.spawn(["busybox", "reboot", "-f"])?;
    machine.wait_for_boot()?;
    assert_has(&machine.log(), "compute VM restarts the machine");
    machine.wait_for_log_times(NETWORK_UP, 2)?;
    assert_lacks(&machine.log(), "postern: error");
    check_curl(machine)
}

fn power_off(machine: &mut Machine) -> Result<()> {
    shut_down(machine, "poweroff", "compute VM turns the machine off")
}

#[test]
fn bios_2_cores_2_gib_ahci_e1000e_reboots_and_powers_off() -> Result<()> {
    let mut machine = Boot::new().trust(CURL).start()?;
    check_console(&mut machine, "VGA+")?;
    check_curl(&mut machine)?;
    reboot(&mut machine)?;
    power_off(&mut machine)
}

#[test]
fn uefi_8_cores_with_smt_8_gib_nvme_igb_behind_a_root_port() -> Result<()> {
    let (mut machine, mut comm) = Comm::start(Boot::new().trust(CURL).hardware(|hardware| {
        (hardware.firmware, hardware.disk) = (Firmware::Uefi, Disk::Nvme);
        (hardware.cores, hardware.memory_mib) = (8, 8192);
        hardware.arguments.extend(["-smp".into(), "threads=2".into()]);
        hardware.devices.push("pcie-root-port,id=up,chassis=1".into());
        hardware.nic = Some("igb,bus=up".into());
    }))?;
    // Core 1 is the compute core's sibling.
    assert_has(&machine.log(), "comm VM: core 2,");
    assert_eq!(machine.sh("cat /sys/devices/system/cpu/possible")?.success(), "0\n");
    let kib = machine.sh("busybox awk '/MemTotal/ { print $2 }' /proc/meminfo")?.success();
    assert!(kib.trim().parse::<u64>()? > 7 << 20, "{kib}");
    assert_has(&machine.sh("grep ' / ' /proc/mounts")?.success(), "/dev/nvme0n1");
    // Under UEFI, Linux finds the machine's name only through the EFI tables.
    assert_eq!(machine.sh("cat /sys/class/dmi/id/sys_vendor")?.success(), "QEMU\n");
    assert_has(&machine.sh("cat /sys/firmware/efi/systab")?.success(), "ACPI20=");
    check_console(&mut machine, "EFI VGA")?;
    check_curl(&mut machine)?;
    assert_lacks(&machine.log(), "postern: error");

    comm.crash(&mut machine, FAULT)?;
    assert_has(&machine.log(), "has had a function-level reset");
    check_curl(&mut machine)?;
    power_off(&mut machine)
}

#[test]
fn virtio_net_and_virtio_blk() -> Result<()> {
    let (mut machine, mut comm) = Comm::start(Boot::new().trust(CURL).hardware(|hardware| {
        hardware.disk = Disk::Virtio;
        hardware.nic = Some("virtio-net-pci,iommu_platform=on,disable-legacy=on".into());
    }))?;
    assert_has(&machine.sh("grep ' / ' /proc/mounts")?.success(), "/dev/vda");
    check_curl(&mut machine)?;
    comm.crash(&mut machine, FAULT)?;
    check_curl(&mut machine)
}

#[test]
fn debians_own_kernel_runs_isolated_under_uefi_and_reboots() -> Result<()> {
    let (kernel, server) = (stock::kernel()?, Http::start()?);
    let url = server.serve("/hello", "hello\n");
    let fetch = format!("until wget -qO- {url} 2>/dev/null; do usleep 200000; done; echo fetched");
    let boot = Boot::new().without_relay().compute_kernel(kernel.image).comm_script(&fetch);
    let boot = kernel.modules.into_iter().fold(boot, Boot::compute_module);
    let boot = boot.compute_arg("quiet").hardware(|it| it.firmware = Firmware::Uefi);
    let mut machine = boot.start()?;
    assert_has(&machine.sh("cat /proc/version")?.success(), "debian-kernel@lists.debian.org");
    assert_eq!(machine.sh("cat /sys/devices/system/cpu/possible")?.success(), "0\n");
    assert_lacks(&machine.sh("cat /sys/bus/pci/devices/*/class")?.success(), "0x02");
    check_console(&mut machine, "frame buffer device")?;

    // The comm VM is the control: the server can be reached.
    machine.wait_for_log("fetched")?;
    assert_eq!(machine.run([CURL, "-sS", &url])?.status, CANNOT_CONNECT);
    assert_eq!(server.connections(), 1);
    assert_lacks(&machine.log(), "postern: error");
    shut_down(&mut machine, "reboot", "compute VM restarts the machine")
}
