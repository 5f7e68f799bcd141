//! Seals a folder with all below it, through links, as a program would come upon it.

use super::contents::MAX_NAMES;
use super::sources::PERMISSION_BITS;
use super::view::{Entry, OWN_PROCESS, View};
use crate::root::Root;
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::{collections::BTreeSet, io::ErrorKind, os::unix::fs::MetadataExt};

/// These are filled at boot, so what a root lacks there may well exist for the program.
const MOUNTED_AT_BOOT: [&str; 4] = ["/dev", "/proc", "/run", "/sys"];

/// What an entry leads to.
enum Found {
    File,
    Folder,
    /// A folder that holds the link to it.
    Above,
    Nothing,
    /// A device, a socket, a FIFO or a file of the running kernel.
    Special,
}

/// Adds the folders and links at and below `folder` to the view, and returns the regular files,
/// which the caller must add. What cannot be sealed gets a warning.
pub fn seal(
    view: &mut View,
    folder: &Path,
    warnings: &mut BTreeSet<String>,
) -> Result<Vec<PathBuf>> {
    let (root, mut files) = (view.root, Vec::new());
    let mut pending = vec![folder.to_owned()];
    let mut visited = 0;
    while let Some(path) = pending.pop() {
        visited += 1;
        ensure!(visited + pending.len() <= MAX_NAMES, "a bundle holds at most {MAX_NAMES} names");
        let context = || format!("{path:?}");
        match follow(root, &path).with_context(context)? {
            Found::File => files.push(path),
            Found::Above if path != folder => {
                view.add_way(&path).with_context(context)?;
                warnings.insert(format!(
                    "sealed the link {path:?} but did not follow it: it leads back to a folder that holds it"
                ));
            }
            Found::Folder | Found::Above => {
                let real = view.add_way(&path).with_context(context)?;
                let mode = root.metadata(&real)?.mode() & PERMISSION_BITS;
                view.set(real, Entry::Folder { mode });
                let names = root.list(&path).with_context(context)?;
                pending.extend(names.iter().rev().map(|name| path.join(name)));
            }
            Found::Nothing => {
                view.add_absence(&path).with_context(context)?;
                warnings.insert(format!(
                    "the link {path:?} leads nowhere, so its target is sealed as absent"
                ));
            }
            Found::Special => {
                add_alone(view, &path).with_context(context)?;
                warnings.insert(format!(
                    "cannot seal {path:?}, which is neither a stored file nor a folder: the compute \
                     kernel chooses what it holds"
                ));
            }
        }
    }
    Ok(files)
}

fn follow(root: &Root, path: &Path) -> Result<Found> {
    let (way, real) = root.trace(path);
    let is_mounted = |step: &PathBuf| MOUNTED_AT_BOOT.iter().any(|top| step.starts_with(top));
    let real = match real {
        _ if way.iter().any(|step| step == Path::new(OWN_PROCESS)) => return Ok(Found::Special),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Ok(if way.last().is_some_and(is_mounted) {
                Found::Special
            } else {
                Found::Nothing
            });
        }
        other => other?,
    };
    let leads_back = || path.ancestors().skip(1).any(|above| root.leads_to(above, &real));
    Ok(match root.metadata(&real)? {
        it if it.is_file() => Found::File,
        it if !it.is_dir() => Found::Special,
        _ if leads_back() => Found::Above,
        _ => Found::Folder,
    })
}

/// Adds an entry without what it leads to.
fn add_alone(view: &mut View, path: &Path) -> Result<()> {
    let folder = view.add_way(path.parent().unwrap_or(path))?;
    let real = folder.join(path.file_name().unwrap_or_default());
    let entry = match view.root.entry(&real)?.is_symlink() {
        true => Entry::Link(view.root.read_link(&real)?),
        false => Entry::Unsealed,
    };
    view.set(real, entry);
    Ok(())
}
