//! What GRUB and the firmware might hand over. The loader's tests use it too.

use multiboot2::BootInformation;
use postern_platform::acpi::{Acpi, Root};
use postern_platform::memory::MIB;
use zerocopy::IntoBytes;

pub fn put(bytes: &mut [u8], offset: usize, field: &[u8]) {
    bytes[offset..][..field.len()].copy_from_slice(field);
}

/// Calls `parse` on many damaged copies of `bytes`. None may panic.
pub fn damage(bytes: &[u8], mut parse: impl FnMut(Vec<u8>)) {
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

pub fn boot_information(modules: &[&str]) -> BootInformation<'static> {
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

pub fn table(signature: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [signature, &(body.len() as u32 + 36).to_le_bytes(), &[0; 28][..], body].concat()
}

/// Physical memory with the root pointer at 0, and a table at each multiple of 0x100.
pub fn acpi_memory() -> Vec<u8> {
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

pub fn acpi<'a>(rsdp: &[u8], memory: &'a [u8]) -> Option<Acpi<'a>> {
    let xsdt = rsdp.get(24..32).map_or(0, |it| u64::from_le_bytes(it.try_into().unwrap()));
    let rsdt = u32::from_le_bytes(rsdp[16..20].try_into().unwrap()).into();
    Acpi::parse(Root { xsdt, rsdt }, |address, length| {
        memory.get(address as usize..)?.get(..length)
    })
    .ok()
}
