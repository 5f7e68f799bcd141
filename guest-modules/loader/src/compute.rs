//! The compute VM's Linux: all RAM that is not private, and the firmware's tables.

use alloc::{vec, vec::Vec};

use multiboot2::{BootInformation, FramebufferType};
use postern_platform::Result;
use postern_platform::acpi::Acpi;
use postern_platform::bytes::{get, records};
use postern_platform::memory::{LOW, PAGE, RangeSet};
use postern_platform::multiboot::BootInfo;
use zerocopy::IntoBytes;

use crate::acpi::{for_compute, sleep_states};
use crate::efi::Efi;
use crate::linux::{Colours, EfiTables, Firmware, Image, Inputs, Request};
use crate::memory::{ACPI, RESERVED, retype};

/// UEFI's run-time services need SMI commands on most machines, and those are refused.
const EFI_ARGUMENTS: &str = "efi=noruntime ";

/// Makes a whole boot information of some tags, by giving them a header, padding and an end tag.
pub fn boot_information(tags: &[u8]) -> Vec<u64> {
    const TAG_SIZE: usize = 4;
    const END_TAG: u64 = 8 << 32;
    let mut words = vec![0];
    for tag in records(tags, |tag| Some(get::<u32>(tag, TAG_SIZE)? as usize)).unwrap_or_default() {
        let start = words.len();
        words.resize(start + tag.len().div_ceil(size_of::<u64>()), 0);
        words[start..].as_mut_bytes()[..tag.len()].copy_from_slice(tag);
    }
    words.push(END_TAG);
    words[0] = words.as_bytes().len() as u64;
    words
}

/// `read` returns physical memory, given an address and a length.
pub fn plan<'a>(
    mut inputs: Inputs,
    tags: &BootInformation,
    private: &RangeSet,
    apic_id: u32,
    read: impl Fn(u64, usize) -> Option<&'a [u8]>,
) -> Result<Image> {
    let (info, efi) = (BootInfo::read(tags)?, Efi::read(tags));
    // A stray pointer in the firmware's tables must not stop the VM. Zero stands for no table.
    let mut readable = info.addresses().without(private);
    readable.remove(0..PAGE);
    let acpi = Acpi::parse(info.acpi, |address, length| {
        let range = address..address.checked_add(length as u64)?;
        readable.contains(&range).then(|| read(address, length))?
    })?;

    let efi_map = |holes: &RangeSet| efi.as_ref().map(|efi| efi.map_without(holes));
    let acpi_size = for_compute(&acpi, 0, apic_id)?.len().next_multiple_of(8) as u64;
    // The hole for the tables themselves adds an entry, for which a page is plenty.
    let efi_size = efi_map(private).map_or(0, |it| it.as_bytes().len() as u64 + PAGE);
    let size = (acpi_size + efi_size).next_multiple_of(PAGE);
    let tables = inputs.free.take_high(size, PAGE, LOW).ok_or("no room for its ACPI")?;
    let (rsdp, efi_start) = (tables.start, tables.start + acpi_size);
    let map = retype(&info.memory_map, private, RESERVED);
    let map = retype(&map, &RangeSet::from_iter([tables.clone()]), ACPI);
    let holes: RangeSet = private.iter().chain([tables]).collect();
    let efi_map = efi_map(&holes).unwrap_or_default().as_bytes().to_vec();
    let efi = efi.map(|efi| EfiTables {
        system_table: efi.system_table,
        memory_map: efi_start..efi_start + efi_map.len() as u64,
    });

    let first_arguments = if efi.is_some() { EFI_ARGUMENTS } else { "" };
    let screen = info.screen.map(|screen| (screen, colours(tags).unwrap_or_default()));
    let firmware = Firmware::Acpi { rsdp, screen, efi };
    let mut image = Image::plan(&Request { inputs, first_arguments, memory_map: &map, firmware })?;
    image.contents.extend([(rsdp, for_compute(&acpi, rsdp, apic_id)?), (efi_start, efi_map)]);
    // With two letters swapped a name offers nothing, and its table's checksum still holds.
    image.contents.extend(sleep_states(&acpi).into_iter().map(|name| (name, b"S_".into())));
    Ok(image)
}

/// `None` unless the screen has pixels.
pub fn colours(tags: &BootInformation) -> Option<Colours> {
    match tags.framebuffer_tag()?.ok()?.buffer_type().ok()? {
        FramebufferType::RGB { red, green, blue } => {
            Some([red, green, blue].map(|field| [field.size, field.position]))
        }
        _ => None,
    }
}
