//! A comm VM that is given a USB controller, with an Ethernet adapter that comes and goes.

use crate::common::{AWAIT, CURL, assert_has, assert_lacks};
use crate::recovery::{Comm, FAULT, NETWORK_UP, check_curl};
use postern_tests::{Boot, Http, Machine, Result};
use serde_json::json;

const WAITING: &str = "waiting for a USB Ethernet adapter";
/// Linux names an adapter `usb0` if its address is locally administered, and else `eth0`.
const LOCAL_ADDRESS: &str = "52:54:00:00:00:01";
const GLOBAL_ADDRESS: &str = "00:00:5e:00:53:01";

/// The controller at 00:0a.0 is the comm VM's. Its twin at 00:0b.0 is the control.
fn with_controllers(adapter: Option<&str>) -> Boot {
    Boot::new().trust(CURL).option("nic=00:0a.0").hardware(|hardware| {
        hardware.devices.push("qemu-xhci,id=comm,addr=0xa".into());
        hardware.devices.push("qemu-xhci,addr=0xb".into());
        hardware.nic = adapter.map(String::from);
    })
}

/// Plugs an adapter into a new network, and waits until the comm VM has configured it.
fn plug(machine: &mut Machine, id: &str, address: &str) -> Result<()> {
    let before = machine.log().matches(NETWORK_UP).count();
    machine.qmp("netdev_add", json!({ "type": "user", "id": id }))?;
    let adapter =
        json!({ "driver": "usb-net", "id": id, "bus": "comm.0", "netdev": id, "mac": address });
    machine.qmp("device_add", adapter)?;
    machine.wait_for_log_times(NETWORK_UP, before + 1)
}

/// Returns when the comm VM has noticed.
fn unplug(machine: &mut Machine, id: &str) -> Result<()> {
    let before = machine.log().matches(WAITING).count();
    machine.qmp("device_del", json!({ "id": id }))?;
    machine.wait_for_log_times(WAITING, before + 1)
}

/// Waits until `postern status` says `text`.
fn await_status(machine: &mut Machine, text: &str) -> Result<()> {
    let shows = format!("shows() {{ postern status | grep -q '{text}'; }}");
    machine.sh(&format!("{AWAIT}; {shows}; await shows"))?.success();
    Ok(())
}

#[test]
fn an_adapter_serves_and_returns_after_a_crash_and_after_replugging() -> Result<()> {
    let (mut machine, mut comm) = Comm::start(with_controllers(Some("usb-net,bus=comm.0")))?;
    let functions = machine.sh("ls /sys/bus/pci/devices")?.success();
    assert_lacks(&functions, "00:0a.0");
    assert_has(&functions, "00:0b.0");
    assert_eq!(machine.sh("ls /sys/class/net")?.success(), "lo\n");
    check_curl(&mut machine)?;

    comm.crash(&mut machine, FAULT)?;
    check_curl(&mut machine)?;

    await_status(&mut machine, "link up, 10.0.2.15")?;
    unplug(&mut machine, "nic")?;
    await_status(&mut machine, "link down")?;
    let server = Http::start()?;
    assert_ne!(machine.run([CURL, "-sSm1", &server.serve("/", "hello")])?.status, 0);
    assert_eq!(server.connections(), 0);

    plug(&mut machine, "second", GLOBAL_ADDRESS)?;
    await_status(&mut machine, "link up, 10.0.2.15")?;
    check_curl(&mut machine)?;
    assert_eq!(machine.log().matches("postern: error").count(), 1, "only the crash is an error");
    Ok(())
}

#[test]
fn an_adapter_that_comes_after_the_boot_gets_the_static_settings_each_time() -> Result<()> {
    // It reports each time that eth0 gets its address.
    let has_address = "ip address show eth0 2>/dev/null | grep -q 10.0.2.77";
    let survey = format!(
        "while :; do
            until {has_address} && ip route | grep -q default; do usleep 200000; done
            echo survey: $(cat /etc/resolv.conf).
            while {has_address}; do usleep 200000; done; echo gone
        done"
    );
    let words = ["postern.ip=10.0.2.77/24", "postern.gateway=10.0.2.2", "postern.dns=10.0.2.3"];
    let boot = words.into_iter().fold(with_controllers(None), Boot::comm_arg);
    let mut machine = boot.comm_script(&survey).without_waiting_for_network().start()?;
    machine.wait_for_log(WAITING)?;

    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    for (count, id) in (1..).zip(["first", "second"]) {
        plug(&mut machine, id, LOCAL_ADDRESS)?;
        assert_eq!(machine.run([CURL, "-fsSw%{local_ip}", &url])?.success(), "hello\n10.0.2.77");
        machine.wait_for_log_times("survey: nameserver 10.0.2.3.", count)?;
        unplug(&mut machine, id)?;
        machine.wait_for_log_times("] gone", count)?;
    }
    assert_has(&machine.log(), "eth0: renamed from usb0");
    assert_lacks(&machine.log(), "udhcpc");
    assert_lacks(&machine.log(), "postern: error");
    Ok(())
}
