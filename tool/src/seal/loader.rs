//! Finds libraries as glibc's loader would (see ld.so(8)), without running it.
//!
//! `LD_LIBRARY_PATH` and relative folders play no part: the hypervisor drops the first, and the
//! second would depend on the caller.

use super::elf::{self, Elf};
use super::ld_cache::{Candidate, LdCache};
use super::sources::{Source, Sources};
use anyhow::{Context, Result, ensure};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// The subfolders of `glibc-hwcaps`. The processor at boot picks one, so all are sealed.
const VARIANTS: [&str; 3] = ["x86-64-v4", "x86-64-v3", "x86-64-v2"];

/// What a distribution compiles into its loader.
struct Layout {
    /// The value of `$LIB`.
    lib: &'static str,
    default_folders: &'static [&'static str],
}

const MULTIARCH: Layout = Layout {
    lib: "lib/x86_64-linux-gnu",
    default_folders: &["/lib/x86_64-linux-gnu", "/usr/lib/x86_64-linux-gnu", "/lib", "/usr/lib"],
};
const LIB64: Layout =
    Layout { lib: "lib64", default_folders: &["/lib64", "/usr/lib64", "/lib", "/usr/lib"] };

/// An ELF file in a process.
pub struct Object {
    /// The path by which it is opened, not normalised.
    pub path: PathBuf,
    pub source: Rc<Source>,
    pub elf: Elf,
    /// The name that it was asked for by.
    name: OsString,
    /// The index of the object that asked.
    parent: Option<usize>,
}

/// The loader of one root.
pub struct Loader<'a> {
    pub sources: &'a Sources<'a>,
    pub cache: LdCache,
    layout: Layout,
}

/// The objects of one process in the order of loading: the program, its interpreter, libraries.
pub struct Process<'a> {
    pub loader: &'a Loader<'a>,
    pub objects: Vec<Object>,
    /// How many of them are loaded at the start. The rest may or may not be loaded later.
    resident: usize,
}

impl<'a> Loader<'a> {
    pub fn new(sources: &'a Sources<'a>, cache: LdCache) -> Self {
        let is_multiarch = sources.root.is_folder(Path::new(MULTIARCH.default_folders[0]));
        Self { sources, cache, layout: if is_multiarch { MULTIARCH } else { LIB64 } }
    }

    /// Loads the ELF file at `path` and all that it needs.
    pub fn start(&'a self, path: &Path) -> Result<Process<'a>> {
        let mut first = self.object(path, None)?;
        if first.elf.is_program() {
            // A program's `$ORIGIN` comes from /proc/self/exe.
            first.path = first.source.real_path.clone();
        }
        let interpreter = first.elf.interpreter.as_ref().map(|path| {
            ensure!(path.is_absolute(), "its loader {path:?} is not an absolute path");
            self.object(path, None).with_context(|| format!("its loader {path:?}"))
        });
        let objects = [Some(first), interpreter.transpose()?].into_iter().flatten().collect();
        let mut process = Process { loader: self, objects, resident: usize::MAX };
        process.load_needed(0)?;
        process.resident = process.objects.len();
        Ok(process)
    }

    fn object(&self, path: &Path, parent: Option<usize>) -> Result<Object> {
        let source = self.sources.read(path)?;
        let elf = Elf::parse(&source.data)?;
        Ok(Object { path: path.into(), source, elf, name: path.into(), parent })
    }

    /// Replaces `$ORIGIN`, `$LIB` and `$PLATFORM`, with or without braces.
    fn expand(&self, text: &[u8], object: &Object) -> PathBuf {
        let origin = object.path.parent().unwrap_or(&object.path).as_os_str().as_bytes();
        let tokens: [(&[u8], &[u8]); 3] =
            [(b"ORIGIN", origin), (b"LIB", self.layout.lib.as_bytes()), (b"PLATFORM", b"x86_64")];
        let mut pieces = text.split(|byte| *byte == b'$');
        let mut expanded = pieces.next().unwrap_or_default().to_vec();
        for piece in pieces {
            let known =
                tokens.iter().find_map(|(name, value)| Some([value, after_token(piece, name)?]));
            expanded.extend(known.unwrap_or([b"$", piece]).concat());
        }
        OsString::from_vec(expanded).into()
    }
}

fn after_token<'a>(text: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    if let Some(braced) = text.strip_prefix(b"{") {
        return braced.strip_prefix(name)?.strip_prefix(b"}");
    }
    let rest = text.strip_prefix(name)?;
    let goes_on = rest.first().is_some_and(|next| next.is_ascii_alphanumeric() || *next == b'_');
    (!goes_on).then_some(rest)
}

impl Process<'_> {
    /// As `dlopen` from the program. Returns whether `name` exists. An error changes nothing.
    pub fn open(&mut self, name: &OsStr) -> Result<bool> {
        let before = self.objects.len();
        let result = self.load(name, 0).and_then(|found| self.load_needed(before).map(|()| found));
        if result.is_err() {
            self.objects.truncate(before);
        }
        result
    }

    /// Breadth first, since the first library of a name serves all who need it.
    fn load_needed(&mut self, mut index: usize) -> Result<()> {
        while let Some(object) = self.objects.get(index) {
            let path = object.path.clone();
            for name in object.elf.needed.clone() {
                let found = self.load(&name, index)?;
                ensure!(found, "the library {name:?}, which {path:?} needs, is missing");
            }
            index += 1;
        }
        Ok(())
    }

    fn load(&mut self, name: &OsStr, parent: usize) -> Result<bool> {
        let name = self.loader.expand(name.as_bytes(), &self.objects[parent]).into_os_string();
        let answers = |it: &Object| it.name == name || it.elf.soname.as_ref() == Some(&name);
        match self.objects.iter().position(answers) {
            Some(index) if index < self.resident => Ok(true),
            // Another plug-in's library serves only if that plug-in happens to be loaded first.
            loaded => Ok(self.search(&name, parent)? || loaded.is_some()),
        }
    }

    fn search(&mut self, name: &OsStr, parent: usize) -> Result<bool> {
        let sources = self.loader.sources;
        let mut found = false;
        for Candidate { path, is_variant } in self.candidates(name, parent) {
            if !path.is_absolute() || !sources.root.is_file(&path) {
                continue;
            }
            let context = || format!("the library {path:?}");
            if elf::is_foreign(&sources.read(&path).with_context(context)?.data) {
                continue;
            }
            let mut object = self.loader.object(&path, Some(parent)).with_context(context)?;
            if self.objects.iter().any(|it| Rc::ptr_eq(&it.source, &object.source)) {
                // A second name for a loaded file, whose needs are met. This also ends cycles.
                object.elf.needed.clear();
            }
            if !self.objects.iter().any(|it| it.path == path) {
                self.objects.push(Object { name: name.into(), ..object });
            }
            found = true;
            if !is_variant {
                break;
            }
        }
        Ok(found)
    }

    /// Where the loader looks for `name` on behalf of object `index`, in order.
    fn candidates(&self, name: &OsStr, index: usize) -> Vec<Candidate> {
        if name.as_bytes().contains(&b'/') {
            return vec![Candidate { path: name.into(), is_variant: false }];
        }
        let mut all: Vec<_> =
            self.own_folders(index).iter().flat_map(|folder| in_folder(folder, name)).collect();
        let defaults = self.loader.layout.default_folders;
        let cached = self.loader.cache.find(name).iter().cloned();
        if self.objects[index].elf.no_default_folders {
            all.extend(cached.filter(|it| !defaults.iter().any(|top| it.path.starts_with(top))));
        } else {
            all.extend(cached);
            all.extend(defaults.iter().flat_map(|folder| in_folder(Path::new(folder), name)));
        }
        all
    }

    /// An object's RUNPATH if it has one, else the RPATH of it and of each that led to it.
    fn own_folders(&self, index: usize) -> Vec<PathBuf> {
        let folders = |list: &OsString, object| -> Vec<_> {
            let folders = list.as_bytes().split(|byte| *byte == b':');
            folders.map(|folder| self.loader.expand(folder, object)).collect()
        };
        let object = &self.objects[index];
        if let Some(runpath) = &object.elf.runpath {
            return folders(runpath, object);
        }
        std::iter::successors(Some(object), |it| Some(&self.objects[it.parent?]))
            .filter(|it| it.elf.runpath.is_none())
            .filter_map(|it| Some(folders(it.elf.rpath.as_ref()?, it)))
            .flatten()
            .collect()
    }
}

fn in_folder(folder: &Path, name: &OsStr) -> Vec<Candidate> {
    let variant = |variant| folder.join("glibc-hwcaps").join(variant).join(name);
    let mut all = VARIANTS.map(|it| Candidate { path: variant(it), is_variant: true }).to_vec();
    all.push(Candidate { path: folder.join(name), is_variant: false });
    all
}
