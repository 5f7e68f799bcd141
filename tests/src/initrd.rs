//! Makes the initrds of both VMs.

use crate::files::{Overlay, Source};
use crate::products::{checkout, copy_stripped};
use crate::tools::Run;
use anyhow::Result;
use std::fs::{self, OpenOptions};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The initrd that would be shipped, followed by an archive of `extra` files.
pub fn comm(output: &Path, modules: &[PathBuf], extra: &[(Source, PathBuf)]) -> Result<()> {
    let mut mkinitrd = Command::new(checkout().join("guest-modules/comm/mkinitrd"));
    mkinitrd.arg(output).args(modules).run()?;
    if extra.is_empty() {
        return Ok(());
    }
    let files = Overlay::new(output.with_extension("d"), None)?;
    extra.iter().try_for_each(|(source, to)| files.add(source, to))?;
    append_archive(files.folder(), output)
}

/// The initrd that starts the compute VM, or the native baseline.
pub fn compute(output: &Path, modules: &[PathBuf]) -> Result<()> {
    let files = Overlay::new(output.with_extension("d"), None)?;
    files.add(&Source::Copy(checkout().join("tests/guest/init")), Path::new("/init"))?;
    // With the comm VM's own scripts, the baseline's network is set up in the same way.
    files.add(&Source::Copy(checkout().join("guest-modules/comm/bin")), Path::new("/bin"))?;
    add_busybox(&files)?;
    for folder in ["dev", "etc", "modules", "proc", "root", "sys"] {
        fs::create_dir(files.folder().join(folder))?;
    }
    let mut order = String::new();
    for module in modules {
        let name = module.file_stem().unwrap_or_default().to_string_lossy();
        copy_stripped(module, &files.place(format!("/modules/{name}.ko"))?)?;
        order += &format!("{name}\n");
    }
    fs::write(files.place("/modules/order")?, order)?;
    append_archive(files.folder(), output)
}

/// Debian's busybox shell finds the other applets without links.
pub fn add_busybox(files: &Overlay) -> Result<()> {
    fs::copy("/usr/bin/busybox", files.place("/bin/busybox")?)?;
    Ok(symlink("busybox", files.place("/bin/sh")?)?)
}

/// Appends a folder to `output` as a cpio archive.
pub fn append_archive(folder: &Path, output: &Path) -> Result<()> {
    let output = OpenOptions::new().create(true).append(true).open(output)?;
    let mut shell = Command::new("sh");
    shell.args(["-c", "find . -print0 | cpio --quiet --null -o -H newc"]);
    shell.current_dir(folder).stdout(output).run().map(drop)
}
