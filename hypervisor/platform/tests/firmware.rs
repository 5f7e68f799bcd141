//! The parsers of what GRUB and the firmware hand over, with tables that QEMU does not produce.

mod tables;

use postern_platform::Result;
use postern_platform::acpi::{Root, SleepControl};
use postern_platform::ivrs::Ivrs;
use postern_platform::memory::MIB;
use postern_platform::multiboot::{self, BootInfo};
use tables::{acpi, acpi_memory, boot_information, damage, put};

fn read(modules: &[&str]) -> Result<BootInfo> {
    BootInfo::read(&boot_information(modules))
}

#[test]
fn boot_information_is_read_and_bad_modules_are_named() {
    let info = read(&["kernel", " comm-initrd  a=1 b "]).unwrap();
    let acpi = Root { xsdt: 0x0202_0202_0202_0202, rsdt: 0x0101_0101 };
    assert_eq!((info.command_line.as_str(), info.acpi), ("log=debug", acpi));
    assert_eq!(info.memory_map[0].range, MIB..8 * MIB);
    assert_eq!(info.required("comm-initrd").unwrap().arguments, "a=1 b");
    assert!(info.required("compute-initrd").unwrap_err().0.contains("`compute-initrd` is missing"));

    let error = |modules| read(modules).unwrap_err().0;
    assert!(error(&["kernal"]).contains("unknown module `kernal`"));
    assert!(error(&["bundle", "bundle"]).contains("`bundle` is given twice"));
}

#[test]
fn the_screen_and_boot_services_are_known() {
    assert!(read(&[]).unwrap().boot_services.iter().eq(std::iter::once(3 * MIB..4 * MIB)));
    // The screen is found even if the boot cannot go on.
    assert_eq!(multiboot::screen(&boot_information(&["kernal"])).unwrap().address, 0x80 << 32);
}

#[test]
fn the_compute_vm_is_not_handed_the_lines_of_grubs_entry() {
    let has = |bytes: &[u8], text: &[u8]| bytes.windows(text.len()).any(|it| it == text);
    let info = read(&["comm-initrd postern.ip=192.0.2.7/24"]).unwrap();
    assert!(has(&info.firmware_tags, &[2; 36]), "ACPI's root pointer is missing");
    for text in [&info.command_line, &info.modules[0].name, &info.modules[0].arguments] {
        assert!(!has(&info.firmware_tags, text.as_bytes()), "{text}");
    }
}

#[test]
fn acpi_gives_cores_ecam_and_the_power_off_code() {
    let memory = acpi_memory();
    let acpi = acpi(&memory[..20], &memory).unwrap();
    assert_eq!(acpi.processors().unwrap(), [0, 2, 256]);
    assert_eq!(acpi.io_apics().unwrap(), [33]);
    assert_eq!(acpi.ecam().unwrap().range(), 0xe000_0000..0xe800_0000);
    let control = |port, code| SleepControl { port, power_off: Some(code) };
    assert_eq!(acpi.power().unwrap().controls, [control(0x804, 5), control(0x904, 1)]);
    assert_eq!(acpi.power().unwrap().smi, Some((0xb0, 0xa0)));
}

#[test]
fn damaged_acpi_causes_no_panic() {
    let mut parsed = 0;
    damage(&acpi_memory(), |memory| {
        if let Some(acpi) = memory.get(..20).and_then(|rsdp| acpi(rsdp, &memory)) {
            let _ = (acpi.processors(), acpi.io_apics(), acpi.power());
            let _ = acpi.ecam().map(|ecam| ecam.range());
            let _ = acpi.hpets().count();
            parsed += 1;
        }
    });
    assert!(parsed > 1000);
}

fn block(kind: u8, header: usize, id: u16, address: u64, entries: &[&[u8]]) -> Vec<u8> {
    let mut block = [vec![0; header], entries.concat()].concat();
    let length = block.len() as u16;
    put(&mut block, 0, &[u16::from(kind), length, id].map(u16::to_le_bytes).concat());
    put(&mut block, 8, &address.to_le_bytes());
    block
}

#[test]
fn ivrs_gives_every_iommu_alias_and_unity_range() {
    let acpi_device = [&[0xf0, 0xa5, 0, 0x40][..], &[0; 17], &[3], b"ID0"].concat();
    let first: [&[u8]; 5] = [
        &[3, 0x08, 0x00, 0],
        &[4, 0xff, 0x3f, 0],
        &[0x43, 0x00, 0x05, 0, 0, 0xa4, 0x00, 0],
        &[4, 0xff, 0x05, 0],
        &[0x48, 0, 0, 0xd7, 33, 0xa0, 0x00, 1],
    ];
    let mut unity = block(0x21, 32, 0x0300, 0, &[]);
    put(&mut unity, 16, &[0x9000u64, 0x2000].map(u64::to_le_bytes).concat());
    let table = [
        vec![0; 48],
        block(0x10, 24, 0x0002, 0xfd00_0000, &first),
        block(0x40, 40, 0x0002, 0xfd00_0000, &[&acpi_device]),
        block(0x11, 40, 0x4002, 0xfc00_0000, &[&[2, 0x00, 0x41, 0]]),
        unity,
    ]
    .concat();

    let ivrs = Ivrs::parse(&table).unwrap();
    assert!(ivrs.units.iter().map(|unit| unit.id).eq([0x0002, 0x4002]));
    let ids =
        |function| Vec::from_iter(std::collections::BTreeSet::from_iter(ivrs.ids_of(function)));
    assert_eq!(ids(0x0508), [0x00a4, 0x0508]);
    assert_eq!([ids(0x0600), ids(0x4100), ids(0x4101)], [vec![0x0600], vec![0x4100], vec![]]);
    let specials = ivrs.specials.iter().map(|special| (special.id, special.io_apic));
    assert!(specials.eq([(0xa0, Some(33)), (0xa5, None)]));
    assert_eq!((&ivrs.unity[0].ids, &ivrs.unity[0].range), (&(0x300..=0x300), &(0x9000..0xb000)));
    damage(&table, |table| drop(Ivrs::parse(&table)));
}
