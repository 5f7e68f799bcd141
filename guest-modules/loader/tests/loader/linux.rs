//! Where the kernel goes, and what it is told.

use crate::tables::{boot_information, damage, put};
use multiboot2::BootInformation;
use postern_loader::compute;
use postern_loader::efi::Efi;
use postern_loader::linux::{EfiTables, Firmware, Image, Inputs, Request};
use postern_loader::memory::{RESERVED, retype};
use postern_platform::Role;
use postern_platform::loader::{self, AREA};
use postern_platform::memory::{MIB, RangeSet, Region};
use postern_platform::multiboot::{self, BootInfo};

fn kernel() -> Vec<u8> {
    let mut kernel = vec![0; 0x500];
    put(&mut kernel, 0x1f1, &[1]);
    put(&mut kernel, 0x201, b"\x6aHdrS\x0f\x02");
    put(&mut kernel, 0x230, &[0x20_0000u32, 0x1_0001, 2047].map(u32::to_le_bytes).concat());
    put(&mut kernel, 0x258, &[16 * MIB, 20 * MIB].map(u64::to_le_bytes).concat());
    kernel
}

#[test]
fn retyping_splits_a_region() {
    let region = |range, kind| Region { range, kind };
    let hole = std::iter::once(2..3).collect();
    let map = retype(&[region(0..9, Region::RAM)], &hole, RESERVED);
    assert_eq!(map, [region(0..2, 1), region(2..3, 2), region(3..9, 1)]);
}

#[test]
fn the_loader_learns_what_the_hypervisor_knows_of_the_firmware() {
    let known = BootInfo::read(&boot_information(&["kernel"])).unwrap();
    let words = compute::boot_information(&known.firmware_tags);
    // SAFETY: the words are aligned, and as long as the first one says.
    let tags = unsafe { BootInformation::load(words.as_ptr().cast()) }.unwrap();
    let learnt = BootInfo::read(&tags).unwrap();
    assert_eq!((learnt.memory_map, learnt.acpi), (known.memory_map, known.acpi));
    assert_eq!((learnt.screen, learnt.boot_services), (known.screen, known.boot_services));
    assert_eq!(Efi::read(&tags).unwrap().system_table, 0x1_0000_7000);
}

#[test]
fn the_efi_map_loses_what_is_private() {
    let efi = Efi::read(&boot_information(&[])).unwrap();
    let holes = RangeSet::from_iter([MIB + 4096..2 * MIB, 3 * MIB..9 * MIB]);
    let ranges = efi.map_without(&holes).into_iter().map(|entry| entry.range());
    assert!(ranges.eq([MIB..MIB + 4096, 2 * MIB..3 * MIB]));
}

#[test]
fn linux_is_told_of_a_screen_and_efi_tables_above_4_gib() {
    let tags = boot_information(&[]);
    let screen = multiboot::screen(&tags).zip(compute::colours(&tags));
    let system_table = Efi::read(&tags).unwrap().system_table;
    let efi = Some(EfiTables { system_table, memory_map: 0x5000..0x5050 });
    let free = std::iter::once(MIB..64 * MIB).collect();
    let request = Request {
        inputs: Inputs { kernel: &kernel(), initrd: 0x8000..0x8007, arguments: "b", free },
        first_arguments: "a ",
        memory_map: &[],
        firmware: Firmware::Acpi { rsdp: 0, screen, efi },
    };
    let image = Image::plan(&request).unwrap();
    let (_, page) = image.contents.iter().find(|(at, _)| *at == image.zero_page).unwrap();
    assert_eq!(page[0x12..0x18], [1000, 700, 32].map(u16::to_le_bytes).concat());
    assert_eq!(page[0x26..0x2c], [8, 16, 8, 8, 8, 0]);
    assert_eq!((page[0x0f], page[0x36], page[0x3a]), (0x70, 3, 0x80));
    let efi_info = [0x3436_4c45, 0x7000, 40, 1, 0x5000, 0x50, 1, 0];
    assert_eq!(page[0x1c0..0x1e0], efi_info.map(u32::to_le_bytes).concat());
    assert_eq!(page[0x218..0x220], [0x8000, 7].map(u32::to_le_bytes).concat());
    assert_eq!(page[0x1000..0x1004], *b"a b\0");
}

#[test]
fn whatever_a_kernel_says_it_is_placed_in_free_ram() {
    let kernel = kernel();
    let free = RangeSet::from_iter([MIB..17 * MIB, 19 * MIB..64 * MIB]);
    let plan = |kernel: &[u8], arguments: &str| {
        let inputs = Inputs { kernel, initrd: 0..0, arguments, free: free.clone() };
        let firmware = Firmware::Jailhouse { apic_id: 1, tsc_khz: 1, apic_khz: 1 };
        Image::plan(&Request { inputs, first_arguments: "", memory_map: &[], firmware })
    };

    assert_eq!(plan(&kernel, "quiet").unwrap().code_address, 20 * MIB);
    assert!(plan(&kernel, &"x".repeat(2048)).err().unwrap().0.contains("limit is 2047"));
    assert!(plan(&[0; 0x500], "").err().unwrap().0.contains("bzImage"));
    damage(&kernel, |kernel| {
        let Ok(image) = plan(&kernel, "") else { return };
        let mut left = free.clone();
        let others = image.contents.iter().map(|(address, bytes)| (*address, bytes.len()));
        for (address, length) in others.chain([(image.code_address, kernel[image.code].len())]) {
            let range = address..address + length as u64;
            assert!(left.contains(&range));
            left.remove(range);
        }
    });
}

#[test]
fn the_hypervisor_puts_the_loaders_things_in_free_ram_or_refuses() {
    let mut random = fastrand::Rng::with_seed(8);
    let free = RangeSet::from_iter([0..MIB + 8192, 2 * MIB..4 * MIB, 5 * MIB..6 * MIB]);
    for _ in 0..50 {
        let mut image = loader::Image::new(Role::Comm, free.clone(), &[1; 9000]).unwrap();
        let mut left = free.clone();
        left.remove(image.base..image.base + AREA);
        let error = loop {
            let length = random.usize(1..400_000);
            match image.place(vec![0; length]) {
                Ok([start, end]) => {
                    assert!(left.contains(&(start..end)) && end - start == length as u64);
                    left.remove(start..end);
                }
                Err(error) => break error.0,
            }
        };
        assert!(error.starts_with("the comm VM cannot start: its kernel and initrd do not fit"));
    }
}
