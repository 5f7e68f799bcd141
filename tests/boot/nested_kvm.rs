//! Postern under Linux's KVM, which checks a VMCB and MSRs more strictly than the emulator does.

use crate::common::{CANNOT_CONNECT, CURL, assert_has, assert_lacks};
use anyhow::Context;
use postern_tests::{Accel, Boot, Counter, Http, Machine, Result};
use serde_json::json;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(600);
const GREETING: &str = "a greeting through two machines";
const STARTS: &str = "starts as a trusted process";

/// QEMU's `edu` device, which copies memory through a buffer of its own.
const EDU: &str = "/sys/bus/pci/devices/0000:00:0a.0";
/// Memory of the compute VM that its Linux is told to leave alone.
const OWN: u64 = 0x2000_0000;
/// Where the hypervisor's image starts.
const IMAGE: u64 = 0x20_0000;
/// RAM of the comm VM that Linux never uses, and what a script there writes to it.
const COMM_OFFSET: u64 = 0xd_0000;
const CANARY: u32 = 0xca4a_2100;

#[test]
#[ignore = "takes over a minute: scripts/test boot --ignored nested_kvm"]
fn trust_rules_and_the_iommu_hold() -> Result<()> {
    let (allowed, other) = (Http::start()?, Http::start()?);
    let mut machine = Boot::new()
        .accel(Accel::NestedKvm)
        .trust(format!("{CURL}@{}", allowed.address()))
        .trust("/usr/bin/busybox")
        .option("log=debug")
        .compute_arg(format!("memmap=2M${OWN:#x}"))
        .comm_script(&format!("devmem {COMM_OFFSET} 32 {CANARY}; echo planted"))
        .hardware(|it| it.devices.push("edu,addr=0xa,dma_mask=0xffffffffffffffff".into()))
        .capture()
        .timeout(TIMEOUT)
        .start()?;
    assert_eq!(machine.qmp("query-kvm", json!({}))?["enabled"], true);
    check_trust(&mut machine, &allowed)?;
    check_rule(&mut machine, &other)?;
    check_dma(&mut machine)?;
    assert_lacks(&machine.log(), "postern: error");
    Ok(())
}

/// The demo's checks.
fn check_trust(machine: &mut Machine, server: &Http) -> Result<()> {
    assert_eq!(machine.sh("nproc; ls /sys/class/net")?.success(), "1\nlo\n");
    assert_lacks(&machine.sh("cat /sys/bus/pci/devices/*/class")?.success(), "0x02");
    let url = server.serve("/hello", GREETING);
    assert_eq!(machine.run([CURL, "-fsS", &url])?.success(), GREETING);
    assert!(machine.capture()?.holds(GREETING));

    let copy = machine.sh(&format!("cp {CURL} /usr/bin/busybox /tmp; /tmp/curl -sS {url}"))?;
    assert_eq!(copy.status, CANNOT_CONNECT);
    assert_ne!(machine.run(["/tmp/busybox", "wget", "-qO-", &url])?.status, 0);
    assert_eq!((server.connections(), machine.log().matches(STARTS).count()), (1, 1));
    Ok(())
}

/// curl has no rule for this server. The control is busybox, which may go anywhere.
fn check_rule(machine: &mut Machine, server: &Http) -> Result<()> {
    let url = server.serve("/hello", GREETING);
    assert_eq!(machine.run([CURL, "-sS", &url])?.status, CANNOT_CONNECT);
    assert_has(&machine.log(), &format!("refused {CURL} the peer {}", server.address()));
    assert_eq!((server.connections(), machine.counters()?[Counter::Refusals]), (0, 1));
    assert_eq!(machine.run(["/usr/bin/busybox", "wget", "-qO-", &url])?.success(), GREETING);
    Ok(())
}

/// A device of the compute VM reaches that VM's memory, which is the control, and no other.
fn check_dma(machine: &mut Machine) -> Result<()> {
    machine.wait_for_log("planted")?;
    let log = machine.log();
    let comm = log.split_once("the comm VM's memory: 0x").and_then(|it| it.1.split('.').next());
    let comm = u64::from_str_radix(comm.context("the log has no layout")?, 16)? + COMM_OFFSET;
    assert_eq!(peek(machine, comm)?, CANARY);

    let (source, bounce, target) = (OWN, OWN + 0x1000, OWN + 0x2000);
    machine.sh(&format!("/tmp/busybox devmem {source} 32 0x5ec2e7"))?.success();
    for (address, is_allowed) in [(target, true), (comm, false), (IMAGE, false)] {
        let before = peek(machine, address)?;
        copy_by_dma(machine, source, address)?;
        let after = peek(machine, address)?;
        assert_eq!(after != before, is_allowed, "a write to {address:#x}");

        // A read that fails may leave the device's buffer as it was.
        copy_by_dma(machine, OWN + 0x3000, bounce)?;
        copy_by_dma(machine, address, bounce)?;
        assert_eq!(peek(machine, bounce)? == after, is_allowed, "a read of {address:#x}");
    }
    Ok(())
}

/// Has the `edu` device copy a dword.
fn copy_by_dma(machine: &mut Machine, from: u64, to: u64) -> Result<()> {
    let script = format!(
        r#"SOURCE=0x80 TARGET=0x88 COUNT=0x90 COMMAND=0x98 BUFFER=0x40000 RUN=1 TO_MEMORY=2
        # Memory decoding and bus mastering.
        printf '\6' | dd of={EDU}/config bs=1 seek=4 conv=notrunc status=none
        read -r bar _ <{EDU}/resource
        register() {{ /tmp/busybox devmem $((bar + $1)) 32 $2; }}
        transfer() {{
            register $SOURCE $1; register $TARGET $2; register $COUNT 4; register $COMMAND $3
            while [ $(($(register $COMMAND) & RUN)) != 0 ]; do :; done
        }}
        transfer {from} $BUFFER $RUN; transfer $BUFFER {to} $((RUN | TO_MEMORY))"#
    );
    machine.sh(&script)?.success();
    Ok(())
}

/// The dword at a host-physical address, as QEMU sees it.
fn peek(machine: &mut Machine, address: u64) -> Result<u32> {
    let command = json!({ "command-line": format!("xp /1wx {address:#x}") });
    let answer = machine.qmp("human-monitor-command", command)?;
    let value = answer.as_str().and_then(|text| text.trim().rsplit_once("0x"));
    Ok(u32::from_str_radix(value.context("the monitor gave no number")?.1, 16)?)
}
