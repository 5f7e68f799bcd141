//! Postern on Debian's own kernel, with the modules that DKMS builds.

use crate::common::{AWAIT, CANNOT_CONNECT, CURL, assert_has, assert_lacks, code_blocks};
use crate::install::type_keys;
use crate::programs::PACKAGES;
use crate::secure_boot::{ALL_WRITTEN, NO_KEYS};
use postern_tests::cache::Scratch;
use postern_tests::tools::Run;
use postern_tests::workstation::{
    self, INSTALL, KERNEL_PACKAGE_FOLDER, PASSPHRASE, PASSPHRASE_WANTED,
};
use postern_tests::{Boot, Firmware, Http, Machine, Peer, Result, network, packages, products};
use serde_json::json;
use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(120 * 60);
const HOST_NAME: &str = "files.test";
/// What the kernel's taint says of modules that are out of its tree and unsigned, and of no more:
/// a warning or a forced symbol version would add a bit.
const TAINT: u32 = (1 << 12) | (1 << 13);
const BUNDLE_DIGEST: &str = "cat /boot/postern/*/bundle | sha256sum";
const MENU: &str = "sha256sum /boot/grub/grub.cfg /etc/grub.d/09_postern /boot/postern/*/*";
/// A module that only the new initrd loads.
const MARKER: &str = "nls_cp737";

#[test]
#[ignore = "takes many minutes: scripts/test boot --ignored debians_kernel::"]
fn an_encrypted_workstation_installs_by_dkms_and_survives_a_kernel_upgrade() -> Result<()> {
    let scratch = Scratch::new()?;
    let packages = packages::build_for_dkms(&products::tool()?, &scratch)?;
    let disk = workstation::encrypted_disk(&packages, INSTALL, &scratch)?;
    let (_dns, server) = (dns_server()?, Http::start()?);
    let url = server.serve("/hello", "hello\n").replace(network::HOST, HOST_NAME);
    let rule = url.split('/').nth(2).unwrap_or_default();
    let boot = Boot::new().hardware(|it| it.firmware = Firmware::Uefi).timeout(TIMEOUT);
    let mut machine = boot.without_waiting_for_boot().start_disk(&disk)?;

    eprintln!("on Debian's kernel");
    unlock(&mut machine, 1)?;
    machine.wait_for_boot()?;
    let release = machine.sh("uname -r")?.success().trim().to_owned();
    assert_lacks(&machine.sh(&format!("cat /boot/config-{release}"))?.success(), "CONFIG_RUST=y");
    let layout = "lsblk -nlso TYPE $(findmnt -no SOURCE /); findmnt -no SOURCE /boot";
    assert_eq!(machine.sh(layout)?.success(), "lvm\ncrypt\npart\ndisk\n/dev/sda2\n");
    let config = format!("version = 1\n[[program]]\npath = '{CURL}'\nrules = ['{rule}']");
    let install = r#"echo "$0" >/etc/postern/postern.toml; udevadm settle; postern install"#;
    machine.run(["sh", "-ec", install, &config])?.success();

    eprintln!("under Postern");
    machine.reboot_with(|machine| unlock(machine, 2))?;
    machine.wait_for_log("network is up")?;
    only_the_trusted_curl_fetches(&mut machine, &release, &url)?;
    assert_eq!(server.requests().len(), 1);

    eprintln!("reinstalling the kernel, with a build that fails");
    let (before, bundle) = (machine.sh(MENU)?.success(), machine.sh(BUNDLE_DIGEST)?.success());
    let changes = format!("echo >>{CURL}; echo {MARKER} >>/etc/initramfs-tools/modules");
    machine.sh(&format!("{changes}; chmod -x /usr/bin/bindgen"))?.success();
    let reinstall = format!("apt-get install -y --reinstall {KERNEL_PACKAGE_FOLDER}/*.deb 2>&1");
    let failed = machine.sh(&reinstall)?;
    let said = String::from_utf8_lossy(&failed.stdout);
    eprintln!("{said}");
    assert_ne!(failed.status, 0);
    assert_has(&said, &format!("Linux {release} lacks Postern's modules"));
    assert_has(&said, "Postern's menu is as it was");
    assert_eq!(machine.sh(MENU)?.success(), before);

    eprintln!("finishing that, with a build that works");
    let said = machine.sh("chmod +x /usr/bin/bindgen; apt-get install -y 2>&1")?.success();
    eprintln!("{said}");
    assert_has(&said, &format!("Postern's entries now boot Linux {release}"));
    assert_eq!(machine.sh(BUNDLE_DIGEST)?.success(), bundle, "the changed curl was sealed");
    let log = machine.sh("cat /var/lib/dkms/postern/*/*/x86_64/log/make.log")?.success();
    assert_has(&log, "postern_client.ko");
    // objtool only warns of a missing branch target or return thunk.
    assert_lacks(&log, "warning");

    eprintln!("under Postern again");
    machine.reboot_with(|machine| unlock(machine, 3))?;
    machine.wait_for_log_times("network is up", 2)?;
    machine.sh(&format!("test -d /sys/module/{MARKER}"))?.success();
    only_the_trusted_curl_fetches(&mut machine, &release, &url)?;
    assert_eq!(server.requests().len(), 2);

    machine.sh("dpkg --purge postern postern-dkms postern-comm postern-hypervisor")?.success();
    let left =
        machine.sh("find /boot /usr/lib/modules /var/lib/dkms /var/cache -name 'postern*'")?;
    assert_eq!(left.success(), "");
    Ok(())
}

#[test]
#[ignore = "takes many minutes: scripts/test boot --ignored debians_kernel::"]
fn the_five_documented_commands_lead_to_a_protected_boot() -> Result<()> {
    let steps = code_blocks("docs/secure-boot.md", "sh")?.remove(0);
    assert_eq!(code_blocks("docs/installing.md", "sh")?[0], steps);
    let [package, install, edit, keys, sign] = Vec::from_iter(steps.lines())[..] else {
        anyhow::bail!("these are not five commands:\n{steps}");
    };

    // The script enters the toolchain tree, which a test is in already, and runs this program.
    assert_eq!(package, "scripts/package --kernel debian");
    let built = network::outside(|| Command::new(env!("CARGO_BIN_EXE_postern-package")).run())?;
    let packages = Vec::from_iter(String::from_utf8(built.stdout)?.lines().map(PathBuf::from));
    let scratch = Scratch::new()?;
    let disk = workstation::encrypted_disk(&packages, install, &scratch)?;

    let (stick, variables) = (scratch.join("stick"), scratch.join("variables"));
    Command::new("mformat").args(["-C", "-v", "STICK", "-T", "65536", "-i"]).arg(&stick).run()?;
    fs::copy(NO_KEYS, &variables)?;
    let boot = Boot::new().timeout(TIMEOUT).hardware(|it| {
        (it.firmware, it.variables) = (Firmware::UefiWithSmm, Some(variables));
        it.devices = ["qemu-xhci", "usb-storage,id=stick,drive=keys"].map(Into::into).into();
        it.arguments =
            vec!["-drive".into(), format!("if=none,id=keys,format=raw,file={}", stick.display())];
    });
    let (_dns, server) = (dns_server()?, Http::start()?);
    let url = server.serve("/hello", "hello\n").replace(network::HOST, HOST_NAME);
    let mut machine = boot.without_waiting_for_boot().start_disk(&disk)?;

    eprintln!("on Debian's kernel");
    unlock(&mut machine, 1)?;
    machine.wait_for_boot()?;
    let release = machine.sh("uname -r")?.success().trim().to_owned();
    // Debian's installer puts GRUB there, and leaves the default loader's place free.
    let prepare = "mv /boot/efi/EFI/BOOT /boot/efi/EFI/debian; udevadm settle
        await test -e /dev/disk/by-label/STICK; mount --mkdir LABEL=STICK /media/stick";
    machine.sh(&format!("{AWAIT}; set -e; {prepare}"))?.success();
    let emulated = machine.sh(". /etc/default/grub; echo $GRUB_CMDLINE_LINUX")?.success();
    let config = format!(
        "version = 1\nlinux.arguments = {}\n[[program]]\npath = '{CURL}'\nrules = ['{}']",
        json!(Vec::from_iter(emulated.split_whitespace())),
        url.split('/').nth(2).unwrap_or_default()
    );
    let typing = r#"echo "$0" >/root/typed; export SUDO_EDITOR='cp /root/typed'"#;
    let said = machine.run(["sh", "-ec", &[typing, edit, keys, sign].join("\n"), &config])?;
    eprintln!("{}{}", said.text(), said.stderr);
    said.success();

    eprintln!("enrolling, in place of the firmware's set-up");
    let attempt = include_str!("secure_boot/attempt");
    let enrolled =
        machine.run(["sh", "-c", attempt, "attempt", "enrol", "/media/stick/keys/enrol"])?;
    assert_eq!(enrolled.success(), ALL_WRITTEN);
    assert_has(&machine.run(["postern", "check"])?.text(), "trusts only your key");
    machine.sh("umount /media/stick")?.success();
    machine.qmp("device_del", json!({ "id": "stick" }))?;

    eprintln!("under Postern");
    machine.reboot_with(|machine| unlock(machine, 2))?;
    machine.wait_for_log("network is up")?;
    only_the_trusted_curl_fetches(&mut machine, &release, &url)?;
    assert_eq!(server.requests().len(), 1);
    let audit: serde_json::Value =
        serde_json::from_str(&machine.sh("postern audit --json")?.success())?;
    assert_eq!(audit["next_boot"]["state"], "signed");
    Ok(())
}

/// It gives [`HOST_NAME`] the address at which guests find the test's servers.
fn dns_server() -> Result<Peer> {
    let mut peer = Peer::new(&PACKAGES)?;
    let dnsmasq = format!(
        "dnsmasq --keep-in-foreground --pid-file= --user=root --no-resolv --no-hosts --local=/#/ \
        --listen-address=127.0.0.1 --bind-interfaces --host-record={HOST_NAME},{}",
        network::HOST
    );
    peer.serve((Ipv4Addr::LOCALHOST, 53), &dnsmasq)?;
    Ok(peer)
}

/// Types the passphrase in the machine's `boot`th boot.
fn unlock(machine: &mut Machine, boot: usize) -> Result<()> {
    machine.wait_for_console_times(PASSPHRASE_WANTED, boot)?;
    type_keys(machine, &format!("{PASSPHRASE}\n"))
}

fn only_the_trusted_curl_fetches(machine: &mut Machine, release: &str, url: &str) -> Result<()> {
    machine.sh(&format!("{AWAIT}; await test -d /sys/module/postern_client"))?.success();
    let state = machine.sh("uname -r; nproc; ls /sys/class/net")?.success();
    assert_eq!(state, format!("{release}\n1\nlo\n"));
    assert_eq!(machine.run([CURL, "-fsS", url])?.success(), "hello\n");
    let by_address = url.replace(HOST_NAME, network::HOST);
    let copy = machine.sh(&format!("cp {CURL} /root/copy; /root/copy -fsS {by_address}"))?;
    assert_eq!(copy.status, CANNOT_CONNECT);
    let complaints = machine.sh("dmesg --level=warn+")?.success();
    let taint = machine.sh("cat /proc/sys/kernel/tainted")?.success();
    assert_eq!(taint, format!("{TAINT}\n"), "{complaints}");
    Ok(())
}
