//! A folder seen as `/`. Links are followed here, not by the kernel, so none leads out of it.
//!
//! The folder is trusted not to change while it is read.

use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

/// Linux follows no more links in one path.
const MAX_LINKS: usize = 40;

/// The system that programs are taken from. Every path in its methods is a path inside it.
pub struct Root {
    folder: PathBuf,
    /// Links such as `/bin` and `/lib`, each with the real folder that it stands for.
    top_links: Vec<(PathBuf, PathBuf)>,
}

/// What resolving a path comes upon.
#[derive(Default)]
struct Trace {
    /// How the path is spelled at each link.
    spellings: Vec<PathBuf>,
    entries: Vec<PathBuf>,
}

impl Root {
    pub fn new(folder: &Path) -> Result<Self> {
        let mut root = Self { folder: folder.into(), top_links: Vec::new() };
        let top = Path::new("/");
        for name in root.list(top).with_context(|| format!("cannot use {folder:?} as the root"))? {
            let link = top.join(name);
            match root.resolve(&link) {
                Ok(real) if real != link && root.is_folder(&real) => {
                    root.top_links.push((link, real))
                }
                _ => {}
            }
        }
        Ok(root)
    }

    /// `path` with every link resolved.
    pub fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.walk(path, &mut Trace::default())
    }

    /// As [`Self::resolve`], with the real path of each entry that it looks at on the way. After an
    /// error, the last of these is where it stopped.
    pub fn trace(&self, path: &Path) -> (Vec<PathBuf>, io::Result<PathBuf>) {
        let mut trace = Trace::default();
        let real = self.walk(path, &mut trace);
        (trace.entries, real)
    }

    /// What the entry at the real path `real` is, without following it.
    pub fn entry(&self, real: &Path) -> io::Result<fs::Metadata> {
        self.outside(real).symlink_metadata()
    }

    /// What the link at the real path `real` holds.
    pub fn read_link(&self, real: &Path) -> io::Result<PathBuf> {
        self.outside(real).read_link()
    }

    /// Links such as `/bin` and `/lib`, each with the real folder that it stands for.
    pub fn top_links(&self) -> &[(PathBuf, PathBuf)] {
        &self.top_links
    }

    /// Whether `path` leads to the file whose real path is `real`.
    pub fn leads_to(&self, path: &Path, real: &Path) -> bool {
        self.resolve(path).is_ok_and(|found| found == real)
    }

    pub fn is_folder(&self, path: &Path) -> bool {
        self.metadata(path).is_ok_and(|metadata| metadata.is_dir())
    }

    pub fn is_file(&self, path: &Path) -> bool {
        self.metadata(path).is_ok_and(|metadata| metadata.is_file())
    }

    pub fn metadata(&self, path: &Path) -> io::Result<fs::Metadata> {
        self.outside(&self.resolve(path)?).metadata()
    }

    /// Opens a regular file. Anything else is refused first: opening a FIFO would wait forever.
    pub fn open(&self, path: &Path) -> Result<fs::File> {
        let outside = self.outside(&self.resolve(path)?);
        ensure!(outside.metadata()?.is_file(), "it is not a regular file");
        Ok(fs::File::open(outside)?)
    }

    /// The names in a folder, sorted.
    pub fn list(&self, path: &Path) -> io::Result<BTreeSet<OsString>> {
        let entries = self.outside(&self.resolve(path)?).read_dir()?;
        entries.map(|entry| Ok(entry?.file_name())).collect()
    }

    /// The normalised names of the file at `path`: as given, at each link on the way, the real one,
    /// and each of these on the other side of a link such as `/lib`.
    pub fn names(&self, path: &Path) -> io::Result<BTreeSet<PathBuf>> {
        let mut trace = Trace::default();
        let real = self.walk(path, &mut trace)?;
        let mut names: BTreeSet<_> = trace.spellings.iter().map(|step| normalise(step)).collect();
        names.retain(|name| self.leads_to(name, &real));
        // `trust=` looks the given name up like this even if a `..` in it follows a link.
        names.extend([normalise(path), real]);
        for name in names.clone() {
            for (link, folder) in &self.top_links {
                names.extend(name.strip_prefix(folder).map(|rest| link.join(rest)));
            }
        }
        Ok(names)
    }

    fn walk(&self, path: &Path, trace: &mut Trace) -> io::Result<PathBuf> {
        let Trace { spellings: steps, entries } = trace;
        let mut real = PathBuf::from("/");
        let mut pending = reversed_components(path);
        while let Some(component) = pending.pop() {
            if component == ".." {
                real.pop();
                continue;
            }
            let next = real.join(component);
            entries.push(next.clone());
            let metadata = self.entry(&next)?;
            if metadata.is_symlink() {
                if steps.len() == MAX_LINKS {
                    return Err(io::Error::other(format!("symbolic links loop at {next:?}")));
                }
                steps.push(pending.iter().rev().fold(next.clone(), |path, part| path.join(part)));
                let target = self.read_link(&next)?;
                if target.is_absolute() {
                    real = "/".into();
                }
                pending.extend(reversed_components(&target));
            } else if metadata.is_dir() || pending.is_empty() {
                real = next;
            } else {
                return Err(io::ErrorKind::NotADirectory.into());
            }
        }
        Ok(real)
    }

    /// Where the entry at the real path `real` is on this machine.
    pub(crate) fn outside(&self, real: &Path) -> PathBuf {
        self.folder.join(real.strip_prefix("/").unwrap_or(real))
    }
}

fn reversed_components(path: &Path) -> Vec<OsString> {
    let steps =
        path.components().filter(|it| !matches!(it, Component::RootDir | Component::CurDir));
    steps.rev().map(|component| component.as_os_str().into()).collect()
}

/// `path` as `trust=` and `open` spell it: absolute, with no `.`, `..` or doubled slash.
pub fn normalise(path: &Path) -> PathBuf {
    let mut normal = PathBuf::from("/");
    for component in reversed_components(path).iter().rev() {
        if component == ".." {
            normal.pop();
        } else {
            normal.push(component);
        }
    }
    normal
}
