//! `postern keys`, `image --sign`, and what `check`, `audit` and `install` say of the next boot.
//!
//! OpenSSL and GRUB's tools are real. sbsign is a stand-in here, and real in the boot tests.

use crate::install::{postern, state, system};
use crate::tree::{Tree, run};
use postern::secure_boot::lists::{self, DB, Entry, KEK, PK, SECURE_BOOT, Variable};
use postern::secure_boot::{NextBoot, State};
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

const SIGN: &str = "image --sign keys -o boot/efi/EFI/BOOT/BOOTX64.EFI";
const IMAGE: &str = "/boot/efi/EFI/BOOT/BOOTX64.EFI";
/// For `sbsign --key KEY --cert CERTIFICATE --output OUTPUT INPUT`.
const SBSIGN: &str = "#!/bin/sh\neval \"$ACCIDENT\"\ncat \"$7\" \"$4\" >\"$6\"";
const SIGNED_BOOT: &str = "ro postern.secure_boot=y\n";
const FACTORY_KEYS: &str = "/usr/share/OVMF/OVMF_VARS_4M.ms.fd";

fn keys(tree: &Tree, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_postern"));
    command.current_dir(tree.at("/")).arg("keys").args(arguments);
    command
}

fn shell(tree: &Tree, script: &str) -> Command {
    let mut command = Command::new("sh");
    command.current_dir(tree.at("/")).args(["-ec", script]);
    command
}

#[track_caller]
fn assert_fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && message.contains(cause), "{message}");
}

fn mode(tree: &Tree, path: &str) -> u32 {
    tree.at(path).metadata().unwrap().permissions().mode() & 0o777
}

fn set(tree: &Tree, variable: Variable, value: &[u8]) {
    tree.write(
        &format!("/sys/firmware/efi/efivars/{variable}"),
        [&[0x27, 0, 0, 0], value].concat(),
    );
}

/// Makes keys, and a firmware that has Secure Boot on and trusts them alone.
pub fn enrol(tree: &Tree) {
    run(&mut keys(tree, &["keys"]));
    for variable in [PK, KEK, DB] {
        set(tree, variable, &tree.read(&format!("/keys/enrol/{}.esl", variable.name)));
    }
    set(tree, SECURE_BOOT, &[1]);
}

/// Every list of certificates in the variables that Debian ships for OVMF, Microsoft's among them.
fn factory_lists() -> Vec<u8> {
    let flash = fs::read(FACTORY_KEYS).unwrap();
    let kind = &lists::of_certificate(&[])[..16];
    let starts = (0..flash.len()).filter(|at| flash[*at..].starts_with(kind));
    let size = |at: usize| u32::from_le_bytes(*flash[at + 16..].first_chunk().unwrap()) as usize;
    starts.flat_map(|at| flash[at..][..size(at)].to_vec()).collect()
}

/// A system with keys, from which an image can be signed.
fn signer() -> Tree {
    let tree = system();
    tree.write("/proc/cmdline", "BOOT_IMAGE=/vmlinuz root=UUID=1234 single\n");
    tree.write("/script", SBSIGN);
    run(&mut shell(&tree, "install script stand-ins/sbsign"));
    run(&mut keys(&tree, &["keys"]));
    tree
}

#[test]
fn the_files_to_enrol_hold_the_key_and_the_allowed_digests() {
    let tree = Tree::new();
    let said = run(&mut keys(&tree, &["keys", "--allow", &format!(" {}\r", "aB".repeat(32))]));
    assert!(said.contains(&run(&mut shell(&tree, "sha256sum keys/enrol/postern.cer"))[..16]));
    assert_eq!([mode(&tree, "/keys"), mode(&tree, "/keys/postern.key")], [0o700, 0o600]);
    let certificate = tree.read("/keys/enrol/postern.cer");
    let own = Entry::Certificate(&certificate);
    for (name, entries) in
        [("PK", vec![own]), ("KEK", vec![own]), ("db", vec![own, Entry::File(&[0xab; 32])])]
    {
        let list = tree.read(&format!("/keys/enrol/{name}.esl"));
        assert_eq!(lists::parse(&list), Some(entries));
        // The signature's length follows a time of 16 bytes.
        let signed = tree.read(&format!("/keys/enrol/{name}.auth"));
        let length = u32::from_le_bytes(*signed[16..].first_chunk().unwrap()) as usize;
        assert_eq!(signed[16 + length..], list);
    }
    assert_eq!(run(&mut shell(&tree, "grep -rl 'PRIVATE KEY' keys")), "keys/postern.key\n");
}

#[test]
fn keys_are_made_whole_or_not_at_all_and_never_replaced() {
    let tree = Tree::new();
    run(&mut keys(&tree, &["keys"]));
    let files = || run(&mut shell(&tree, "find . | sort; cat keys/postern.key"));
    let before = files();
    let allow = format!("--allow={}", "0".repeat(64));
    assert_fails(&mut keys(&tree, &["keys"]), "no key is ever replaced");
    assert_fails(&mut keys(&tree, &["absent/new"]), "cannot create");
    assert_fails(&mut keys(&tree, &["new", &allow[..allow.len() - 1]]), "64 hexadecimal digits");
    assert_fails(keys(&tree, &["new"]).args([&allow; 33]), "at most 32");
    assert_fails(keys(&tree, &["new"]).env("PATH", "/absent"), "of the package openssl");
    assert_eq!(files(), before);
    run(keys(&tree, &["new"]).args([&allow; 32]));
    assert_ne!(tree.read("/new/postern.key"), tree.read("/keys/postern.key"));
}

#[test]
fn a_signed_image_holds_all_that_boots_and_no_way_to_a_disk_or_a_prompt() {
    let tree = signer();
    run(&mut postern(&tree, SIGN));
    let bytes = tree.read(IMAGE);
    assert!(bytes.starts_with(b"MZ") && bytes.ends_with(&tree.read("/keys/postern.crt")));
    assert_eq!(mode(&tree, IMAGE), 0o600);
    let image = String::from_utf8_lossy(&bytes);
    let bundle = run(&mut postern(&tree, "seal -o out /a"));
    let script = format!(
        "multiboot2 (memdisk)/hypervisor 'trust=/a@dns' '{}'\n\
         module2 --nounzip (memdisk)/vmlinuz kernel\n\
         module2 --nounzip (memdisk)/initrd.img compute-initrd postern.secure_boot=${{lockdown}} \
         'root=UUID=1234' 'ro' modules_load=postern_client\n\
         module2 --nounzip (memdisk)/comm-vmlinuz comm-kernel\n\
         module2 --nounzip (memdisk)/comm-initrd.img comm-initrd quiet\n\
         module2 --nounzip (memdisk)/bundle bundle\n\
         boot\n",
        bundle.trim()
    );
    let (_, ending) = image.split_once(&script).expect("the script differs");
    assert!(ending.split('\0').next().unwrap().ends_with("\nhalt\n"));
    assert!(image.contains(&*String::from_utf8_lossy(&tree.read("/out"))));

    // Debian's own GRUB is the control: a module's presence does show in this way.
    let debians = fs::read("/usr/lib/grub/x86_64-efi/monolithic/grubx64.efi").unwrap();
    let debians = String::from_utf8_lossy(&debians);
    for module in ["normal", "loadenv", "configfile", "part_gpt", "part_msdos", "fat", "ext2"] {
        let file = fs::read(format!("/usr/lib/grub/x86_64-efi/{module}.mod")).unwrap();
        let file = String::from_utf8_lossy(&file);
        assert!(debians.contains(&*file) && !image.contains(&*file), "{module}");
    }
}

#[test]
fn the_kernel_and_its_initrd_can_come_from_outside_the_root() {
    let tree = signer();
    tree.remove("/usr/lib/postern/vmlinuz");
    tree.remove("/var/lib/postern/initrd.img");
    tree.write("/k", "another kernel");
    tree.write("/i", "another initrd");
    assert_fails(&mut postern(&tree, &format!("{SIGN} --kernel k")), "--initrd");
    assert_fails(
        &mut postern(&tree, &format!("{SIGN} --kernel k --initrd x")),
        "cannot read \"x\"",
    );
    run(&mut postern(&tree, &format!("{SIGN} --kernel k --initrd i")));
    let image = String::from_utf8_lossy(&tree.read(IMAGE)).into_owned();
    assert!(image.contains("another kernel") && image.contains("another initrd"));
}

#[test]
fn signing_replaces_only_a_signed_image_and_a_failure_changes_nothing() {
    let tree = signer();
    run(&mut postern(&tree, SIGN));
    tree.write("/boot/shim.efi", "MZ");
    tree.write("/usr/lib/postern/hypervisor", "newer");
    let before = state(&tree);
    assert_fails(&mut postern(&tree, "image --sign keys -o boot/shim.efi"), "not a signed image");
    assert_fails(&mut postern(&tree, "image --sign keys -o boot"), "not a signed image");
    assert_fails(&mut postern(&tree, "image --sign usr -o boot/new"), "`postern keys` makes");
    assert_fails(postern(&tree, SIGN).env("ACCIDENT", "echo bad key >&2; exit 1"), "bad key");
    assert_eq!(state(&tree), before);
    run(&mut postern(&tree, SIGN));
    assert_ne!(state(&tree), before);
}

#[test]
fn only_the_users_key_in_all_three_variables_protects_the_next_boot() {
    let tree = Tree::new();
    enrol(&tree);
    let verdict = || {
        let NextBoot { state, boots_shim, text, .. } = NextBoot::of(&tree.at("/"));
        assert_eq!(text.contains("Debian's shim"), boots_shim == Some(true), "{text}");
        (state, boots_shim.unwrap())
    };
    // The firmware has started something else, so it would do so again.
    assert_eq!(verdict(), (State::Unprotected, false));
    tree.write("/proc/cmdline", SIGNED_BOOT);
    assert_eq!(verdict(), (State::Protected, false));
    let own = tree.read("/keys/enrol/db.esl");
    for variable in [PK, KEK, DB] {
        set(&tree, variable, &[own.clone(), factory_lists()].concat());
        assert_eq!(verdict(), (State::Unprotected, variable == DB), "{variable}");
        for value in [&own[..own.len() - 1], &[], &lists::of_file(&[1; 32])] {
            set(&tree, variable, value);
            assert_eq!(verdict(), (State::Unprotected, false), "{variable}");
        }
        set(&tree, variable, &own);
    }
    set(&tree, DB, &[own, lists::of_file(&[1; 32])].concat());
    assert_eq!(verdict(), (State::Protected, false));
    set(&tree, SECURE_BOOT, &[0]);
    assert_eq!(verdict(), (State::Unprotected, false));
}

#[test]
fn audit_says_what_can_be_known_without_the_variables() {
    let tree = system();
    tree.write("/etc/postern/postern.toml", "version = 1");
    for (path, contents, state, reason) in [
        ("/file", "", "unknown", "no /sys/firmware"),
        ("/sys/firmware/acpi/file", "", "unprotected", "BIOS"),
        ("/sys/firmware/efi/systab", "", "unknown", "efivars"),
        ("/sys/firmware/efi/efivars/BootOrder", "", "unprotected", "has no Secure Boot"),
        ("/sys/module/postern_client/file", "", "unprotected", "no signed image"),
        ("/proc/cmdline", "ro postern.secure_boot= quiet\n", "unprotected", "Secure Boot is off"),
        ("/proc/cmdline", SIGNED_BOOT, "signed", "hides the firmware's keys"),
    ] {
        tree.write(path, contents);
        let audit: Value = serde_json::from_str(&run(&mut postern(&tree, "audit --json"))).unwrap();
        let next_boot = &audit["next_boot"];
        assert_eq!((&next_boot["state"], &next_boot["boots_shim"]), (&json!(state), &Value::Null));
        let text = next_boot["text"].as_str().unwrap();
        assert!(text.contains(reason), "{text}");
        assert!(run(&mut postern(&tree, "audit")).starts_with(text));
    }
}

#[test]
fn install_says_that_its_menu_is_unprotected_and_stops_under_secure_boot() {
    let tree = system();
    assert!(run(&mut postern(&tree, "install")).contains("the next boot is NOT protected"));
    enrol(&tree);
    assert_fails(&mut postern(&tree, "install"), "Secure Boot is off: under it only an image");
}

#[test]
fn damaged_variables_never_pass_for_protection() {
    let tree = Tree::new();
    enrol(&tree);
    tree.write("/proc/cmdline", SIGNED_BOOT);
    let whole = [tree.read("/keys/enrol/db.esl"), factory_lists()].concat();
    let own_size = tree.read("/keys/enrol/db.esl").len();
    let mut random = fastrand::Rng::with_seed(13);
    for _ in 0..1000 {
        let mut value = whole[..random.usize(own_size + 1..=whole.len())].to_vec();
        if random.bool() {
            value.clone_from(&whole);
        }
        // Within the first certificate's header and names, where the lengths are.
        for _ in 0..random.usize(1..4) {
            value[random.usize(..256)] = random.u8(..);
        }
        set(&tree, DB, &value);
        assert_eq!(NextBoot::of(&tree.at("/")).state, State::Unprotected);
    }
}
