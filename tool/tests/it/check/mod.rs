//! `postern check`, and `install`'s use of it, on made-up machines.

mod records;

use self::records::B450;
use crate::tree::Tree;
use postern::check::record::{Device, Record};
use std::process::Command;

const FLAGS: &str = "fpu nx pdpe1gb xsave rdrand svm npt";
const CONFIG: &str = "/etc/postern/postern.toml";
const MAC: [u8; 6] = [0x02, 0x5e, 0xc2, 0xe7, 0x11, 0x42];

fn processors(tree: &Tree, flags: &str, cores: &[u32]) {
    let one = |core| {
        format!(
            "processor\t: 0\ncpu family\t: 23\nmodel\t: 113\ncore id\t\t: {core}\nflags\t\t: {flags}\n\n"
        )
    };
    tree.write("/proc/cpuinfo", Vec::from_iter(cores.iter().map(one)).concat());
}

fn folder(bdf: &str) -> String {
    format!("/sys/devices/pci0000:00/0000:00:01.0/0000:{bdf}")
}

/// Adds a function as root would see it, from a line of `pci.tsv` with spaces for its tabs.
fn function(tree: &Tree, line: &str) {
    let device = Device::parse(&records::with_tabs(line)).unwrap();
    let folder = folder(&device.bdf.to_string());
    for (name, value) in
        [("class", device.class), ("vendor", device.id[0].into()), ("device", device.id[1].into())]
    {
        tree.write(&format!("{folder}/{name}"), format!("{value:#06x}\n"));
    }
    let mut registers = vec![0; 4096];
    (registers[0x0e], registers[0x19], registers[0x1a]) =
        (device.header_type, device.buses[0], device.buses[1]);
    registers[0x100] = if device.has_acs { 0x0d } else { 0 };
    tree.write(&format!("{folder}/config"), registers);
    let resource = |offset| match device.bars.iter().find(|bar| bar.offset == offset) {
        Some(bar) => format!(
            "{:#018x} {:#018x} {:#018x}\n",
            bar.base,
            bar.base + bar.size - 1,
            0x40200 | bar.kind
        ),
        None => "0x0 0x0 0x0\n".into(),
    };
    tree.write(
        &format!("{folder}/resource"),
        (0x10..0x28).step_by(4).map(resource).collect::<String>(),
    );
    tree.link(&format!("/sys/bus/pci/devices/0000:{}", device.bdf), folder);
}

fn drive(tree: &Tree, bdf: &str, driver: &str) {
    tree.write(&format!("/sys/bus/pci/drivers/{driver}/file"), "");
    tree.link(&format!("{}/driver", folder(bdf)), format!("/sys/bus/pci/drivers/{driver}"));
}

/// Puts a device of a class, with one file, behind a function.
fn attach(tree: &Tree, bdf: &str, class: &str, name: &str, (file, contents): (&str, &str)) {
    let device = format!("{}/port/{name}", folder(bdf));
    tree.write(&format!("{device}/{file}"), contents);
    tree.link(&format!("/sys/class/{class}/{name}"), device);
}

/// The root file system is on LUKS, on a partition of `disk`.
fn mount_root(tree: &Tree, bdf: &str, disk: &str) {
    attach(tree, bdf, "block", disk, ("part2/partition", "2"));
    tree.link(
        "/sys/devices/virtual/block/dm-0/slaves/part2",
        format!("/sys/class/block/{disk}/part2"),
    );
    tree.link("/sys/dev/block/254:0", "/sys/devices/virtual/block/dm-0");
    tree.write(
        "/proc/self/mountinfo",
        "21 1 254:0 / / rw - ext4 /dev/mapper/root rw\n22 21 0:5 / /dev rw - devtmpfs udev rw\n",
    );
}

/// Makes `tree` a desktop whose NIC sits beside the chipset's USB and SATA controllers.
fn desktop_in(tree: Tree) -> Tree {
    processors(&tree, FLAGS, &[0, 0, 1, 1]);
    for (name, bytes) in records::tables(4, true) {
        tree.write(&format!("/sys/firmware/acpi/tables/{name}"), bytes);
    }
    B450.lines().for_each(|line| function(&tree, line));
    drive(&tree, "05:00.0", "r8169");
    tree
}

fn desktop() -> Tree {
    desktop_in(Tree::new())
}

fn configure(tree: &Tree, hypervisor: &str) {
    tree.write(CONFIG, format!("version = 1\n[hypervisor]\n{hypervisor}"));
}

#[track_caller]
fn assert_output(mut command: Command, status: i32, parts: &[&str]) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(status), "{text}");
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
    text
}

fn check(tree: &Tree) -> Command {
    let mut postern = Command::new(env!("CARGO_BIN_EXE_postern"));
    postern.args(["check", "--root"]).arg(tree.at("/"));
    postern
}

#[track_caller]
fn assert_check(tree: &Tree, status: i32, parts: &[&str]) -> String {
    assert_output(check(tree), status, parts)
}

const HIDE_BOTH: &str = "hide = [\"02:00.0\", \"02:00.1\"]\n";

#[test]
fn each_lack_is_named() {
    let tree = desktop();
    configure(&tree, HIDE_BOTH);
    assert_check(&tree, 0, &["ok      the boot plan: it uses xAPIC", "ok      NIC 05:00.0"]);
    processors(&tree, &format!("{FLAGS} x2apic"), &[0, 0, 1, 1]);
    assert_check(&tree, 0, &["ok      the boot plan: it uses x2APIC"]);
    tree.write("/sys/firmware/acpi/tables/IVRS", &records::tables(4, false)["IVRS"]);
    assert_check(&tree, 0, &["ok      the boot plan: it uses xAPIC"]);
    for (flag, name) in [("svm", "SVM"), ("npt", "nested paging"), ("rdrand", "RDRAND")] {
        processors(&tree, &FLAGS.replace(flag, "other"), &[0, 1]);
        assert_check(&tree, 3, &[&format!("FAILED  {name}: ")]);
    }

    processors(&tree, FLAGS, &[0, 0, 1, 1]);
    tree.remove(&format!("{}/driver", folder("05:00.0")));
    drive(&tree, "05:00.0", "sky2");
    assert_check(&tree, 3, &["FAILED  NIC 05:00.0"]);
    processors(&tree, FLAGS, &[0, 0]);
    tree.write("/sys/firmware/acpi/tables/APIC", &records::tables(2, true)["APIC"]);
    assert_check(&tree, 3, &["FAILED  the boot plan: there is no second core"]);
    tree.remove("/sys/firmware/acpi/tables/IVRS");
    let variable = "/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c";
    tree.write(variable, [6, 0, 0, 0, 1]);
    assert_check(&tree, 3, &["FAILED  IOMMU", "FAILED  Secure"]);
    tree.write("/sys/module/postern_client/file", "");
    assert_check(&tree, 1, &["Postern is running"]);
}

#[test]
fn secure_boot_passes_with_the_users_own_key() {
    let tree = desktop();
    configure(&tree, HIDE_BOTH);
    assert_check(&tree, 0, &["ok      Secure Boot is off", "The next boot is NOT protected"]);
    crate::secure_boot::enrol(&tree);
    assert_check(&tree, 0, &["ok      Secure Boot starts", "trusts only your key"]);
}

#[test]
fn the_advice_can_be_pasted_and_says_what_it_costs() {
    let tree = desktop();
    mount_root(&tree, "01:00.0", "nvme0n1");
    attach(&tree, "02:00.1", "block", "sda", ("size", "1"));
    let parts = [
        "line: hide=02:00.0 hide=02:00.1\n",
        "02:00.1  SATA controller 1022:43c8, with: disk\n",
        "and the screen stay",
    ];
    let text = assert_check(&tree, 3, &parts);
    let table = text.split("\n\n").find_map(|it| it.strip_prefix("[hypervisor]\n")).unwrap();
    configure(&tree, table);
    assert_check(&tree, 0, &["hidden  hide=02:00.0  USB controller"]);

    attach(&tree, "02:00.0", "input", "input3", ("capabilities/ev", "120013"));
    assert_check(&tree, 0, &["warning the keyboard is behind 02:00.0"]);
    configure(&tree, "");
    assert_check(&tree, 3, &["First move the keyboard", "give `nic=07:00.3` its controller"]);
    configure(&tree, "peer_dma = 'accept'");
    assert_check(
        &tree,
        0,
        &["warning peer_dma=accept: the compute VM's 02:00.0 02:00.1 and the NIC"],
    );
    configure(&tree, "nic = '01:00.0'");
    assert_check(&tree, 3, &["`nic=01:00.0`: there is no NIC"]);
    configure(&tree, "hide = ['09:00.0']");
    assert_check(&tree, 3, &["`hide=09:00.0`: there is no such"]);
}

#[test]
fn an_isolated_nic_or_a_usb_adapter_is_preferred_to_hiding() {
    let tree = desktop();
    attach(&tree, "02:00.1", "block", "sda", ("size", "1"));
    attach(&tree, "07:00.3", "net", "enx0", ("address", "02:00:00:00:00:01"));
    assert_check(&tree, 3, &["[hypervisor]\nnic = \"07:00.3\"\n\n"]);
    function(&tree, "00:03.1 1022:1483 060400 1 8 8 acs");
    function(&tree, "08:00.0 8086:1533 020000 0 0 0 flr 10:m32:f7000000:131072");
    assert_check(&tree, 3, &["[hypervisor]\nnic = \"08:00.0\"\n\n", "loses nothing else"]);
    configure(&tree, "nic = '08:00.0'");
    assert!(!assert_check(&tree, 0, &[]).contains("warning"));
    tree.write(&format!("{}/config", folder("00:03.1")), {
        let mut registers = tree.read(&format!("{}/config", folder("00:03.1")));
        registers[0x100] = 0;
        registers
    });
    assert_check(&tree, 0, &["warning the NIC's root port 00:03.1 has no ACS"]);
}

#[test]
fn without_root_nothing_is_claimed_about_acs() {
    let tree = desktop();
    tree.write(&format!("{}/config", folder("01:00.0")), [0; 64]);
    assert_check(&tree, 0, &["unknown the NIC may have neighbours; only root"]);
    let mut save = check(&tree);
    save.arg("--save").arg(tree.at("/record"));
    assert_output(save, 1, &["use sudo"]);
}

#[test]
fn install_refuses_a_plan_that_would_not_boot_or_hides_the_root_disk() {
    use crate::install::{postern, state, system};
    let tree = desktop_in(system());
    mount_root(&tree, "02:00.1", "sda");
    let before = state(&tree);
    assert_output(
        postern(&tree, "install"),
        1,
        &["is not isolated", "with: disk, root disk", "Move the disk"],
    );
    configure(&tree, HIDE_BOTH);
    assert_output(postern(&tree, "install"), 1, &["the root disk is behind 02:00.1"]);
    // Under Postern too, where the rest cannot be judged.
    tree.write("/sys/module/postern_client/file", "");
    assert_output(
        postern(&tree, "install"),
        1,
        &["was not checked", "the root disk is behind 02:00.1"],
    );
    assert_eq!(state(&tree), before);
    assert_output(postern(&tree, "install --force"), 0, &["this check failed: the root disk"]);

    std::fs::remove_dir_all(tree.at("/sys/module")).unwrap();
    configure(&tree, "peer_dma = 'accept'");
    assert_output(postern(&tree, "install"), 0, &["warning: peer_dma=accept"]);
}

#[test]
fn newer_microcode_is_noticed() {
    let tree = desktop();
    configure(&tree, HIDE_BOTH);
    assert_check(&tree, 0, &["unknown microcode"]);
    let current = "6,900,1,-;microcode: Current revision: 0x08701034\n";
    tree.write("/dev/kmsg", current);
    assert_check(&tree, 0, &["ok      the running microcode is the firmware's"]);
    tree.write(
        "/dev/kmsg",
        format!("{current}6,901,1,-;microcode: Updated early from: 0x08701013\n"),
    );
    assert_check(&tree, 0, &["warning the running microcode is newer", "0x08701013"]);
}

#[test]
fn a_saved_record_is_the_machine_without_its_addresses_and_serial_numbers() {
    let tree = desktop();
    attach(&tree, "05:00.0", "net", "eth0", ("address", "02:5e:c2:e7:11:42\n"));
    tree.write("/sys/class/dmi/id/board_serial", "K4M0S1234567\n");
    tree.write("/sys/firmware/acpi/tables/MSDM", "a licence key");
    let dsdt = [&b"DSDT <"[..], &MAC, b"|025EC2E71142|K4M0S1234567>"].concat();
    tree.write("/sys/firmware/acpi/tables/DSDT", dsdt);
    let save = || {
        let mut save = check(&tree);
        save.arg("--save").arg(tree.at("/fleet/mine"));
        save
    };
    assert_output(save(), 3, &["is not isolated"]);
    assert_eq!(tree.at("/fleet/mine").read_dir().unwrap().count(), 7);
    assert_eq!(tree.read("/fleet/mine/DSDT"), b"DSDT <000000|000000000000|000000000000>");
    let record = Record::read(&tree.at("/fleet/mine")).unwrap();
    assert_eq!(record.devices, Some(records::devices(B450)));
    assert!(
        String::from_utf8(tree.read("/fleet/mine/cpuid.txt")).unwrap().contains("Id=0x870f10\n")
    );
    assert_eq!(
        records::fleet(&tree)[0]["options"],
        serde_json::json!(["hide=02:00.0", "hide=02:00.1"])
    );
    assert_output(save(), 1, &["the folder is not empty"]);
}

#[test]
fn other_ways_out_come_with_their_option() {
    let tree = desktop();
    function(&tree, "00:0a.0 8086:2723 028000 0 0 0");
    function(&tree, "00:0b.0 8086:15eb 088000 0 0 0");
    drive(&tree, "00:0b.0", "thunderbolt");
    attach(&tree, "07:00.3", "bluetooth", "hci0", ("file", ""));
    configure(&tree, "hide = ['00:0b.0', '02:00.0', '02:00.1']");
    let lines = [
        "hidden  hide=00:0a.0  Wi-Fi",
        "OPEN    hide=07:00.3  USB controller 1022:149c, with: Bluetooth\n",
        "hidden  hide=00:0b.0  Thunderbolt",
    ];
    assert_check(&tree, 0, &lines);
}
