//! Copies what the boot needs out of GRUB's information (Multiboot2 specification, section 3.6),
//! whose memory is then free. Trusts GRUB.

use crate::memory::{ALL, Region};
use crate::prelude::*;
use crate::{acpi::Root, screen::Screen};
use multiboot2::TagType::{AcpiV1, AcpiV2, Efi64, EfiMmap, Framebuffer, Mmap};
use multiboot2::{BootInformation, EFIMemoryAreaType, FramebufferType, MaybeDynSized, MemoryArea};

const MODULE_NAMES: [&str; 5] =
    ["kernel", "comm-kernel", "compute-initrd", "comm-initrd", "bundle"];
const NOT_TEXT: &str = "a line of GRUB's entry is not UTF-8";

/// A file that a `module2` line loaded.
#[derive(Debug)]
pub struct Module {
    /// The first word after the file.
    pub name: String,
    /// The other words.
    pub arguments: String,
    pub range: Range<u64>,
}

#[derive(Debug)]
pub struct BootInfo {
    pub command_line: String,
    pub modules: Vec<Module>,
    pub memory_map: Vec<Region>,
    pub acpi: Root,
    pub screen: Option<Screen>,
    /// Of UEFI. GRUB calls this memory free, but it holds tables that Linux will read.
    pub boot_services: RangeSet,
    /// The tags that describe the firmware, one after the other with no padding, for the compute VM's loader.
    pub firmware_tags: Vec<u8>,
}

impl BootInfo {
    pub fn read(tags: &BootInformation) -> Result<Self> {
        let command_line = tags.command_line_tag().map_or(Ok(""), |tag| tag.cmdline());
        let areas = tags.memory_map_tag().ok_or("GRUB has passed no memory map")?.memory_areas();
        let firmware = [Mmap, Framebuffer, AcpiV1, AcpiV2, Efi64, EfiMmap];
        let firmware = tags.tags().filter(|tag| firmware.contains(&tag.header().typ.into()));
        Ok(Self {
            command_line: command_line.or(Err(NOT_TEXT))?.trim().into(),
            modules: modules(tags)?,
            memory_map: areas.iter().map(region).collect(),
            acpi: Root {
                xsdt: tags.rsdp_v2_tag().map_or(0, |tag| tag.xsdt_address() as u64),
                rsdt: tags.rsdp_v1_tag().map_or(0, |tag| tag.rsdt_address() as u64),
            },
            screen: screen(tags),
            boot_services: boot_services(tags),
            firmware_tags: firmware.flat_map(|tag| tag.as_bytes().to_vec()).collect(),
        })
    }

    /// The pages of all that the firmware lists, and all below 4 GiB, where lie devices that only
    /// ACPI code knows of.
    pub fn addresses(&self) -> RangeSet {
        let regions = self.memory_map.iter().map(|region| region.range.clone());
        let listed = regions.chain(self.screen.map(|screen| screen.range()));
        listed.map(|range| pages_around(&range)).chain([LOW]).collect()
    }

    pub fn module(&self, name: &str) -> Option<&Module> {
        self.modules.iter().find(|module| module.name == name)
    }

    pub fn required(&self, name: &str) -> Result<&Module> {
        let remedy = format!("add `module2 FILE {name}` to GRUB's entry");
        self.module(name).ok_or_else(|| format!("module `{name}` is missing: {remedy}").into())
    }
}

/// The screen alone, so that it can show what is wrong with the rest. One with a palette counts
/// as none.
pub fn screen(tags: &BootInformation) -> Option<Screen> {
    let tag = tags.framebuffer_tag()?.ok()?;
    let is_text = match tag.buffer_type().ok()? {
        FramebufferType::RGB { .. } => false,
        FramebufferType::Text => true,
        FramebufferType::Indexed { .. } => return None,
    };
    let (width, height, depth) = (tag.width(), tag.height(), tag.bpp());
    Some(Screen { address: tag.address(), pitch: tag.pitch(), width, height, depth, is_text })
}

/// Names the first `module2` line that is wrong.
fn modules(tags: &BootInformation) -> Result<Vec<Module>> {
    let mut modules: Vec<Module> = Vec::new();
    for tag in tags.module_tags() {
        let words = tag.cmdline().or(Err(NOT_TEXT))?.trim();
        let (name, arguments) = words.split_once(char::is_whitespace).unwrap_or((words, ""));
        let range = u64::from(tag.start_address())..u64::from(tag.end_address());
        if !MODULE_NAMES.contains(&name) {
            let known = MODULE_NAMES.join(", ");
            fail!("unknown module `{name}`: after the file, `module2` takes one of {known}");
        }
        if modules.iter().any(|earlier| earlier.name == name) {
            fail!("module `{name}` is given twice: remove one `module2` line");
        }
        if range.is_empty() {
            fail!("the file of module `{name}` is empty or damaged");
        }
        if range.start % PAGE != 0 {
            fail!("the boot loader put module `{name}` at {:#x}: use GRUB 2", range.start);
        }
        modules.push(Module { name: name.into(), arguments: arguments.trim().into(), range });
    }
    Ok(modules)
}

fn region(area: &MemoryArea) -> Region {
    let (start, end) = (area.start_address(), area.start_address().saturating_add(area.size()));
    Region { range: start.min(ALL.end)..end.min(ALL.end), kind: area.typ().into() }
}

fn boot_services(tags: &BootInformation) -> RangeSet {
    let kinds = [EFIMemoryAreaType::BOOT_SERVICES_CODE, EFIMemoryAreaType::BOOT_SERVICES_DATA];
    let areas = tags.efi_memory_map_tag().into_iter().flat_map(|tag| tag.memory_areas());
    let range = |start: u64, pages: u64| start..start.saturating_add(pages.saturating_mul(PAGE));
    let used = areas.filter(|it| kinds.contains(&it.ty));
    used.map(|it| range(it.phys_start, it.page_count)).collect()
}
