//! Looks into a bundle: what it holds, and what has changed on the system since it was sealed.

use crate::bundle_file::{BundleFile, Parsed, stream};
use crate::{root::Root, seal};
use anyhow::Result;
use postern_abi::bundle::{self, Bundle, File, Kind, Node, Program, Text};
use std::collections::HashSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, fmt, os::unix::ffi::OsStrExt};

/// A sealed file, folder or link that no longer matches the installed one.
#[derive(Debug, PartialEq, Eq)]
pub struct Stale {
    pub path: PathBuf,
    pub change: Change,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    /// It is new in a sealed folder, or was sealed as absent.
    Added,
    /// The name leads to other contents, or is another kind of entry.
    Modified,
    /// None of the file's names exists.
    Missing,
    Unreadable(String),
}

impl fmt::Display for Stale {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.change {
            Change::Added => write!(f, "added {:?}", self.path),
            Change::Modified => write!(f, "modified {:?}", self.path),
            Change::Missing => write!(f, "missing {:?}", self.path),
            Change::Unreadable(cause) => write!(f, "unreadable {:?}: {cause}", self.path),
        }
    }
}

/// Where `root` differs from the bundle. A changed file is reported under one of its names.
pub fn stale_files(bundle: &Parsed, root: &Root) -> Vec<Stale> {
    let files = files_with_names(bundle).into_iter();
    let compare_file = |(file, names): (_, Vec<_>)| compare(root, &names, bundle, file);
    let mut stale: Vec<_> = files.filter_map(compare_file).collect();
    let mut reported: HashSet<_> = stale.iter().map(|it| it.path.clone()).collect();
    let is_own_resolv_conf = |node: &Node| {
        node.kind() == Kind::File
            && path_of(bundle, node.path).ends_with("resolv.conf")
            && holds_made_up_resolv_conf(bundle, &bundle.files[node.file as usize])
    };
    let nodes = entries(bundle).into_iter().filter(|node| !is_own_resolv_conf(node));
    let entries = nodes.flat_map(|node| compare_entry(bundle, root, node));
    stale.extend(entries.filter(|it| reported.insert(it.path.clone())));
    stale
}

fn holds_made_up_resolv_conf(bundle: &Parsed, file: &File) -> bool {
    let compare = |contents| stream::are_equal(contents, seal::MADE_UP_RESOLV_CONF);
    bundle.contents(file).and_then(compare).unwrap_or(false)
}

/// Compares an entry of the sealed view in all but a file's contents.
fn compare_entry(bundle: &Bundle, root: &Root, node: &Node) -> Vec<Stale> {
    let path = path_of(bundle, node.path);
    let stale = |change| vec![Stale { path: path.into(), change }];
    if seal::is_made_up(path) {
        return Vec::new();
    }
    // If its folder has become a link or is gone, that is reported for the folder.
    let folder = path.parent().unwrap_or(path);
    if !root.leads_to(folder, folder) || !root.is_folder(folder) {
        return Vec::new();
    }
    let has_target =
        || root.read_link(path).is_ok_and(|it| it.as_os_str() == path_of(bundle, node.target));
    match (node.kind(), root.entry(path)) {
        (Kind::Unsealed, _) | (Kind::Absent | Kind::File | Kind::Ancestor, Err(_)) => Vec::new(),
        (_, Err(error)) if error.kind() == io::ErrorKind::NotFound => stale(Change::Missing),
        (_, Err(error)) => stale(Change::Unreadable(error.to_string())),
        (Kind::Absent, Ok(_)) => stale(Change::Added),
        (Kind::File, Ok(it)) if it.is_file() => Vec::new(),
        (Kind::Ancestor, _) if root.leads_to(path, path) && root.is_folder(path) => Vec::new(),
        (Kind::Link, _) if has_target() => Vec::new(),
        (Kind::Folder, _) if root.leads_to(path, path) && root.is_folder(path) => {
            added_to(bundle, root, node)
                .unwrap_or_else(|it| stale(Change::Unreadable(it.to_string())))
        }
        _ => stale(Change::Modified),
    }
}

fn added_to(bundle: &Bundle, root: &Root, folder: &Node) -> io::Result<Vec<Stale>> {
    let path = path_of(bundle, folder.path);
    let names = root.list(path)?.into_iter();
    let added = names.filter(|name| bundle.child(folder, name.as_bytes()).is_none());
    Ok(added.map(|name| Stale { path: path.join(name), change: Change::Added }).collect())
}

fn path_of<'a>(bundle: &Bundle<'a>, text: Text) -> &'a Path {
    Path::new(OsStr::from_bytes(bundle.text(text)))
}

fn compare(root: &Root, names: &[&Path], bundle: &Parsed, file: &File) -> Option<Stale> {
    let stale = |path: &Path, change| Some(Stale { path: path.into(), change });
    let first = *names.first()?;
    if first == Path::new(seal::RESOLV_CONF) && holds_made_up_resolv_conf(bundle, file) {
        return None;
    }
    // Every name counts: an upgrade may point a soname elsewhere and leave the old file in place.
    let mut compared = Vec::new();
    for name in names {
        let real = match root.resolve(name) {
            Ok(real) if compared.contains(&real) => continue,
            Ok(real) => real,
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            Err(error) => return stale(name, Change::Unreadable(error.to_string())),
        };
        match has_contents(root, &real, bundle, file) {
            Ok(true) => compared.push(real),
            Ok(false) => return stale(name, Change::Modified),
            Err(error) => return stale(name, Change::Unreadable(error.to_string())),
        }
    }
    if compared.is_empty() { stale(first, Change::Missing) } else { None }
}

fn has_contents(root: &Root, path: &Path, bundle: &Parsed, file: &File) -> Result<bool> {
    Ok(stream::are_equal(root.open(path)?, bundle.contents(file)?)?)
}

/// Describes a bundle for a person to read.
pub fn list(file: &BundleFile, out: &mut impl Write) -> Result<()> {
    let bundle = file.parse()?;
    writeln!(out, "{}", file.boot_option())?;
    let (format, files, size) = (file.format(), bundle.files.len(), file.size());
    writeln!(out, "format {format}, {files} files, {size} bytes")?;
    for program in bundle.programs {
        list_program(&bundle, program, out)?;
    }
    for (file, names) in files_with_names(&bundle) {
        write!(out, "file {:04o} {:>9}", file.mode, file.size)?;
        names.iter().try_for_each(|name| write!(out, " {name:?}"))?;
        writeln!(out)?;
    }
    Ok(entries(&bundle).into_iter().try_for_each(|node| list_entry(&bundle, node, out))?)
}

/// The nodes of the sealed view by path, without `.` and `..`.
fn entries<'a>(bundle: &Bundle<'a>) -> Vec<&'a Node> {
    let is_entry = |node: &&Node| !matches!(bundle.text(node.name), b"." | b"..");
    let mut nodes: Vec<_> = bundle.nodes.iter().filter(is_entry).collect();
    nodes.sort_by_key(|node| path_of(bundle, node.path));
    nodes
}

fn list_entry(bundle: &Bundle, node: &Node, out: &mut impl Write) -> io::Result<()> {
    let (path, target) = (path_of(bundle, node.path), path_of(bundle, node.target));
    match node.kind() {
        Kind::File => Ok(()),
        _ if seal::is_made_up(path) => Ok(()),
        Kind::Folder => writeln!(out, "folder {:04o} {path:?}", node.mode),
        Kind::Ancestor => writeln!(out, "ancestor {path:?}"),
        Kind::Link => writeln!(out, "link {path:?} -> {target:?}"),
        Kind::Absent => writeln!(out, "absent {path:?}"),
        Kind::Unsealed => writeln!(out, "unsealed {path:?}"),
    }
}

fn list_program(bundle: &Bundle, program: &Program, out: &mut impl Write) -> Result<()> {
    writeln!(out, "program {:?}", OsStr::from_bytes(bundle.text(program.real_path)))?;
    for (title, flag, text) in [
        ("arguments", bundle::PIN_ARGUMENTS, program.arguments),
        ("environment", bundle::PIN_ENVIRONMENT, program.environment),
        ("open", bundle::LIMIT_OPEN, program.open),
    ] {
        if program.flags & flag == 0 {
            writeln!(out, "  {title}: any")?;
        } else {
            let words: Vec<_> = bundle.list(text).map(OsStr::from_bytes).collect();
            writeln!(out, "  {title}: {words:?}")?;
        }
    }
    Ok(())
}

fn files_with_names<'a>(bundle: &Bundle<'a>) -> Vec<(&'a File, Vec<&'a Path>)> {
    let mut files: Vec<_> = bundle.files.iter().map(|file| (file, Vec::new())).collect();
    for path in bundle.paths {
        files[path.file as usize].1.push(path_of(bundle, path.name));
    }
    files
}
