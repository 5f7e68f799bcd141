//! The parsers of what GRUB and the firmware hand over, with tables that QEMU does not produce.

#[path = "../../src/boot/multiboot.rs"]
mod multiboot;

use multiboot2::BootInformation;
use postern_platform::Result;
use postern_platform::acpi::{Acpi, Power, Root, SleepControl};
use postern_platform::ivrs::Ivrs;
use postern_platform::linux::{EfiTables, Firmware, Image, Initrd, Request};
use postern_platform::memory::{MIB, RangeSet};
use postern_platform::multiboot::BootInfo;
use zerocopy::IntoBytes;

fn put(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..][..field.len()].copy_from_slice(field);
}

/// Calls `parse` on many damaged copies of `bytes`. None may panic.
fn damage(bytes: &[u8], mut parse: impl FnMut(Vec<u8>)) {
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..3000 {
        let mut copy = bytes.to_vec();
        for _ in 0..random.u8(1..6) {
            copy[random.usize(..bytes.len())] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        if random.u8(..8) == 0 {
            copy.truncate(random.usize(..bytes.len()));
        }
        parse(copy);
    }
}

fn boot_information(modules: &[&str]) -> BootInformation<'static> {
    let mut tags = vec![(1u32, b" log=debug \0".to_vec())];
    for (name, page) in modules.iter().zip(1u32..) {
        let range = [page << 12, (page << 12) + 5].map(u32::to_le_bytes).concat();
        tags.push((3, [&range, name.as_bytes(), b"\0"].concat()));
    }
    tags.push((6, [24, MIB, 7 * MIB, 1].map(u64::to_le_bytes).concat()));
    let screen = [0, 0x80, 4096, 1000, 700, 0x0120].map(u32::to_le_bytes).concat();
    tags.push((8, [&screen[..], &[16, 8, 8, 8, 0, 8]].concat()));
    let descriptors = [[7, MIB, 0, 512, 15, 0], [4, 3 * MIB, 0, 256, 15, 0]].concat();
    let map = [(1 << 32) | 48].into_iter().chain(descriptors).flat_map(u64::to_le_bytes);
    tags.extend([(12, 0x1_0000_7000u64.to_le_bytes().into()), (17, map.collect())]);
    tags.extend([(15, vec![2; 36]), (14, vec![1; 20]), (0, vec![])]);
    let mut bytes = vec![0; 8];
    for (kind, body) in tags {
        bytes.extend([kind, body.len() as u32 + 8].map(u32::to_le_bytes).concat());
        bytes.extend(body);
        bytes.resize(bytes.len().next_multiple_of(8), 0);
    }
    let size = bytes.len() as u32;
    put(&mut bytes, 0, &size.to_le_bytes());
    let aligned = vec![0u64; bytes.len() / 8].leak();
    aligned.as_mut_bytes().copy_from_slice(&bytes);
    // SAFETY: the memory is aligned, as long as it says, and never freed.
    unsafe { BootInformation::load(aligned.as_ptr().cast()) }.unwrap()
}

fn read(modules: &[&str]) -> Result<BootInfo> {
    multiboot::read(&boot_information(modules))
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
fn the_efi_map_loses_what_is_private_and_boot_services_are_known() {
    let efi = read(&[]).unwrap().efi.unwrap();
    assert!(efi.boot_services().iter().eq(std::iter::once(3 * MIB..4 * MIB)));
    let holes = RangeSet::from_iter([MIB + 4096..2 * MIB, 3 * MIB..9 * MIB]);
    let ranges = efi.map_without(&holes).into_iter().map(|entry| entry.range());
    assert!(ranges.eq([MIB..MIB + 4096, 2 * MIB..3 * MIB]));
}

#[test]
fn linux_is_told_of_a_screen_and_efi_tables_above_4_gib() {
    // The screen is found even if the boot cannot go on.
    let screen = multiboot::screen(&boot_information(&["kernal"]));
    let system_table = read(&[]).unwrap().efi.unwrap().system_table;
    let efi = Some(EfiTables { system_table, memory_map: 0x5000..0x5050 });
    let request = Request {
        kernel: kernel().leak(),
        initrd: Initrd::Copied(&[7]),
        command_line: "",
        memory_map: &[],
        firmware: Firmware::Acpi { rsdp: 0, screen, efi },
    };
    let image = Image::plan(&request, std::iter::once(MIB..64 * MIB).collect()).unwrap();
    let (_, page) = image.contents.iter().find(|(at, _)| *at == image.zero_page).unwrap();
    assert_eq!(page[0x12..0x18], [1000, 700, 32].map(u16::to_le_bytes).concat());
    assert_eq!(page[0x26..0x2c], [8, 16, 8, 8, 8, 0]);
    assert_eq!((page[0x0f], page[0x36], page[0x3a]), (0x70, 3, 0x80));
    let efi_info = [0x3436_4c45, 0x7000, 40, 1, 0x5000, 0x50, 1, 0];
    assert_eq!(page[0x1c0..0x1e0], efi_info.map(u32::to_le_bytes).concat());
}

fn table(signature: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [signature, &(body.len() as u32 + 36).to_le_bytes(), &[0; 28][..], body].concat()
}

/// Physical memory with the root pointer at 0, and a table at each multiple of 0x100.
fn acpi_memory() -> Vec<u8> {
    let mut fadt = table(b"FACP", &[0; 96]);
    // The reset register is the SMI port, as on most machines.
    put(&mut fadt, 116, &[1, 8, 0, 0, 0xb0, 0, 0, 0, 0, 0, 0, 0, 0xfb]);
    for (offset, value) in
        [(40, 0x600u32), (48, 0xb0), (52, 0xa0), (64, 0x804), (68, 0x904), (76, 0x808)]
    {
        put(&mut fadt, offset, &value.to_le_bytes());
    }
    let madt = [
        &[0; 8][..],
        &[0, 8, 0, 0, 1, 0, 0, 0],
        &[0, 8, 1, 2, 1, 0, 0, 0],
        &[0, 8, 2, 0, 0, 0, 0, 0],
        &[9, 16, 0, 0, 0, 1, 0, 0, 1, 0, 0, 0, 3, 0, 0, 0],
        &[1, 12, 33, 0, 0, 0, 0xc0, 0xfe, 0, 0, 0, 0],
    ];
    let mcfg = [0, 0xe000_0000u64, 0x7f << 24].map(u64::to_le_bytes).concat();
    let tables = [
        table(b"RSDT", &[0x200u32, 0x300, 0x400, 0x500].map(u32::to_le_bytes).concat()),
        fadt,
        table(b"APIC", &madt.concat()),
        table(b"MCFG", &mcfg),
        table(b"IVRS", &[]),
        table(b"DSDT", b"\x08_S3_\x12\x05\x02\x0a\x03\x00\x08_S5_\x12\x45\x00\x04\x0a\x05\x01"),
    ];
    let mut memory = vec![0; 0xa00];
    put(&mut memory, 16, &0x100u32.to_le_bytes());
    tables.iter().zip(1..).for_each(|(table, slot)| put(&mut memory, slot * 0x100, table));
    memory
}

fn acpi<'a>(rsdp: &[u8], memory: &'a [u8]) -> Option<Acpi<'a>> {
    let xsdt = rsdp.get(24..32).map_or(0, |it| u64::from_le_bytes(it.try_into().unwrap()));
    let rsdt = u32::from_le_bytes(rsdp[16..20].try_into().unwrap()).into();
    Acpi::parse(Root { xsdt, rsdt }, |address, length| {
        memory.get(address as usize..)?.get(..length)
    })
    .ok()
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
    let names = acpi.sleep_states().into_iter().map(|at| &memory[at as usize..][..4]);
    assert!(names.eq([b"_S3_"]));
}

#[test]
fn the_compute_vm_gets_one_core_no_iommu_and_the_standard_reset_register() {
    let mut memory = acpi_memory();
    let real = acpi(&memory[..20], &memory).unwrap();
    assert!(real.find(b"IVRS").is_some() && real.find(b"MCFG").is_some());
    let real_power = real.power().unwrap();
    let built = real.for_compute(0x700, 2).unwrap();
    put(&mut memory, 0x700, &built);

    let seen = acpi(&built[..36], &memory).unwrap();
    assert_eq!((seen.processors().unwrap(), seen.io_apics().unwrap()), (vec![2], vec![33]));
    assert!(seen.find(b"IVRS").is_none() && seen.find(b"MCFG").is_none());
    assert_eq!(real_power.reset_port, Some(0xb0));
    assert_eq!(seen.power().unwrap(), Power { reset_port: Some(0xcf9), ..real_power });
    let fadt = seen.find(b"FACP").unwrap();
    assert_eq!((fadt[113] & 4, fadt[128]), (4, 0x0e));
    let madt = seen.find(b"APIC").unwrap();
    for part in
        [&built[..20], &built[..36], &built[64..built.len() - madt.len() - fadt.len()], fadt, madt]
    {
        assert_eq!(part.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)), 0);
    }
}

#[test]
fn damaged_acpi_causes_no_panic() {
    let mut parsed = 0;
    damage(&acpi_memory(), |memory| {
        if let Some(acpi) = memory.get(..20).and_then(|rsdp| acpi(rsdp, &memory)) {
            let _ = (acpi.processors(), acpi.io_apics(), acpi.power(), acpi.for_compute(0, 0));
            let _ = acpi.ecam().map(|ecam| ecam.range());
            let _ = (acpi.sleep_states(), acpi.hpets().count());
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

fn kernel() -> Vec<u8> {
    let mut kernel = vec![0; 0x500];
    put(&mut kernel, 0x1f1, &[1]);
    put(&mut kernel, 0x201, b"\x6aHdrS\x0f\x02");
    put(&mut kernel, 0x230, &[0x20_0000u32, 0x1_0001, 2047].map(u32::to_le_bytes).concat());
    put(&mut kernel, 0x258, &[16 * MIB, 20 * MIB].map(u64::to_le_bytes).concat());
    kernel
}

#[test]
fn whatever_a_kernel_says_it_is_placed_in_free_ram() {
    let kernel = kernel();
    let free = RangeSet::from_iter([MIB..17 * MIB, 19 * MIB..64 * MIB]);
    let plan = |kernel: Vec<u8>, command_line: &str| {
        let (kernel, initrd) = (kernel.leak(), Initrd::Copied(&[7; 5000]));
        let firmware = Firmware::Jailhouse { apic_id: 1, tsc_khz: 1, apic_khz: 1 };
        Image::plan(
            &Request { kernel, initrd, command_line, memory_map: &[], firmware },
            free.clone(),
        )
    };

    assert_eq!(plan(kernel.clone(), "quiet").unwrap().contents[0].0, 20 * MIB);
    assert!(plan(kernel.clone(), &"x".repeat(2048)).err().unwrap().0.contains("limit is 2047"));
    assert!(plan(vec![0; 0x500], "").err().unwrap().0.contains("bzImage"));
    damage(&kernel, |kernel| {
        let mut left = free.clone();
        for (address, bytes) in plan(kernel, "").map_or(Vec::new(), |image| image.contents) {
            let range = address..address + bytes.len() as u64;
            assert!(left.contains(&range));
            left.remove(range);
        }
    });
}
