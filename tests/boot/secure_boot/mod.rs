//! G9: with a signed image, nothing that root writes changes what OVMF boots next.

mod lab;

use crate::common::{assert_has, assert_lacks};
pub use lab::NO_KEYS;
use lab::{FACTORY_KEYS, Lab, REFUSED, reboot_into_nothing, reboot_into_postern, serial};
use postern_tests::bytes::holds;
use postern_tests::tools::Run;
use postern_tests::{Machine, Result};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::Command;

const SHIM: &str = "/usr/lib/shim/shimx64.efi.signed";
pub const ALL_WRITTEN: &str = "wrote db\nwrote KEK\nwrote PK\n";
/// A hostile kernel needs nobody's leave to call the firmware, so root gets that too.
const WITH_VARIABLES: &str = "efi=runtime";

/// The quick way to a root to seal from: the guest's own, with the packages unpacked over it.
fn unpack(debian: &Path, packages: &[PathBuf], root: &Path) -> Result<()> {
    Command::new("cp").arg("-al").arg(debian).arg(root).run()?;
    let unpack = |package| Command::new("dpkg-deb").arg("-x").arg(package).arg(root).run();
    packages.iter().try_for_each(|package| unpack(package).map(drop))
}

/// The way of docs/secure-boot.md: a new root, from packages that apt verifies.
fn bootstrap(_: &Path, packages: &[PathBuf], root: &Path) -> Result<()> {
    let mut mmdebstrap = Command::new("mmdebstrap");
    mmdebstrap.args(["--variant=apt", "--include=curl,ca-certificates,netbase"]);
    mmdebstrap.arg("--hook-dir=/usr/share/mmdebstrap/hooks/file-mirror-automount");
    for package in packages {
        mmdebstrap.arg("--include").arg(package);
    }
    mmdebstrap.arg("trixie").arg(root).run().map(drop)
}

/// Runs the script `attempt` as root.
fn attempt(machine: &mut Machine, what: &str) -> Result<String> {
    eprintln!("root tries: {what}");
    Ok(machine.sh(&format!("attempt {what}"))?.success())
}

/// What `postern audit --json` says of the next boot.
fn next_boot(machine: &mut Machine) -> Result<Value> {
    let audit = machine.sh("echo version = 1 >empty.toml; postern audit --json empty.toml")?;
    Ok(serde_json::from_str::<Value>(&audit.success())?["next_boot"].take())
}

/// Stands for the firmware's set-up: clears the keys, and enrols those of `name` from plain Linux.
fn enrol(lab: &Lab, name: &str) -> Result<Machine> {
    lab.reset_variables(NO_KEYS)?;
    let mut machine = lab.start_plain_linux()?;
    assert_eq!(attempt(&mut machine, &format!("enrol {name}"))?, ALL_WRITTEN);
    Ok(machine)
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored secure_boot"]
fn the_next_boot_is_postern_with_the_same_rules_or_nothing() -> Result<()> {
    let lab = Lab::new(unpack)?;
    let (user, _) = (lab.keys("user")?, lab.keys("other")?);
    lab.sign("image.efi", "user", false, WITH_VARIABLES)?;

    // Here no hypervisor is between root and the firmware, which must refuse by itself.
    let mut machine = enrol(&lab, "user")?;
    assert_eq!(attempt(&mut machine, "enrol other")?, "");
    let check = machine.run(["postern", "check"])?;
    assert_has(&check.text(), &format!("trusts only your key {user}, and 1 other file"));
    attempt(&mut machine, "boot-shim-next")?;
    drop(machine);

    let mut machine = lab.start_image("image.efi")?;
    assert_has(&serial(&machine)?, REFUSED);
    assert!(!lab.postern_is_wide(&mut machine)?);
    assert_eq!(next_boot(&mut machine)?["state"], "signed");
    assert_has(&machine.run(["postern", "check"])?.text(), "came from a signed image");
    assert_has(&machine.run(["postern", "keys", "new"])?.stderr, "must never see the key");

    attempt(&mut machine, "set-next-entry")?;
    // Whatever the firmware's stubs answer under Postern, only the effect counts.
    machine.sh("attempt boot-shim-next || true; attempt enrol other || true")?.success();
    reboot_into_postern(&mut machine)?;
    assert!(!lab.postern_is_wide(&mut machine)?);
    let flash = lab.variables()?;
    for (name, is_enrolled) in [("user", true), ("other", false)] {
        let certificate = lab.public(&format!("{name}/postern.cer"))?;
        assert_eq!(holds(&flash, certificate), is_enrolled);
    }

    attempt(&mut machine, "change-a-byte")?;
    reboot_into_nothing(machine)?;

    // This kernel would refuse Postern's unsigned modules if it learnt of Secure Boot.
    lab.use_debians_kernel()?;
    lab.sign("debian.efi", "user", false, "quiet")?;
    let mut machine = lab.start_image("debian.efi")?;
    assert_has(&machine.sh("cat /proc/version")?.success(), "debian-kernel@lists.debian.org");
    assert!(!lab.postern_is_wide(&mut machine)?);
    attempt(&mut machine, &format!("replace-with {SHIM}"))?;
    reboot_into_nothing(machine)
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored secure_boot"]
fn each_attempt_works_without_the_users_keys() -> Result<()> {
    let lab = Lab::new(unpack)?;
    let (_, other) = (lab.keys("user")?, lab.keys("other")?);
    lab.sign("image.efi", "user", false, WITH_VARIABLES)?;
    lab.reset_variables(NO_KEYS)?;
    let mut machine = lab.start_image("image.efi")?;
    assert!(!lab.postern_is_wide(&mut machine)?);
    assert_eq!(next_boot(&mut machine)?["state"], "unprotected");

    attempt(&mut machine, "change-a-byte")?;
    reboot_into_postern(&mut machine)?;
    assert!(lab.postern_is_wide(&mut machine)?);

    attempt(&mut machine, &format!("replace-with {SHIM}"))?;
    machine.reboot()?;
    assert_has(&machine.sh("cat /proc/cmdline")?.success(), "test.entry=usual");
    assert!(lab.reaches_forbidden_server(&mut machine)?);

    // Only BootNext can lead past the image to GRUB, and only next_entry to its other entry.
    for what in ["replace-with image.efi", "set-next-entry", "boot-shim-next"] {
        attempt(&mut machine, what)?;
    }
    machine.reboot()?;
    assert_has(&machine.sh("cat /proc/cmdline")?.success(), "test.entry=other");
    assert_eq!(attempt(&mut machine, "enrol other")?, ALL_WRITTEN);
    assert_has(&next_boot(&mut machine)?["text"].to_string(), &other);
    assert_lacks(&serial(&machine)?, REFUSED);
    Ok(())
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored secure_boot"]
fn with_the_factorys_keys_secure_boot_starts_debians_shim() -> Result<()> {
    let lab = Lab::new(unpack)?;
    lab.reset_variables(FACTORY_KEYS)?;
    let mut machine = lab.start_debians_linux()?;
    assert_has(&machine.sh("dmesg")?.success(), "Secure boot enabled");
    Ok(())
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored secure_boot"]
fn an_update_comes_from_another_computer_and_a_new_key_revokes_the_old_image() -> Result<()> {
    let lab = Lab::new(bootstrap)?;
    for keys in ["first", "second"] {
        lab.keys(keys)?;
    }
    lab.sign("old.efi", "first", true, "quiet")?;
    lab.sign("update.efi", "first", false, "quiet")?;
    lab.sign("new.efi", "second", false, "quiet")?;

    drop(enrol(&lab, "first")?);
    let mut machine = lab.start_image("update.efi")?;
    // What the machine has on its disk has no part in an image.
    machine.sh("cp /usr/bin/false /usr/bin/curl; rm /usr/lib/x86_64-linux-gnu/libcurl*")?.success();
    assert!(!lab.postern_is_wide(&mut machine)?);
    assert_eq!(next_boot(&mut machine)?["state"], "signed");
    attempt(&mut machine, "replace-with old.efi")?;
    reboot_into_postern(&mut machine)?;
    assert!(lab.postern_is_wide(&mut machine)?);
    drop(machine);

    drop(enrol(&lab, "second")?);
    let mut machine = lab.start_image("new.efi")?;
    assert!(!lab.postern_is_wide(&mut machine)?);
    attempt(&mut machine, "replace-with old.efi")?;
    reboot_into_nothing(machine)
}
