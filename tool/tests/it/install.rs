//! `postern install`, `uninstall` and `image`, in a scratch root with stand-ins for GRUB's commands.

use crate::tree::{Tree, run};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};
use std::{env, fs};

const CONFIG: &str = "/etc/postern/postern.toml";
const GRUB_CONFIG: &str = "/boot/grub/grub.cfg";
/// For `chroot ROOT update-grub -o FILE`. $ACCIDENT happens when half of the file is written.
const CHROOT: &str = r#"#!/bin/sh
exec >"$1$4"
echo debian
eval "$ACCIDENT"
export pkgdatadir="$1" GRUB_DEVICE=/dev/sda2 GRUB_DEVICE_UUID=1234 GRUB_CMDLINE_LINUX=quiet
for script in "$1"/etc/grub.d/*; do
    if [ -x "$script" ]; then sed "s|^folder=|&$1|" "$script" | sh || exit; fi
done"#;
const LIBRARY: &str = r#"
uses_abstraction() { false; }
make_system_path_relative_to_its_root() { echo "${1#"$pkgdatadir"}"; }
prepare_grub_to_access_device() { echo search; }
grub_add_tab() { cat; }"#;

pub fn system() -> Tree {
    let tree = Tree::new();
    tree.program("/a", "");
    for name in ["hypervisor", "vmlinuz", "comm-vmlinuz", "comm-initrd.img"] {
        tree.write(&format!("/usr/lib/postern/{name}"), name);
    }
    tree.write("/var/lib/postern/initrd.img", "initrd");
    tree.write("/usr/sbin/update-grub", "");
    tree.write("/etc/grub.d/README", "");
    tree.write(GRUB_CONFIG, "debian\n");
    tree.write("/grub-mkconfig_lib", LIBRARY);
    stand_in(&tree, "chroot", CHROOT);
    configure(&tree, "/a", "dns");
    tree
}

/// By way of `install`: a descriptor of ours could leak into another test's child, and keep it busy.
fn stand_in(tree: &Tree, name: &str, script: &str) {
    tree.write("/script", script);
    run(Command::new("install")
        .arg(tree.at("/script"))
        .arg(tree.at(&format!("/stand-ins/{name}"))));
}

fn configure(tree: &Tree, path: &str, rule: &str) {
    let path = serde_json::json!(path);
    tree.write(CONFIG, format!("version = 1\n[[program]]\npath = {path}\nrules = ['{rule}']"));
}

pub fn postern(tree: &Tree, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_postern"));
    let path = format!("{}:{}", tree.at("/stand-ins").display(), env::var("PATH").unwrap());
    command.env("PATH", path).current_dir(tree.at("/"));
    command.args(arguments.split(' ')).arg("--root").arg(tree.at("/"));
    command
}

/// Every name in /boot and /etc/grub.d, with its mode and contents.
pub fn state(tree: &Tree) -> String {
    let list = "find boot etc/grub.d -printf '%p %m\n' -type f -exec sha256sum {} + | sort";
    run(Command::new("sh").args(["-c", list]).current_dir(tree.at("/")))
}

fn menu(tree: &Tree) -> String {
    String::from_utf8(tree.read(GRUB_CONFIG)).unwrap()
}

#[track_caller]
fn assert_bootable(tree: &Tree) {
    let menu = menu(tree);
    let files: Vec<_> = menu
        .split(' ')
        .map(|it| it.lines().next().unwrap_or(it))
        .filter(|it| it.starts_with("/boot/"))
        .collect();
    assert_eq!(files.len(), 8, "{menu}");
    assert!(files.iter().all(|file| !tree.read(file).is_empty()));
}

#[track_caller]
fn assert_fails(command: &mut Command, cause: &str) {
    let Output { status, stderr, .. } = command.output().unwrap();
    let message = String::from_utf8(stderr).unwrap();
    assert!(status.code() == Some(1) && message.contains(cause), "{status} {message}");
}

#[test]
fn uninstall_undoes_install_and_a_dry_run_does_nothing() {
    let tree = system();
    let before = state(&tree);
    assert!(run(&mut postern(&tree, "install --dry-run")).contains("'trust=/a@dns'"));
    assert_eq!(state(&tree), before);

    run(&mut postern(&tree, "install"));
    assert_bootable(&tree);
    let (menu, installed) = (menu(&tree), state(&tree));
    let option = run(&mut postern(&tree, "seal -o out /a"));
    for part in [
        &format!("/hypervisor 'trust=/a@dns' '{}'\n", option.trim()),
        "compute-initrd root=UUID=1234 ro quiet  modules_load=postern_client\n",
        "cable unplugged",
    ] {
        assert!(menu.contains(part), "{menu}");
    }
    run(&mut postern(&tree, "install"));
    run(&mut postern(&tree, "uninstall --dry-run"));
    assert_eq!(state(&tree), installed);

    for _ in 0..2 {
        run(&mut postern(&tree, "uninstall"));
        assert_eq!(state(&tree), before);
    }
}

#[test]
fn install_prints_the_audit_and_the_warnings_and_goes_on() {
    let tree = system();
    for (rules, is_wide) in [("dns', 'dns", true), ("192.0.2.7:443", false)] {
        configure(&tree, "/a", rules);
        let Output { status, stdout, stderr } = postern(&tree, "install").output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8(it).unwrap());
        let audit = postern(&tree, "audit").output().unwrap().stdout;
        let audit = String::from_utf8(audit).unwrap();
        let (_next_boot, programs) = audit.split_once("\n\n").unwrap();
        assert!(status.success() && stdout.starts_with(programs));
        assert_eq!(stdout.contains("line 4: ANYWHERE"), is_wide, "{stdout}");
        for warning in ["can send data anywhere", "postern.toml\": line 4: the rule"] {
            assert_eq!(stderr.contains(warning), is_wide, "{stderr}");
        }
        assert_bootable(&tree);
    }
}

#[test]
fn a_failure_changes_nothing() {
    let tree = system();
    for _ in ["first", "over an installation"] {
        let before = state(&tree);
        configure(&tree, "/a", "example.org");
        assert_fails(&mut postern(&tree, "install"), "line 4: bad rule");
        configure(&tree, "/absent", "dns");
        assert_fails(&mut postern(&tree, "install"), "line 3: cannot seal");
        configure(&tree, "/a", "dns");
        tree.write("/usr/lib/postern/hypervisor", &before);
        assert_fails(postern(&tree, "install").env("ACCIDENT", "exit 1"), "update-grub failed");
        assert_eq!(state(&tree), before);
        run(&mut postern(&tree, "install"));
    }
    let before = state(&tree);
    assert_fails(postern(&tree, "uninstall").env("ACCIDENT", "exit 1"), "update-grub failed");
    tree.remove("/usr/lib/postern/comm-vmlinuz");
    assert_fails(&mut postern(&tree, "install"), "postern-comm");
    assert_eq!(state(&tree), before);
}

#[test]
fn an_interruption_leaves_the_earlier_menu_and_its_files() {
    let tree = system();
    let before = state(&tree);
    run(&mut postern(&tree, "install"));
    tree.write("/usr/lib/postern/hypervisor", "newer");
    for command in ["install", "uninstall"] {
        let earlier = menu(&tree);
        let killed = postern(&tree, command).env("ACCIDENT", "kill -9 $PPID $$").output().unwrap();
        assert_eq!(killed.status.code(), None);
        assert_eq!(menu(&tree), earlier);
        assert_bootable(&tree);
        run(&mut postern(&tree, command));
        assert_ne!(menu(&tree), earlier);
        assert!(tree.at("/boot/postern").read_dir().map_or(0, Iterator::count) <= 1);
    }
    assert_eq!(state(&tree), before);
}

/// A system with postern-dkms in place of postern-linux, and no kernel yet.
fn dkms_system() -> Tree {
    let tree = system();
    tree.remove("/usr/lib/postern/vmlinuz");
    tree.remove("/var/lib/postern/initrd.img");
    tree
}

fn add_kernel(tree: &Tree, release: &str) {
    tree.write(&format!("/boot/vmlinuz-{release}"), release);
    tree.write(&format!("/boot/initrd.img-{release}"), format!("initrd {release}"));
}

fn add_modules(tree: &Tree, release: &str, names: &[&str]) {
    for name in names {
        tree.write(&format!("/usr/lib/modules/{release}/updates/dkms/postern_{name}.ko.xz"), "");
    }
}

/// The contents of the file `name` that the menu loads.
fn in_menu(tree: &Tree, name: &str) -> Vec<u8> {
    let menu = menu(tree);
    tree.read(menu.split_whitespace().find(|it| it.ends_with(&format!("/{name}"))).unwrap())
}

#[test]
fn install_takes_debians_newest_kernel_that_has_the_modules() {
    let tree = dkms_system();
    assert_fails(&mut postern(&tree, "install"), "provides a kernel: /boot has no kernel");
    for release in ["6.12.9+deb13-amd64", "6.12.43+deb13-amd64", "6.12.43+deb13+1-amd64"] {
        add_kernel(&tree, release);
        let outcome = postern(&tree, "install").output().unwrap();
        let advice = format!("install linux-headers-{release}");
        assert!(String::from_utf8(outcome.stderr).unwrap().contains(&advice));
        assert_eq!(outcome.status.success(), release != "6.12.9+deb13-amd64");
        assert!(!outcome.status.success() || in_menu(&tree, "vmlinuz") != release.as_bytes());

        add_modules(&tree, release, &["ring", "client"]);
        add_kernel(&tree, &release.replace("-amd64", "-rt-amd64"));
        run(&mut postern(&tree, "install"));
        assert_eq!(in_menu(&tree, "vmlinuz"), release.as_bytes());
        assert_eq!(in_menu(&tree, "initrd.img"), format!("initrd {release}").as_bytes());
    }
}

#[test]
fn a_kernel_upgrade_seals_nothing_and_a_failed_build_leaves_the_menu() {
    let (tree, old, new) = (dkms_system(), "6.12.9+deb13-amd64", "6.12.10+deb13-amd64");
    let update = || postern(&tree, "install --kernel-only");
    add_kernel(&tree, old);
    add_modules(&tree, old, &["ring", "client"]);
    assert_fails(&mut update(), "not in GRUB's menu");
    run(&mut postern(&tree, "install"));
    let trusted = || ["hypervisor", "bundle"].map(|name| in_menu(&tree, name));
    let sealed = trusted();
    tree.program("/a", "-O2");
    tree.write("/usr/lib/postern/hypervisor", "newer");
    configure(&tree, "/a", "any:any");
    assert_eq!(run(&mut update()), "");

    add_kernel(&tree, new);
    tree.write(&format!("/usr/lib/modules/{new}/build/Makefile"), "");
    add_modules(&tree, new, &["ring"]);
    let before = state(&tree);
    assert_fails(&mut update(), &format!("`dkms autoinstall -k {new}`"));
    assert_fails(&mut update(), "menu is as it was. It still boots the earlier kernel");
    add_modules(&tree, new, &["client"]);
    assert_fails(update().env("ACCIDENT", "exit 1"), "update-grub failed");
    assert!(run(&mut postern(&tree, "install --kernel-only --dry-run")).contains(new));
    assert_eq!(state(&tree), before);

    assert_eq!(update().env("ACCIDENT", "kill -9 $PPID $$").output().unwrap().status.code(), None);
    assert_eq!(in_menu(&tree, "vmlinuz"), old.as_bytes());
    assert!(run(&mut update()).contains(new));
    assert_bootable(&tree);
    assert_eq!(in_menu(&tree, "vmlinuz"), new.as_bytes());
    assert_eq!(trusted(), sealed);
    assert!(menu(&tree).contains("'trust=/a@dns'"));
    assert_eq!(tree.at("/boot/postern").read_dir().unwrap().count(), 1);

    tree.remove(&format!("/usr/lib/modules/{new}/updates/dkms/postern_ring.ko.xz"));
    assert_fails(&mut update(), "It boots this very kernel");
    add_kernel(&tree, "6.16.3+deb13-amd64");
    assert_fails(&mut update(), "need Linux 6.12.x");
}

#[test]
fn a_users_text_stays_text() {
    let tree = system();
    let path = r#"/it's $(echo a) `echo b` ${c} \ "d"; } @FOLDER@ \"#;
    fs::copy(tree.at("/a"), tree.at(path)).unwrap();
    configure(&tree, path, "dns");
    run(&mut postern(&tree, "install"));
    let quoted = r#" 'trust=/it'\''s $(echo a) `echo b` ${c} \ "d"; } @FOLDER@ \@dns' "#;
    assert!(menu(&tree).contains(quoted), "{}", menu(&tree));
}

#[test]
fn a_changed_program_is_reported_until_it_is_sealed_again() {
    let tree = system();
    assert_fails(&mut postern(&tree, "inspect --stale"), "no bundle is installed");
    run(&mut postern(&tree, "install"));
    tree.program("/a", "-O2");
    let stale = postern(&tree, "inspect --stale").output().unwrap();
    assert_eq!((stale.status.code(), &stale.stdout[..]), (Some(3), &b"modified \"/a\"\n"[..]));
    run(&mut postern(&tree, "install"));
    assert_eq!(run(&mut postern(&tree, "inspect --stale")), "");
}

#[test]
fn an_image_has_the_menu_and_replaces_only_an_image() {
    let tree = system();
    let script = "#!/bin/sh\n{ head -c 32769 /dev/zero; echo CD001; cat \"$3\"/boot/grub/grub.cfg; } >\"$2\"";
    stand_in(&tree, "grub-mkrescue", script);
    assert_fails(&mut postern(&tree, "image -o out"), "names no root device");
    tree.write("/proc/cmdline", "BOOT_IMAGE=/vmlinuz root=UUID=1234 single\n");
    assert_fails(&mut postern(&tree, "image -o a"), "is not an image");
    for _ in 0..2 {
        run(&mut postern(&tree, "image -o out"));
    }
    let image = String::from_utf8(tree.read("/out")).unwrap();
    assert!(
        image.contains("/postern/initrd.img compute-initrd 'root=UUID=1234' 'ro' modules_load")
    );
    assert_eq!(tree.at("/out").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}
