//! Writes a boot disk that starts GRUB under BIOS and UEFI: an MBR and one FAT partition.

use crate::cache;
use crate::products::checkout;
use crate::tools::Run;
use anyhow::Result;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const GRUB_MODULES: &str =
    "all_video boot echo fat halt linux multiboot2 normal part_msdos serial terminal terminfo test";
const SECTOR: u64 = 512;
const MIB: u64 = 1 << 20;
/// GRUB's BIOS image lies between the MBR and this offset.
const PARTITION_START: u64 = MIB;
/// Room for GRUB and the file system's own tables.
const SLACK: u64 = 32 * MIB;
const PARTITION_TABLE: u64 = 446;
const BOOTABLE: u8 = 0x80;
const EFI_SYSTEM_PARTITION: u8 = 0xef;

/// What GRUB is to load, in order.
#[derive(Default)]
pub struct Medium {
    script: String,
    files: Vec<PathBuf>,
}

impl Medium {
    /// Adds the GRUB command `command FILE WORDS...`. File names must differ.
    pub fn load(&mut self, command: &str, file: &Path, words: &[String]) {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let words: Vec<_> = words.iter().map(|word| quote(word)).collect();
        self.script +=
            &format!("must {command} {} {}\n", quote(&format!("/{name}")), words.join(" "));
        self.files.push(file.to_owned());
    }

    /// Keeps a BIOS in text mode. It must follow the command that loads the kernel.
    pub fn keep_text_mode(&mut self) {
        self.script += "set gfxpayload=text\n";
    }

    /// Writes the disk image, and its grub.cfg beside it.
    pub fn write(&self, output: &Path) -> Result<()> {
        let grub = grub_images()?;
        let config = output.with_file_name("grub.cfg");
        let prelude = fs::read_to_string(checkout().join("grub/try.cfg"))?;
        fs::write(&config, format!("{prelude}{}must boot\n", self.script))?;

        let mut size = SLACK;
        for file in &self.files {
            size += file.metadata()?.len().next_multiple_of(MIB);
        }
        let disk = File::create(output)?;
        disk.set_len(PARTITION_START + size)?;
        disk.write_all_at(&fs::read(grub.join("boot.img"))?, 0)?;
        disk.write_all_at(&partition_table(size)?, PARTITION_TABLE)?;
        disk.write_all_at(&fs::read(grub.join("core.img"))?, SECTOR)?;

        let partition = format!("{}@@{PARTITION_START}", output.display());
        let sectors = (size / SECTOR).to_string();
        Command::new("mformat")
            .args(["-i", &partition, "-T", &sectors, "-h", "64", "-s", "32"])
            .run()?;
        let mut mcopy = Command::new("mcopy");
        mcopy.args(["-s", "-i", &partition]).arg(grub.join("EFI")).arg(config).args(&self.files);
        mcopy.arg("::/").run().map(drop)
    }
}

/// One word of a GRUB or shell script, whatever it contains.
pub(crate) fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

fn partition_table(size: u64) -> Result<[u8; 64]> {
    let mut table = [0; 64];
    table[0] = BOOTABLE;
    table[4] = EFI_SYSTEM_PARTITION;
    table[8..12].copy_from_slice(&u32::try_from(PARTITION_START / SECTOR)?.to_le_bytes());
    table[12..16].copy_from_slice(&u32::try_from(size / SECTOR)?.to_le_bytes());
    Ok(table)
}

fn grub_images() -> Result<PathBuf> {
    let version = Command::new("grub-mkimage").arg("--version").run()?.stdout;
    let inputs = format!("{} {GRUB_MODULES}", String::from_utf8_lossy(&version));
    cache::cached("grub", &inputs, |folder| {
        fs::create_dir_all(folder.join("EFI/BOOT"))?;
        fs::copy("/usr/lib/grub/i386-pc/boot.img", folder.join("boot.img"))?;
        for (format, output, driver) in
            [("i386-pc", "core.img", "biosdisk"), ("x86_64-efi", "EFI/BOOT/BOOTX64.EFI", "efi_gop")]
        {
            let mut mkimage = Command::new("grub-mkimage");
            mkimage.args(["-O", format, "-p", "(,msdos1)/", "-o"]).arg(folder.join(output));
            mkimage.arg(driver).args(GRUB_MODULES.split(' ')).run()?;
        }
        Ok(())
    })
}
