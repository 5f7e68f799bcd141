//! The libraries that no ELF header names, because they are loaded with `dlopen`: those that dpkg
//! has installed with a program or a library, and a few that are usual on any system.

use super::elf;
use super::loader::{Object, Process};
use super::packages::Packages;
use super::sources::Sources;
use crate::root::Root;
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

/// glibc loads these to cancel or end a thread, and for international host names.
const GLIBC_HELPERS: [&str; 2] = ["libgcc_s.so.1", "libidn2.so.0"];
const GLIBC: &str = "libc.so.6";
const NSSWITCH: &str = "/etc/nsswitch.conf";

/// Adds to `process` those that exist and apply. One that cannot be loaded gets a warning only,
/// since the program would do without it on plain Linux too.
pub fn load(process: &mut Process, packages: &Packages, warnings: &mut BTreeSet<String>) {
    let sources = process.loader.sources;
    let (mut tried, mut waiting, mut seen) = (BTreeSet::new(), Vec::new(), 0);
    loop {
        // The list grows on the way: Python's `_ssl` brings libcrypto, which brings its providers.
        while let Some(object) = process.objects.get(seen) {
            let mut names = loaded_by(object, sources);
            names.extend(packaged_with(process, seen, packages));
            names.retain(|name| tried.insert(name.clone()));
            waiting.extend(open_all(process, names).into_iter().map(|(name, _)| name));
            seen += 1;
        }
        // One may need another that only the program knows where to find, as Java's need libjvm.
        let failed = open_all(process, waiting);
        if seen == process.objects.len() {
            let warning = |(name, error)| format!("left out the optional {name:?}: {error:#}");
            return warnings.extend(failed.into_iter().map(warning));
        }
        waiting = failed.into_iter().map(|(name, _)| name).collect();
    }
}

/// The folder that holds the process's glibc, if it has one.
pub fn glibc_folder<'a>(process: &'a Process) -> Option<&'a Path> {
    process.objects.iter().find(|it| name_of(it) == GLIBC)?.source.real_path.parent()
}

fn name_of(object: &Object) -> &OsStr {
    object.elf.soname.as_deref().or(object.source.real_path.file_name()).unwrap_or_default()
}

/// Returns those that cannot be loaded, each with the cause.
fn open_all(process: &mut Process, names: Vec<OsString>) -> Vec<(OsString, anyhow::Error)> {
    names.into_iter().filter_map(|name| process.open(&name).err().map(|it| (name, it))).collect()
}

fn packaged_with(process: &Process, index: usize, packages: &Packages) -> Vec<OsString> {
    let (Object { elf, source, .. }, sources) = (&process.objects[index], process.loader.sources);
    // glibc's converters would be code that an unsealed file can make any program run.
    let of_glibc = |paths: &[&Path]| paths.iter().any(|path| path.ends_with(GLIBC));
    let paths = match index {
        0 if elf.interpreter.is_some() => packages.beside_program(&source.real_path),
        _ => packages.beside_library(&source.real_path),
    };
    if of_glibc(&paths) {
        return Vec::new();
    }
    // A linker script has such a name too.
    let is_code = |path: &&Path| sources.read(path).is_ok_and(|it| elf::is_loadable(&it.data));
    paths.into_iter().filter(is_code).map(Into::into).collect()
}

fn loaded_by(object: &Object, sources: &Sources) -> Vec<OsString> {
    let real_path = &object.source.real_path;
    let folder = real_path.parent().unwrap_or(real_path);
    let name = name_of(object).to_string_lossy();
    if name == GLIBC {
        GLIBC_HELPERS.map(OsString::from).into_iter().chain(nss_modules(sources)).collect()
    } else if let Some(version) = name.strip_prefix("libcrypto.so.") {
        let folders = [folder.join("ossl-modules"), folder.join(format!("engines-{version}"))];
        folders.iter().flat_map(|folder| modules_in(sources.root, folder)).collect()
    } else if let Some(python) = python_name(&name) {
        // The nearest prefix that has them, as Python finds it from its own path.
        let prefixes = folder.ancestors().flat_map(|it| [it.join("lib"), it.join("lib64")]);
        let mut folders = prefixes.map(|lib| lib.join(python).join("lib-dynload"));
        let found = folders.find(|folder| sources.root.is_folder(folder));
        found.map(|folder| modules_in(sources.root, &folder)).unwrap_or_default()
    } else {
        Vec::new()
    }
}

/// `python3.13`, from that name or from `libpython3.13.so.1.0`.
pub fn python_name(name: &str) -> Option<&str> {
    let name = name.strip_prefix("lib").unwrap_or(name).split(".so").next()?;
    name.starts_with("python3.").then_some(name)
}

fn modules_in(root: &Root, folder: &Path) -> Vec<OsString> {
    let paths = root.list(folder).unwrap_or_default().into_iter().map(|name| folder.join(name));
    paths.filter(|path| path.extension() == Some("so".as_ref())).map(PathBuf::into).collect()
}

fn nss_modules(sources: &Sources) -> BTreeSet<OsString> {
    let text = sources.read(Path::new(NSSWITCH)).and_then(|it| Ok(it.data.to_vec()?));
    String::from_utf8_lossy(&text.unwrap_or_default())
        .lines()
        .filter_map(|line| Some(line.split('#').next()?.split_once(':')?.1))
        // Every other piece is an action, such as `[NOTFOUND=return]`.
        .flat_map(|services| services.split(['[', ']']).step_by(2))
        .flat_map(str::split_whitespace)
        .map(|service| format!("libnss_{service}.so.2").into())
        .collect()
}
