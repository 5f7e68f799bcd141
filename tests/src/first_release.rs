//! The guest modules and the twin of the first release, built from the repository's history.

use crate::paths;
use crate::products::{build, checkout, linux_folder};
use crate::tools::Run;
use anyhow::{Context, Result};
use std::fs;
use std::path::PathBuf;
use std::process::Command;

/// The commit that was released.
pub const COMMIT: &str = "2118fd3";

/// That commit's files. They are unpacked once, into target/.
pub fn sources() -> Result<PathBuf> {
    let folder = checkout().join("target").join(COMMIT);
    if !folder.exists() {
        let (part, archive) = (folder.with_extension("part"), folder.with_extension("tar"));
        fs::create_dir_all(&part)?;
        let archived = git_folder().and_then(|git_folder| {
            let mut git = Command::new("git");
            git.arg("--git-dir").arg(git_folder).args(["archive", "--output"]);
            git.arg(&archive).arg(COMMIT).run()
        });
        archived.with_context(|| {
            format!("cannot get commit {COMMIT}: this needs a git clone with the whole history")
        })?;
        Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&part).run()?;
        fs::remove_file(archive)?;
        fs::rename(part, &folder)?;
    }
    Ok(folder)
}

/// The folder that holds its modules, built for the tests' kernel.
pub fn modules() -> Result<PathBuf> {
    let linux = linux_folder()?;
    let name = linux.file_name().context("KDIR names no folder")?.to_string_lossy();
    let folder = format!("modules/{name}-{COMMIT}");
    let mut make = Command::new("make");
    make.arg("-C").arg(sources()?.join("guest-modules"));
    make.arg(format!("KDIR={}", linux.display()));
    make.arg(format!("OUT={}", checkout().join("target").join(&folder).display()));
    build(&folder, &mut make)
}

/// Its twin's ELF file.
pub fn twin() -> Result<PathBuf> {
    let mut cargo = Command::new("env");
    cargo.arg("-C").arg(sources()?);
    cargo.args([
        "RUSTC_BOOTSTRAP=1",
        "cargo",
        "build-bare",
        "--locked",
        "--package",
        "postern-twin",
    ]);
    build(&format!("{COMMIT}/target/x86_64-hv/release/postern-twin"), &mut cargo)
}

/// In a linked worktree, `.git` is a file that names a folder outside the toolchain tree.
fn git_folder() -> Result<PathBuf> {
    let own = checkout().join(".git");
    if own.is_dir() {
        return Ok(own);
    }
    let link = fs::read_to_string(&own).with_context(|| own.display().to_string())?;
    let named = link.trim().strip_prefix("gitdir: ").context(".git names no folder")?;
    paths::follow(&paths::from_caller(&checkout().join(named))?)
}
