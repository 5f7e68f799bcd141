//! What dpkg's database says of the installed packages: their source packages and their files.

use crate::root::Root;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const STATUS: &str = "/var/lib/dpkg/status";
const LISTS: &str = "/var/lib/dpkg/info";
const ARCHITECTURES: [&str; 2] = ["amd64", "all"];

struct Package {
    source: String,
    shared_objects: Vec<PathBuf>,
}

/// Empty on a system without dpkg.
pub struct Packages<'a> {
    root: &'a Root,
    all: Vec<Package>,
    /// The package of each shared object, by its place in `all`.
    owners: HashMap<PathBuf, usize>,
    /// The same for every path, by its hash: a desktop's lists hold half a million.
    by_hash: HashMap<u64, usize>,
}

impl<'a> Packages<'a> {
    pub fn read(root: &'a Root) -> Self {
        let status = read(root, Path::new(STATUS)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let (mut all, mut owners, mut by_hash) = (Vec::new(), HashMap::new(), HashMap::new());
        for (package, list) in status.split("\n\n").filter_map(|it| Package::read(root, it)) {
            owners.extend(package.shared_objects.iter().map(|path| (path.clone(), all.len())));
            for path in paths(&list) {
                by_hash.entry(hash(path)).or_insert(all.len());
            }
            all.push(package);
        }
        Self { root, all, owners, by_hash }
    }

    /// The shared objects of all packages that have the same source as the program's.
    pub fn beside_program(&self, real_path: &Path) -> Vec<&Path> {
        let names = self.names(real_path);
        let owner = names.iter().filter_map(|name| self.by_hash.get(&hash(name.as_ref()))).min();
        let source = owner.map(|&index| &self.all[index].source);
        let siblings = self.all.iter().filter(|package| Some(&package.source) == source);
        siblings.flat_map(|package| &package.shared_objects).map(PathBuf::as_path).collect()
    }

    /// The shared objects of the library's own package. Its source may build far more, as GCC's does.
    pub fn beside_library(&self, real_path: &Path) -> Vec<&Path> {
        let owner = self.names(real_path).iter().find_map(|name| self.owners.get(Path::new(name)));
        owner.iter().flat_map(|&&it| &self.all[it].shared_objects).map(PathBuf::as_path).collect()
    }

    /// A package may list a file by its name under `/lib` or `/bin`.
    fn names(&self, real_path: &Path) -> BTreeSet<std::ffi::OsString> {
        self.root.names(real_path).unwrap_or_default().into_iter().map(Into::into).collect()
    }
}

impl Package {
    /// From its paragraph of the status file, if it is installed, and with its list of paths.
    fn read(root: &Root, paragraph: &str) -> Option<(Self, Vec<u8>)> {
        let field = |name| paragraph.lines().find_map(|line| line.strip_prefix(name));
        let (name, architecture) = (field("Package: ")?, field("Architecture: ")?);
        if !field("Status: ")?.ends_with(" installed") || !ARCHITECTURES.contains(&architecture) {
            return None;
        }
        // A version may follow the name.
        let source = field("Source: ").and_then(|it| it.split(' ').next()).unwrap_or(name).into();
        let lists = [format!("{name}:{architecture}.list"), format!("{name}.list")];
        let list = lists.iter().find_map(|list| read(root, &Path::new(LISTS).join(list)))?;
        let shared_objects = paths(&list).filter(is_shared_object).map(Into::into).collect();
        Some((Self { source, shared_objects }, list))
    }
}

fn read(root: &Root, path: &Path) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    root.open(path).ok()?.read_to_end(&mut bytes).ok().map(|_| bytes)
}

fn hash(path: &Path) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(path.as_os_str())
}

fn paths(list: &[u8]) -> impl Iterator<Item = &Path> {
    let lines = list.split(|byte| *byte == b'\n').filter(|line| line.starts_with(b"/"));
    lines.map(|line| Path::new(OsStr::from_bytes(line)))
}

/// By its name: `.so`, and then at most a version.
fn is_shared_object(path: &&Path) -> bool {
    let name = path.as_os_str().as_bytes();
    let version = name.iter().rev().take_while(|it| it.is_ascii_digit() || **it == b'.').count();
    name[..name.len() - version].ends_with(b".so")
}
