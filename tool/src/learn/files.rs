//! Sorts the paths that a program opened: code and settings are sealed, and data is left open.
//!
//! A path that it tried and did not find is in neither list, so that the kernel cannot plant it.

use super::activity::{Opened, Run};
use crate::manifest::Manifest;
use crate::{root::Root, seal};
use anyhow::Result;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
use std::path::{Path, PathBuf};

/// Where installed code and settings are.
const SYSTEM: [&str; 7] = ["/etc", "/usr", "/lib", "/lib64", "/opt", "/bin", "/sbin"];
/// Folders of installed code, wherever they are.
const LIBRARIES: [&str; 4] = ["site-packages", "dist-packages", "node_modules", "lib-dynload"];
/// Their files are made anew for each reader or each boot.
const VOLATILE: [&str; 5] = ["/dev", "/proc", "/sys", "/run", "/var/run"];
/// The endings of code and settings elsewhere.
const SCRIPT_ENDINGS: [&str; 6] = ["py", "pl", "pm", "rb", "js", "lua"];
const OTHER_ENDINGS: [&str; 10] =
    ["pyc", "pth", "so", "conf", "cnf", "cfg", "ini", "curlrc", "pem", "crt"];
/// Anyone who can read the boot medium can read the bundle.
const SECRET_NAMES: [&str; 5] = [".netrc", ".git-credentials", ".pgpass", "credentials", "shadow"];
/// The hypervisor answers for these itself.
const BUILT_IN: [&str; 3] = ["/dev/urandom", "/dev/random", seal::RESOLV_CONF];
/// Under Postern they have no network. Refused, glibc goes on to DNS.
const NAME_SERVICES: [&str; 3] = ["/run/systemd/resolve", "/var/run/nscd", "/run/nscd"];
/// A listed folder is sealed whole up to this size.
const MAX_FOLDER_SIZE: u64 = 128 << 20;
const OTHERS_READ: u32 = 0o004;
/// How much of a file is searched for the mark of a key.
const SNIFFED: u64 = 16 << 10;

/// The `seal` and `open` of one program.
pub struct Files {
    pub seal: BTreeSet<String>,
    /// `None` if no list would let the program work.
    pub open: Option<BTreeSet<String>>,
}

/// What decides about one program's paths.
pub struct Sorter<'a> {
    pub program: &'a Path,
    /// The file that an interpreter was told to run.
    pub script: Option<&'a Path>,
    /// See [`super::activity::Activity::changed`].
    pub changed: &'a BTreeSet<PathBuf>,
}

#[derive(Default)]
struct Sorted {
    seal: BTreeSet<PathBuf>,
    open: BTreeSet<PathBuf>,
    /// Open with all below them.
    open_folders: BTreeSet<PathBuf>,
    listed: BTreeSet<PathBuf>,
}

impl Sorter<'_> {
    pub fn sort(&self, opened: &[&Opened], notes: &mut Vec<String>) -> Result<Files> {
        let own =
            seal::seal(&Root::new(Path::new("/"))?, &Manifest::default(), &[self.program.into()])?;
        let own = own.bundle.parse()?;
        let mut sorted = Sorted::default();
        for path in BTreeSet::from_iter(opened.iter().map(|it| &it.path)) {
            let comes_along = path.is_file() && own.find(path.as_os_str().as_bytes()).is_some();
            if !comes_along && !BUILT_IN.iter().any(|it| path == Path::new(it)) {
                self.place(path, &mut sorted, notes);
            }
        }
        sorted.place_listed();
        self.note_risks(&sorted, notes);
        let relative = opened.iter().find(|it| it.is_relative).map(|it| &it.path);
        if let Some(path) = relative {
            notes.push(format!(
                "It has no `open`, which cannot allow a relative name like the one that it used for \
                 {path:?}. So the kernel can plant any file: give it absolute paths if you can."
            ));
        }
        let (seal, open) = sorted.into_lists(notes);
        Ok(Files { seal, open: relative.is_none().then_some(open) })
    }

    fn note_risks(&self, sorted: &Sorted, notes: &mut Vec<String>) {
        let holds_script = |folder: &&PathBuf| self.script.is_some_and(|it| it.starts_with(folder));
        if let Some(folder) = sorted.open_folders.iter().find(holds_script) {
            notes.push(format!(
                "The kernel can plant modules beside the script, because {folder:?} is open. Keep \
                 code and data in different folders."
            ));
        }
        let is_private = |it: &&PathBuf| it.metadata().is_ok_and(|it| it.mode() & OTHERS_READ == 0);
        for path in sorted.seal.iter().filter(is_private) {
            notes.push(format!(
                "{path:?} is private, but every trusted program can read it once sealed."
            ));
        }
    }

    fn place(&self, path: &Path, sorted: &mut Sorted, notes: &mut Vec<String>) {
        if is_below(path, &NAME_SERVICES) {
            notes.push(format!(
                "It asked {path:?}, whose answers are not traced. If it looked a host up there, \
                 write the host's name in place of its address."
            ));
        } else if let Some(folder) = self.working_folder(path) {
            sorted.open_folders.insert(folder.into());
        } else if path.is_dir() {
            sorted.listed.insert(path.into());
        } else if self.changed.contains(path) || !path.is_file() || is_below(path, &VOLATILE) {
            sorted.open.insert(path.into());
        } else if is_secret(path) {
            notes.push(format!("{path:?} is not sealed, since the bundle keeps no secrets."));
            sorted.open.insert(path.into());
        } else if Some(path) == self.script || is_code_or_settings(path) {
            sorted.seal.extend(python_source(path).into_iter().chain([path.into()]));
        } else {
            sorted.open.insert(path.into());
        }
    }

    /// The folder to open for a path whose name may differ next time: one in a repository, in a
    /// folder that the command made, or one that is gone again.
    fn working_folder<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        if let Some(repository) = path.ancestors().find(|it| it.ends_with(".git")) {
            return Some(repository);
        }
        if path.starts_with("/dev/pts") {
            return Some(Path::new("/dev/pts"));
        }
        let is_new = |it: &&Path| self.changed.contains(*it) && (it.is_dir() || !it.exists());
        let made = path.ancestors().filter(is_new).last()?;
        made.ancestors().find(|it| it.is_dir()).filter(|it| it.parent().is_some())
    }
}

impl Sorted {
    /// A folder above a sealed file can be listed without an entry of its own.
    fn place_listed(&mut self) {
        for folder in std::mem::take(&mut self.listed) {
            let holds = |paths: &BTreeSet<PathBuf>| paths.iter().any(|it| it.starts_with(&folder));
            if is_installed(&folder) {
                if !holds(&self.open) && !holds(&self.open_folders) && suits_sealing(&folder) {
                    self.seal.insert(folder);
                } else if !holds(&self.seal) {
                    self.open.insert(folder);
                }
            } else if !holds(&self.seal) && folder.parent().is_some() {
                self.open_folders.insert(folder);
            }
        }
    }

    /// Without the paths that a folder of the same list covers.
    fn into_lists(self, notes: &mut Vec<String>) -> (BTreeSet<String>, BTreeSet<String>) {
        let mut list = |paths: &BTreeSet<PathBuf>, folders: &BTreeSet<PathBuf>, end: &str| {
            let mut list = BTreeSet::new();
            for path in
                paths.iter().filter(|it| !it.ancestors().skip(1).any(|it| folders.contains(it)))
            {
                match path.to_str().filter(|it| !it.ends_with(char::is_whitespace)) {
                    Some(text) => drop(list.insert(format!("{text}{end}"))),
                    None => notes.push(format!("A configuration cannot name {path:?}.")),
                }
            }
            list
        };
        let mut open = list(&self.open, &self.open_folders, "");
        open.extend(list(&self.open_folders, &self.open_folders, "/"));
        (list(&self.seal, &self.seal, ""), open)
    }
}

/// The script that a run's first argument after the options names.
pub fn script(run: &Run) -> Option<&Path> {
    let argument = run.arguments.iter().flatten().find(|it| !it.starts_with('-'))?;
    let mut paths = run.opened.iter().map(|it| &*it.path);
    let path = paths.find(|it| it.ends_with(argument.trim_start_matches("./")) && it.is_file())?;
    let has_ending = SCRIPT_ENDINGS.iter().any(|it| path.extension() == Some(it.as_ref()));
    (has_ending || start_of(path).starts_with(b"#!")).then_some(path)
}

fn is_below(path: &Path, folders: &[&str]) -> bool {
    folders.iter().any(|folder| path.starts_with(folder))
}

fn is_installed(path: &Path) -> bool {
    is_below(path, &SYSTEM) || path.iter().any(|part| LIBRARIES.iter().any(|it| part == *it))
}

fn is_code_or_settings(path: &Path) -> bool {
    let has = |name: &str| path.iter().any(|part| part == name);
    let is_hidden = path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
    let ending = path.extension().unwrap_or_default();
    is_installed(path)
        || is_hidden
        || has(".config")
        || has(".ssh")
        || SCRIPT_ENDINGS.iter().chain(&OTHER_ENDINGS).any(|it| ending == *it)
        || start_of(path).starts_with(b"-----BEGIN CERTIFICATE")
        || start_of(path).starts_with(b"\x7fELF") && path.to_string_lossy().contains(".so.")
}

fn is_secret(path: &Path) -> bool {
    let is_key = |line: &str| line.starts_with("-----BEGIN") && line.contains("PRIVATE KEY");
    SECRET_NAMES.iter().any(|name| path.ends_with(name))
        || String::from_utf8_lossy(&start_of(path)).lines().any(is_key)
}

fn start_of(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    // One that cannot be read now is judged by its name.
    File::open(path).and_then(|file| file.take(SNIFFED).read_to_end(&mut bytes)).ok();
    bytes
}

/// Python reads a compiled module only if the time of its source agrees, so both are sealed.
fn python_source(compiled: &Path) -> Option<PathBuf> {
    let folder = compiled.parent().filter(|it| it.ends_with("__pycache__"))?.parent()?;
    let module = compiled.file_name()?.to_str()?.split('.').next()?;
    Some(folder.join(format!("{module}.py"))).filter(|source| source.is_file())
}

/// Whether a folder belongs to one package, as /usr/bin does not, and is small and holds no secret.
fn suits_sealing(folder: &Path) -> bool {
    let top = ["/usr/local", "/usr", "/"].iter().find_map(|it| folder.strip_prefix(it).ok());
    if top.is_none_or(|rest| rest.iter().count() < 2) {
        return false;
    }
    let (mut size, mut pending) = (0, vec![folder.to_owned()]);
    while let Some(path) = pending.pop() {
        let Ok(metadata) = path.symlink_metadata() else { return false };
        size += metadata.len();
        if size > MAX_FOLDER_SIZE || path.starts_with("/etc") && path.is_file() && is_secret(&path)
        {
            return false;
        }
        if metadata.is_dir() {
            let Ok(entries) = fs::read_dir(path) else { return false };
            pending.extend(entries.flatten().map(|entry| entry.path()));
        }
    }
    true
}
