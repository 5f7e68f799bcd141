//! `postern image --sign`: GRUB and all that it loads, as one signed EFI file.
//!
//! The firmware's check of that file is the only one, so GRUB must take nothing from elsewhere. It
//! gets no driver for partitions or for a disk's file system, and no module `normal`, which has the
//! menu, the prompt and the reading of grub.cfg. Its script ends in `halt`, before the rescue prompt.

use super::root_arguments;
use crate::install::{BootFiles, System, durable, menu};
use crate::secure_boot::{BOOT_ARGUMENT, keys::Keys, run};
use anyhow::{Context, Result, ensure};
use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

const GRUB_FOLDER: &str = "/usr/lib/grub/x86_64-efi";
/// Not `sleep`, which would bring `normal` with it.
const GRUB_MODULES: [&str; 8] =
    ["memdisk", "tar", "efi_gop", "multiboot2", "boot", "echo", "read", "halt"];
/// The archive inside the image. Under Secure Boot, GRUB 2.12 loads a kernel from there alone.
const MEMDISK: &str = "(memdisk)";
/// At its peak, the boot holds three copies of the files below 4 GiB.
const MAX_SIZE: usize = 512 << 20;
const EFI_MAGIC: &[u8] = b"MZ";

/// Writes the image to `output`, whole or not at all, and makes the folders that lead to it.
pub fn write(system: &System, boot: &BootFiles, keys: &Keys, output: &Path) -> Result<()> {
    let output = std::path::absolute(output)?;
    ensure!(
        may_replace(&output),
        "{output:?} exists and is not a signed image of Postern; move it away first"
    );
    let size: usize = boot.files.values().map(Vec::len).sum();
    ensure!(
        size <= MAX_SIZE,
        "the kernels, initrds and bundle have {} MiB, and a signed image holds at most {} MiB",
        size.div_ceil(1 << 20),
        MAX_SIZE >> 20
    );
    ensure!(
        Path::new(GRUB_FOLDER).is_dir(),
        "there is no {GRUB_FOLDER}: install the package grub-efi-amd64-bin"
    );
    let script = menu::signed_script(boot, MEMDISK, &root_arguments(system, boot)?);

    let mut scratch = tempfile::Builder::new();
    let scratch = scratch.prefix("postern").permissions(Permissions::from_mode(0o700)).tempdir()?;
    let in_scratch = |program| {
        let mut command = Command::new(program);
        command.current_dir(&scratch);
        command
    };
    boot.write(&scratch.path().join("files"))?;
    fs::write(scratch.path().join("script"), script)?;
    let mut tar = in_scratch("tar");
    tar.args(["--format=ustar", "--owner=0", "--group=0", "--numeric-owner", "--mtime=@0"]);
    run(tar.args(["-cf", "memdisk", "-C", "files"]).args(boot.files.keys()), "tar")?;

    // No shim comes before it: the firmware has checked all that GRUB will load.
    let mut mkimage = in_scratch("grub-mkimage");
    mkimage.args(["--format=x86_64-efi", "--directory", GRUB_FOLDER, "--disable-shim-lock"]);
    mkimage.args(["--memdisk=memdisk", "--config=script", "--prefix", MEMDISK]);
    run(mkimage.arg("--output=unsigned").args(GRUB_MODULES), "grub-common")?;

    let mut sbsign = in_scratch("sbsign");
    sbsign.arg("--key").arg(&keys.key).arg("--cert").arg(&keys.certificate);
    run(sbsign.args(["--output", "signed", "unsigned"]), "sbsigntool")?;
    let image = fs::read(scratch.path().join("signed")).context("sbsign wrote no image")?;
    durable::create_folder(output.parent().unwrap_or(&output))?;
    durable::write(&output, &image, 0o600)
}

/// A slip in `--output` must not destroy a document, a device node or another boot loader.
fn may_replace(path: &Path) -> bool {
    path.symlink_metadata().map_or(true, |found| found.is_file() && is_signed_image(path))
}

fn is_signed_image(path: &Path) -> bool {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|it| it.take(2 * MAX_SIZE as u64).read_to_end(&mut bytes));
    // The script is near the end.
    let mut windows = bytes.windows(BOOT_ARGUMENT.len()).rev();
    read.is_ok() && bytes.starts_with(EFI_MAGIC) && windows.any(|it| it == BOOT_ARGUMENT.as_bytes())
}
