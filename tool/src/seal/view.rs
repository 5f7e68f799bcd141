//! The sealed view: every entry, by its real path, that the hypervisor answers for.
//!
//! Each entry's folder is in the view too, so the hypervisor can walk a path as Linux would.

use crate::root::Root;
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

/// It leads somewhere else for each process, so nothing behind it can be sealed.
pub const OWN_PROCESS: &str = "/proc/self";

/// The way to a process's links to its own program and descriptors, which the hypervisor makes up.
/// These are in every view, whatever the root holds: folders, and links with their targets.
const MADE_UP: [(&str, Option<&str>); 7] = [
    ("/", None),
    ("/dev", None),
    ("/dev/fd", Some("/proc/self/fd")),
    ("/dev/stdin", Some("/proc/self/fd/0")),
    ("/proc", None),
    (OWN_PROCESS, None),
    ("/proc/self/fd", None),
];

/// Whether the view's entry at `path` was not read from the root.
pub fn is_made_up(path: &Path) -> bool {
    path.parent().is_some() && MADE_UP.iter().any(|(name, _)| path == Path::new(name))
}

/// As `postern_abi::bundle::Kind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Absent,
    File,
    Link(PathBuf),
    Folder { mode: u32 },
    Ancestor,
    Unsealed,
}

pub struct View<'a> {
    pub root: &'a Root,
    entries: BTreeMap<PathBuf, Entry>,
}

impl<'a> View<'a> {
    pub fn new(root: &'a Root) -> Self {
        let link = |target: &str| Entry::Link(target.into());
        let entries = MADE_UP.map(|(path, to)| (path.into(), to.map_or(Entry::Ancestor, link)));
        Self { root, entries: entries.into() }
    }

    pub fn entries(&self) -> impl Iterator<Item = (&Path, &Entry)> {
        self.entries.iter().map(|(path, entry)| (path.as_path(), entry))
    }

    pub fn get(&self, real: &Path) -> Option<&Entry> {
        self.entries.get(real)
    }

    /// Whether `real` is a sealed file or folder, or has something sealed below it.
    pub fn holds(&self, real: &Path) -> bool {
        matches!(self.get(real), Some(Entry::File | Entry::Folder { .. } | Entry::Ancestor))
    }

    pub fn is_sealed_folder(&self, real: &Path) -> bool {
        matches!(self.get(real), Some(Entry::Folder { .. }))
    }

    /// Sets an entry whose folder is in the view.
    pub fn set(&mut self, real: PathBuf, entry: Entry) {
        if !is_made_up(&real) {
            self.entries.insert(real, entry);
        }
    }

    /// Adds the folders and links on the way to the file or folder `path`, and that itself. Returns
    /// its real path.
    pub fn add_way(&mut self, path: &Path) -> Result<PathBuf> {
        let (way, real) = self.root.trace(path);
        let real = real?;
        self.add_all(&way).map(|()| real)
    }

    fn add_all(&mut self, way: &[PathBuf]) -> Result<()> {
        for step in way {
            ensure!(step != Path::new(OWN_PROCESS), "it leads through {OWN_PROCESS}");
            if self.entries.contains_key(step) {
                continue;
            }
            let entry = match self.root.entry(step)? {
                it if it.is_dir() => Entry::Ancestor,
                it if it.is_file() => Entry::File,
                _ => Entry::Link(self.root.read_link(step)?),
            };
            self.entries.insert(step.clone(), entry);
        }
        Ok(())
    }

    /// If nothing is at `path`, keeps it so. Returns whether that is the case.
    pub fn add_absence(&mut self, path: &Path) -> Result<bool> {
        let (way, real) = self.root.trace(path);
        let is_absent = real.is_err_and(|error| error.kind() == ErrorKind::NotFound);
        let Some((missing, way)) = way.split_last().filter(|_| is_absent) else { return Ok(false) };
        self.add_all(way)?;
        self.entries.entry(missing.clone()).or_insert(Entry::Absent);
        Ok(true)
    }

    /// Takes back the absences that pass `test`, and returns whether there were any.
    pub fn remove_absences(&mut self, test: impl Fn(&Path) -> bool) -> bool {
        let before = self.entries.len();
        self.entries.retain(|path, entry| *entry != Entry::Absent || !test(path));
        self.entries.len() < before
    }

    /// Adds a file in place of whatever the root has at `path`, whose folder is a top one. Returns
    /// its real path.
    pub fn add_made_up_file(&mut self, path: &Path) -> Result<PathBuf> {
        let mut folder = path.parent().unwrap_or(path).to_owned();
        if self.root.is_folder(&folder) {
            folder = self.add_way(&folder)?;
        } else {
            self.set(folder.clone(), Entry::Ancestor);
        }
        let real = folder.join(path.file_name().unwrap_or_default());
        self.set(real.clone(), Entry::File);
        Ok(real)
    }

    /// Lets the compute kernel add to the sealed folder `real`, and to those below it.
    pub fn unseal_folders(&mut self, real: &Path) {
        let below =
            self.entries.range_mut(real.to_owned()..).take_while(|it| it.0.starts_with(real));
        for (_, entry) in below.filter(|(_, entry)| matches!(entry, Entry::Folder { .. })) {
            *entry = Entry::Ancestor;
        }
        // A folder that the kernel may add to lists such entries by itself.
        self.entries.retain(|path, entry| *entry != Entry::Unsealed || !path.starts_with(real));
    }
}
