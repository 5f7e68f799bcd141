//! Builds the parts of Postern from the checkout, each at most once in a process.

use crate::tools::Run;
use crate::{cache, network};
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};
use std::{env, fs};

/// The root of the repository.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tests/ is inside the checkout")
}

/// The build of Linux that the tests use.
pub fn linux_folder() -> Result<PathBuf> {
    env::var_os("KDIR").map(PathBuf::from).context("KDIR is not set: run this under scripts/shell")
}

/// The Linux image.
pub fn kernel() -> Result<PathBuf> {
    Ok(linux_folder()?.join("arch/x86/boot/bzImage"))
}

/// The hypervisor's ELF file.
pub fn hypervisor() -> Result<PathBuf> {
    bare("postern-hypervisor")
}

/// A hypervisor in which a guest can turn guards off. Its own folder keeps it from being shipped.
pub fn hypervisor_with_switches() -> Result<PathBuf> {
    hypervisor()?;
    // It starts as a copy of the release's folders, so that only the last crate is compiled again.
    let copy = "[ -e switches ] || { rm -rf switches.part && mkdir switches.part && \
        cp -a release x86_64-hv switches.part && mv switches.part switches; }";
    build("switches", Command::new("env").args(["-C", "target", "sh", "-c", copy]))?;
    let mut cargo = Command::new("cargo");
    cargo.env("RUSTC_BOOTSTRAP", "1").args(["build-bare", "--package", "postern-hypervisor"]);
    cargo.args(["--features", "guard-switches", "--target-dir", "target/switches"]);
    build("switches/x86_64-hv/release/postern-hypervisor", &mut cargo)
}

/// The module that makes forbidden accesses for the isolation tests.
pub fn probe() -> Result<PathBuf> {
    let linux = linux_folder()?;
    let name = linux.file_name().context("KDIR names no folder")?.to_string_lossy();
    let folder = format!("modules/{name}-probe");
    let mut make = Command::new("make");
    make.args(["-C", "tests/guest/probe"]).arg(format!("KDIR={}", linux.display()));
    make.arg(format!("OUT={}", checkout().join("target").join(&folder).display()));
    build(&format!("{folder}/probe.ko"), &mut make)
}

/// The twin's ELF file.
pub fn twin() -> Result<PathBuf> {
    bare("postern-twin")
}

/// The `postern` command.
pub fn tool() -> Result<PathBuf> {
    let mut cargo = Command::new("cargo");
    // The same packages as in `scripts/stages`, so that what the tests have built serves here too.
    cargo.args(["build", "--workspace", "--bin", "postern"]);
    cargo.args(["--exclude", "postern-hypervisor", "--exclude", "postern-twin"]);
    build("debug/postern", &mut cargo)
}

/// The `postern` command, optimised.
pub fn release_tool() -> Result<PathBuf> {
    let mut cargo = Command::new("cargo");
    build("release/postern", cargo.args(["build", "--release", "--package", "postern"]))
}

/// A C program of the checkout, built with further `flags` for gcc.
pub fn c_program(source: &str, flags: &[&str]) -> Result<PathBuf> {
    let product = format!("{}{}", source.replace('/', "-"), flags.concat().replace('/', "-"));
    let mut gcc = Command::new("gcc");
    gcc.args(["-O2", "-Wall", "-Wextra", "-Werror", source, "-o", &format!("target/{product}")]);
    build(&product, gcc.args(flags))
}

/// A program of this package, which the scripts have built.
pub fn helper(name: &str) -> PathBuf {
    checkout().join("target/debug").join(name)
}

/// The folder that holds the guest modules, with or without their fault-injection parameters.
pub fn modules(faults: bool) -> Result<PathBuf> {
    modules_for(&linux_folder()?, faults)
}

/// As [`modules`], for any build of Linux, or for its headers.
pub fn modules_for(linux: &Path, faults: bool) -> Result<PathBuf> {
    let name = linux.file_name().context("KDIR names no folder")?.to_string_lossy();
    let folder = format!("modules/{name}{}", if faults { "-faults" } else { "" });
    let mut make = Command::new("make");
    make.args(["-C", "guest-modules"]).args(faults.then_some("FAULTS=1"));
    make.arg(format!("CORE_CACHE={}", checkout().join("target/modules").display()));
    make.arg(format!("KDIR={}", linux.display()));
    make.arg(format!("OUT={}", checkout().join("target").join(&folder).display()));
    build(&folder, &mut make)
}

fn bare(package: &str) -> Result<PathBuf> {
    let mut cargo = Command::new("cargo");
    cargo.env("RUSTC_BOOTSTRAP", "1").args(["build-bare", "--package", package]);
    build(&format!("x86_64-hv/release/{package}"), &mut cargo)
}

/// Brings `product`, a path in target/, up to date.
pub(crate) fn build(product: &str, command: &mut Command) -> Result<PathBuf> {
    static FRESH: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut fresh = FRESH.lock().unwrap_or_else(PoisonError::into_inner);
    let target = checkout().join("target");
    let path = target.join(product);
    if !fresh.contains(product) {
        fs::create_dir_all(&target)?;
        let _lock = cache::lock(&target.join("products.lock"))?;
        if !path.exists() {
            eprintln!("building target/{product}");
        }
        network::outside(|| command.current_dir(checkout()).run())
            .with_context(|| format!("cannot build target/{product}"))?;
        fresh.insert(product.to_owned());
    }
    Ok(path)
}

/// Copies an ELF file without its debug sections, which GRUB and the guest would have to load.
pub fn copy_stripped(from: &Path, to: &Path) -> Result<()> {
    Command::new("objcopy").arg("--strip-debug").arg(from).arg(to).run().map(drop)
}
