//! `postern image`: GRUB, the menu and all that it loads, as an image for read-only media.

pub mod signed;

use super::{BootFiles, System, durable, menu};
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

const FOLDER: &str = "/postern";
/// The running kernel's arguments that say where the root file system is.
const ROOT_WORDS: [&str; 3] = ["root=", "rootflags=", "rootfstype="];
const ISO_MAGIC: (u64, [u8; 5]) = (0x8001, *b"CD001");

/// Writes an ISO image to `output`, whole or not at all.
pub fn write(system: &System, boot: &BootFiles, output: &Path) -> Result<()> {
    let output = std::path::absolute(output)?;
    ensure!(may_replace(&output), "{output:?} exists and is not an image; write to a new file");
    let linux = root_arguments(system, boot)?;

    // Beside the output, so that the image can be renamed into place.
    let parent = output.parent().unwrap_or(&output);
    let scratch = tempfile::Builder::new().prefix(".postern").tempdir_in(parent);
    let scratch = scratch.with_context(|| format!("cannot write {output:?}"))?;
    let (tree, draft) = (scratch.path().join("tree"), scratch.path().join("image"));
    boot.write(&tree.join(&FOLDER[1..]))?;
    fs::create_dir_all(tree.join("boot/grub"))?;
    fs::write(tree.join("boot/grub/grub.cfg"), menu::image_config(boot, FOLDER, &linux))?;
    // xorriso keeps the mode of a file that is there.
    durable::write(&draft, &[], 0o600)?;

    let made = Command::new("grub-mkrescue").arg("-o").arg(&draft).arg(&tree).output();
    let made = made.context("cannot start grub-mkrescue")?;
    ensure!(
        made.status.success() && is_image(&draft),
        "grub-mkrescue failed; it needs the packages xorriso and mtools:\n{}",
        String::from_utf8_lossy(&made.stderr).trim_end()
    );
    durable::publish(&draft, &output)
}

/// The first arguments of the user's Linux, which no update-grub supplies here.
fn root_arguments(system: &System, boot: &BootFiles) -> Result<Vec<String>> {
    let has_root = boot.linux_arguments.iter().any(|word| word.starts_with("root="));
    let running = fs::read_to_string(system.at("/proc/cmdline")).unwrap_or_default();
    let is_wanted = |word: &&str| !has_root && ROOT_WORDS.iter().any(|it| word.starts_with(it));
    let linux: Vec<_> = running.split_whitespace().filter(is_wanted).chain(["ro"]).collect();
    ensure!(
        has_root || linux.iter().any(|word| word.starts_with("root=")),
        "/proc/cmdline names no root device: add \"root=...\" to the arguments in [linux]"
    );
    Ok(linux.into_iter().map(String::from).collect())
}

/// A slip in `--output` must not destroy a document or a device node.
fn may_replace(path: &Path) -> bool {
    path.symlink_metadata().map_or(true, |found| found.is_file() && is_image(path))
}

fn is_image(path: &Path) -> bool {
    let (offset, magic) = ISO_MAGIC;
    let mut found = magic.map(|_| 0);
    File::open(path).and_then(|file| file.read_exact_at(&mut found, offset)).is_ok()
        && found == magic
}
