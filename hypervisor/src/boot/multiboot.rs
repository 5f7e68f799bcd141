//! Copies what the boot needs out of GRUB's information, whose memory is then free. Trusts GRUB.

use multiboot2::{BootInformation, FramebufferType, MemoryArea, ModuleTag};
use postern_platform::Result;
use postern_platform::acpi::Root;
use postern_platform::efi::{Descriptor, Efi};
use postern_platform::memory::{ALL, Region};
use postern_platform::multiboot::{BootInfo, Module};
use postern_platform::screen::Screen;

const NOT_TEXT: &str = "a line of GRUB's entry is not UTF-8";

pub fn read(tags: &BootInformation) -> Result<BootInfo> {
    let command_line = tags.command_line_tag().map_or(Ok(""), |tag| tag.cmdline());
    let areas = tags.memory_map_tag().ok_or("GRUB has passed no memory map")?.memory_areas();
    let info = BootInfo {
        command_line: command_line.or(Err(NOT_TEXT))?.trim().into(),
        modules: tags.module_tags().map(module).collect::<Result<_>>()?,
        memory_map: areas.iter().map(region).collect(),
        acpi: Root {
            xsdt: tags.rsdp_v2_tag().map_or(0, |tag| tag.xsdt_address() as u64),
            rsdt: tags.rsdp_v1_tag().map_or(0, |tag| tag.rsdt_address() as u64),
        },
        screen: screen(tags),
        efi: efi(tags),
    };
    info.check_modules().map(|()| info)
}

/// The screen alone, so that it can show what is wrong with the rest. One with a palette counts
/// as none.
pub fn screen(tags: &BootInformation) -> Option<Screen> {
    let tag = tags.framebuffer_tag()?.ok()?;
    let colours = match tag.buffer_type().ok()? {
        FramebufferType::RGB { red, green, blue } => {
            Some([red, green, blue].map(|field| [field.position, field.size]))
        }
        FramebufferType::Text => None,
        FramebufferType::Indexed { .. } => return None,
    };
    let (width, height, depth) = (tag.width(), tag.height(), tag.bpp());
    Some(Screen { address: tag.address(), pitch: tag.pitch(), width, height, depth, colours })
}

fn module(tag: &ModuleTag) -> Result<Module> {
    let range = tag.start_address().into()..tag.end_address().into();
    Ok(Module::new(tag.cmdline().or(Err(NOT_TEXT))?, range))
}

fn region(area: &MemoryArea) -> Region {
    let (start, end) = (area.start_address(), area.start_address().saturating_add(area.size()));
    Region { range: start.min(ALL.end)..end.min(ALL.end), kind: area.typ().into() }
}

fn efi(tags: &BootInformation) -> Option<Efi> {
    let areas = tags.efi_memory_map_tag()?.memory_areas();
    let map = areas.map(|it| Descriptor::new(it.ty.0, it.phys_start, it.page_count, it.att.bits()));
    Some(Efi { system_table: tags.efi_sdt64_tag()?.sdt_address() as u64, map: map.collect() })
}
