//! Records of made-up machines, and `scripts/fleet`'s verdict on them.

use crate::tree::{Tree, run};
use postern::check::record::{Cpu, Device, Record};
use postern_config::Config;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::process::Command;

/// A chipset whose switch has no ACS, with USB, SATA, an empty slot and the NIC.
pub const B450: &str = "\
00:00.0 1022:1480 060000 0 0 0
00:00.2 1022:1481 080600 0 0 0
00:01.1 1022:1483 060400 1 1 1 acs
00:01.3 1022:1483 060400 1 2 5 acs
00:08.1 1022:1484 060400 1 7 7 acs
01:00.0 144d:a808 010802 0 0 0 flr 10:m64:f6900000:16384
02:00.0 1022:43d5 0c0330 0 0 0 - 10:m64:f66a0000:32768
02:00.1 1022:43c8 010601 0 0 0 - 24:m32:f6680000:131072
02:00.2 1022:43c6 060400 1 3 5
03:00.0 1022:43c7 060400 1 4 4
03:01.0 1022:43c7 060400 1 5 5
05:00.0 10ec:8168 020000 0 0 0 - 10:io:f000:256 18:m64:f6504000:4096
07:00.3 1022:149c 0c0330 0 0 0 acs,flr 10:m64:f6200000:1048576
07:00.4 1022:1487 040300 0 0 0 acs,flr 10:m32:f6400000:32768";

/// With SVM turned off by the firmware, and no x2APIC.
const CPU: &str = "CPU: A test processor
  Origin=\"AuthenticAMD\"  Id=0x800f11  Family=0x17  Model=0x1  Stepping=1
  Features=0x178bfbff<FPU>
  Features2=0x44000000<XSAVE,RDRAND>
  AMD Features=0x4100000<NX,Page1GB>
  AMD Features2=0x0
  SVM: (disabled in BIOS) NP,NRIP
";

pub fn with_tabs(text: &str) -> String {
    text.lines().map(|line| line.replacen(' ', "\t", 7) + "\n").collect::<Vec<_>>().concat()
}

pub fn devices(text: &str) -> Vec<Device> {
    with_tabs(text).lines().map(|line| Device::parse(line).unwrap()).collect()
}

/// ACPI's tables, for a machine with one I/O APIC, whose ID is 9.
pub fn tables(threads: u8, has_x2apic: bool) -> BTreeMap<&'static str, Vec<u8>> {
    let table =
        |name: &'static str, body: &[u8]| (name, [name.as_bytes(), &[0; 32], body].concat());
    let processors = (0..threads).flat_map(|id| [0, 8, id, id, 1, 0, 0, 0]);
    let madt = [vec![0; 8], processors.collect(), vec![1, 12, 9, 0, 0, 0, 0xc0, 0xfe, 0, 0, 0, 0]];
    let mut fadt = [0; 80];
    (fadt[28], fadt[40]) = (0x84, 0x88);
    let mut unit = [0; 40];
    (unit[0], unit[2], unit[4], unit[24]) = (0x11, 52, 2, if has_x2apic { 4 } else { 0 });
    let entries = [1, 0, 0, 0, 0x48, 0, 0, 0, 9, 0xa0, 0, 1];
    BTreeMap::from([
        table("APIC", &madt.concat()),
        table("FACP", &fadt),
        table("IVRS", &[&[0; 12][..], &unit, &entries].concat()),
        table("MCFG", &[0, 0xe000_0000u64, 0xff << 24].map(u64::to_le_bytes).concat()),
    ])
}

/// The verdicts on the records in /fleet.
pub fn fleet(tree: &Tree) -> Vec<Value> {
    let lines = run(Command::new(env!("CARGO_BIN_EXE_postern"))
        .args(["check", "--fleet"])
        .arg(tree.at("/fleet")));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn each_machine_boots_with_no_neighbour_or_is_told_what_to_do() {
    let tree = Tree::new();
    let add = |name: &str, cpu: &str, pci: &str| {
        tree.write(&format!("/fleet/{name}/cpuid.txt"), cpu);
        tree.write(&format!("/fleet/{name}/pci.tsv"), pci);
    };
    let second = "\n00:03.1 1022:1483 060400 1 8 8 acs\n08:00.0 8086:1533 020000 0 0 0 flr 10:m32:f7000000:4096";
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', " \r\n"));
    add("a", CPU, &with_tabs(B450));
    add("b", &windows(CPU), &windows(&with_tabs(B450)));
    add("c", CPU, &with_tabs(&format!("{B450}{second}")));
    add("d", CPU, &with_tabs(&B450.replace("020000", "028000")));
    add("e", &CPU.replace("NP,", ""), &with_tabs(B450));
    add("f", CPU, &with_tabs(&B450.replace("43c6", "43g6")));
    for (name, mut bytes) in tables(4, false) {
        tree.write(&format!("/fleet/g/{name}"), &bytes);
        if name != "IVRS" {
            tree.write(&format!("/fleet/h/{name}"), &bytes);
        } else {
            bytes[96] = 33;
        }
        tree.write(&format!("/fleet/i/{name}"), &bytes);
    }
    tree.write("/fleet/SOURCES.tsv", "not a record");

    let verdicts = fleet(&tree);
    // The empty slot's bridge goes too, as it could write to the NIC.
    let compute =
        "00:00.0 00:01.1 00:01.3 00:08.1 01:00.0 02:00.2 03:01.0 07:00.3 07:00.4".split(' ');
    let (options, compute) = (["hide=02:00.0", "hide=02:00.1"], Vec::from_iter(compute));
    for (verdict, machine) in verdicts.iter().zip(["a", "b"]) {
        let expected = json!({ "machine": machine, "boots": true, "options": options, "compute": compute, "reason": "" });
        assert_eq!(*verdict, expected);
    }
    assert_eq!(verdicts[2]["options"], json!(["nic=08:00.0"]));
    assert_eq!(
        verdicts[6],
        json!({ "machine": "g", "boots": true, "options": [], "compute": [], "reason": "" })
    );
    for (index, remedy) in [
        (3, "USB Ethernet adapter and name its controller with `nic=`, such as `nic=07:00.3`"),
        (4, "no nested paging: use"),
        (5, "pci.tsv, line 9: \"43g6\" is not a device"),
        (7, "set IOMMU (AMD-Vi) to enabled"),
        (8, "I/O APIC 9, by ACPI's table of IOMMUs (IVRS): update the firmware"),
    ] {
        let verdict = &verdicts[index];
        assert!(
            verdict["boots"] == false && verdict["reason"].as_str().unwrap().contains(remedy),
            "{verdict}"
        );
    }
    assert_eq!(verdicts.len(), 9);
}

#[test]
fn damaged_records_cause_no_panic_and_what_is_read_is_written_back() {
    let mut random = fastrand::Rng::with_seed(10);
    let mut damage = |text: &str| {
        let mut bytes = text.as_bytes().to_vec();
        for _ in 0..random.u8(..3) {
            let at = random.usize(..bytes.len());
            bytes[at] = *random.choice(b"0128f:\t .").unwrap();
        }
        String::from_utf8(bytes).unwrap()
    };
    let mut planned = 0;
    for _ in 0..2000 {
        let lines = damage(&with_tabs(B450));
        let devices: Vec<_> = lines.lines().filter_map(|line| Device::parse(line).ok()).collect();
        devices.iter().for_each(|it| assert_eq!(Device::parse(&it.to_string()).unwrap(), *it));
        let cpu = Cpu::parse(&damage(&CPU.replace("2=0x0", "2=0x4"))).ok();
        cpu.iter().for_each(|it| assert_eq!(Cpu::parse(&it.to_string()).unwrap(), *it));
        let record = Record { cpu, devices: Some(devices), tables: None };
        let config = Config::parse("hide=02:00.0 hide=02:00.1").unwrap();
        planned += usize::from(record.plan(&config).is_ok());
    }
    assert!(planned > 500, "{planned}");
}
