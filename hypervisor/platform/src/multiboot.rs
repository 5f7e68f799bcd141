//! What GRUB has loaded and found (Multiboot2 specification, section 3.6). Trusted.

use alloc::{string::String, vec::Vec};
use core::ops::Range;

use crate::acpi::Root;
use crate::efi::Efi;
use crate::memory::{LOW, PAGE, RangeSet, Region, pages_around};
use crate::screen::Screen;
use crate::{Result, fail};

const MODULE_NAMES: [&str; 5] =
    ["kernel", "comm-kernel", "compute-initrd", "comm-initrd", "bundle"];

/// A file that a `module2` line loaded.
#[derive(Debug)]
pub struct Module {
    /// The first word of its string.
    pub name: String,
    /// The other words.
    pub arguments: String,
    pub range: Range<u64>,
}

impl Module {
    /// `words` is what follows the file on the `module2` line.
    pub fn new(words: &str, range: Range<u64>) -> Self {
        let words = words.trim();
        let (name, arguments) = words.split_once(char::is_whitespace).unwrap_or((words, ""));
        Self { name: name.into(), arguments: arguments.trim().into(), range }
    }
}

#[derive(Debug, Default)]
pub struct BootInfo {
    pub command_line: String,
    pub modules: Vec<Module>,
    pub memory_map: Vec<Region>,
    pub acpi: Root,
    pub screen: Option<Screen>,
    pub efi: Option<Efi>,
}

impl BootInfo {
    /// Names the first `module2` line that is wrong.
    pub fn check_modules(&self) -> Result<()> {
        for (index, Module { name, range, .. }) in self.modules.iter().enumerate() {
            if !MODULE_NAMES.contains(&name.as_str()) {
                let known = MODULE_NAMES.join(", ");
                fail!("unknown module `{name}`: after the file, `module2` takes one of {known}");
            }
            if self.modules.iter().take(index).any(|earlier| earlier.name == *name) {
                fail!("module `{name}` is given twice: remove one `module2` line");
            }
            if range.is_empty() {
                fail!("the file of module `{name}` is empty or damaged");
            }
            if range.start % PAGE != 0 {
                fail!("the boot loader put module `{name}` at {:#x}: use GRUB 2", range.start);
            }
        }
        Ok(())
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
        match self.module(name) {
            Some(module) => Ok(module),
            None => fail!("module `{name}` is missing: add `module2 FILE {name}` to GRUB's entry"),
        }
    }
}
