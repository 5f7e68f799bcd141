//! `postern seal`: decides which files a set of programs needs, and under which names.
//!
//! The loader may open sealed files only, and a name is sealed only if every folder and link on its
//! way is, so those go into the view as well. Nothing from the root is ever run.

mod advice;
mod contents;
mod elf;
mod folder;
mod ld_cache;
mod loader;
mod locales;
mod openings;
mod packages;
mod python;
mod run_time;
mod sources;
mod view;

use crate::bundle_file::{BundleFile, stream::Data};
use crate::manifest::{Manifest, Program};
use crate::root::Root;
use anyhow::{Context, Result, ensure};
use contents::Contents;
use ld_cache::LdCache;
use loader::{Loader, Object, Process};
use packages::Packages;
use postern_abi::hypercall::MAX_PROGRAM_PATH;
use sources::{Source, Sources};
use std::path::{Path, PathBuf};
use std::{collections::BTreeSet, rc::Rc};
use view::View;

pub(crate) use view::is_made_up;

pub(crate) const RESOLV_CONF: &str = "/etc/resolv.conf";
/// A trusted program's loopback is the comm VM's, where the DNS forwarder listens.
pub(crate) const MADE_UP_RESOLV_CONF: &[u8] = b"nameserver 127.0.0.1\n";

/// OpenSSL finds its configuration and certificates through the links in this folder.
const OPENSSL_FOLDER: &str = "/usr/lib/ssl";

/// A bundle, and what its user should be told.
pub struct Sealed {
    pub bundle: BundleFile,
    pub warnings: BTreeSet<String>,
}

/// Seals all that `manifest` lists, and `programs` too: without pins, unless it lists them.
pub fn seal(root: &Root, manifest: &Manifest, programs: &[PathBuf]) -> Result<Sealed> {
    let sources = Sources::new(root);
    let mut warnings = BTreeSet::new();
    let loader = Loader::new(&sources, read_ld_cache(&sources, &mut warnings)?);
    let (packages, contents, view) = (Packages::read(root), Contents::default(), View::new(root));
    let mut sealer =
        Sealer { root, loader: &loader, packages, contents, view, programs: Vec::new(), warnings };
    let cannot_seal = |path: &Path| format!("cannot seal {path:?}");
    for program in &manifest.programs {
        sealer.add_program(program.clone()).with_context(|| cannot_seal(&program.path))?;
    }
    for path in programs {
        sealer.add_unpinned(path).with_context(|| cannot_seal(path))?;
    }
    for path in manifest.programs.iter().flat_map(|program| &program.seal).chain(&manifest.seal) {
        sealer.add_file_or_folder(path).with_context(|| cannot_seal(path))?;
    }
    sealer.finish()
}

fn read_ld_cache(sources: &Sources, warnings: &mut BTreeSet<String>) -> Result<LdCache> {
    let path = Path::new(ld_cache::PATH);
    if !sources.root.is_file(path) {
        return Ok(LdCache::default());
    }
    let source = sources.read(path).with_context(|| format!("cannot seal {path:?}"))?;
    Ok(LdCache::parse(&source.data.to_vec()?).unwrap_or_else(|| {
        warnings.insert(format!("{path:?} is damaged and was not searched; run ldconfig"));
        LdCache::default()
    }))
}

struct Sealer<'a> {
    root: &'a Root,
    loader: &'a Loader<'a>,
    packages: Packages<'a>,
    contents: Contents,
    view: View<'a>,
    programs: Vec<(Program, Process<'a>)>,
    warnings: BTreeSet<String>,
}

impl Sealer<'_> {
    fn add_program(&mut self, program: Program) -> Result<()> {
        require_absolute(&program.path)?;
        let process = self.loader.start(&program.path)?;
        let Object { elf, source, .. } = &process.objects[0];
        let real_path = &source.real_path;
        ensure!(elf.is_program(), "it is a library, not a program; add it with --seal");
        ensure!(elf.headers.is_some(), "no segment maps its program headers");
        ensure!(
            real_path.as_os_str().len() <= MAX_PROGRAM_PATH,
            "its real path {real_path:?} is longer than {MAX_PROGRAM_PATH} bytes"
        );
        ensure!(!self.has_program(real_path), "the manifest lists {real_path:?} twice");
        self.warnings.extend(advice::warnings(self.root, &program, real_path));
        self.add_names(&program.path)?;
        self.programs.push((program, process));
        Ok(())
    }

    fn add_unpinned(&mut self, path: &Path) -> Result<()> {
        require_absolute(path)?;
        if self.has_program(&self.root.resolve(path)?) {
            return self.add_names(path).map(drop);
        }
        self.add_program(Program { path: path.into(), ..Program::default() })
    }

    fn has_program(&self, real_path: &Path) -> bool {
        self.programs.iter().any(|(_, process)| process.objects[0].source.real_path == real_path)
    }

    fn add_file_or_folder(&mut self, path: &Path) -> Result<()> {
        require_absolute(path)?;
        if !self.root.is_folder(path) {
            let source = self.add_names(path)?;
            return self.add_libraries(path, &source);
        }
        for file in folder::seal(&mut self.view, path, &mut self.warnings)? {
            let source = self.add_names(&file).with_context(|| format!("{file:?}"))?;
            // A folder of plug-ins often holds some that cannot be loaded.
            if let Err(error) = self.add_libraries(&file, &source) {
                self.warnings.insert(format!("{file:?} is sealed but will not load: {error:#}"));
            }
        }
        Ok(())
    }

    fn add_libraries(&mut self, path: &Path, source: &Source) -> Result<()> {
        if !elf::is_loadable(&source.data) {
            return Ok(());
        }
        let elf = elf::Elf::parse(&source.data)?;
        if elf.is_program() && elf.soname.is_none() {
            return self.add_process(&mut self.loader.start(path)?);
        }
        // Any of the programs may load it, and may lend it an RPATH or a library of its own.
        let hosts = self.programs.iter_mut().map(|(_, process)| process);
        let dynamic_hosts = hosts.filter(|host| host.objects[0].elf.interpreter.is_some());
        let loaded = dynamic_hosts.filter_map(|host| host.open(path.as_os_str()).ok()).count();
        if loaded == 0 {
            self.add_process(&mut self.loader.start(path)?)?;
        }
        Ok(())
    }

    fn add_process(&mut self, process: &mut Process) -> Result<()> {
        run_time::load(process, &self.packages, &mut self.warnings);
        for object in &process.objects {
            self.add_names(&object.path)?;
            // A library that was given by its real path is still opened by its soname.
            let Some(soname) = &object.elf.soname else { continue };
            let cached = self.loader.cache.find(soname).iter().map(|it| it.path.clone());
            for path in cached.chain([object.path.with_file_name(soname)]) {
                if self.root.leads_to(&path, &object.source.real_path) {
                    self.add_names(&path)?;
                }
            }
        }
        Ok(())
    }

    fn add_names(&mut self, path: &Path) -> Result<Rc<Source>> {
        let source = self.loader.sources.read(path)?;
        self.view.add_way(path)?;
        self.root.names(path)?.into_iter().try_for_each(|name| self.contents.add(name, &source))?;
        Ok(source)
    }

    fn add_system_files(&mut self) -> Result<()> {
        if self.root.is_file(Path::new(ld_cache::PATH)) {
            self.add_names(Path::new(ld_cache::PATH))?;
        }
        if !self.contents.has(Path::new(RESOLV_CONF)) {
            let real_path = self.view.add_made_up_file(Path::new(RESOLV_CONF))?;
            let data = Data::Memory(MADE_UP_RESOLV_CONF.into());
            let source = Source { real_path, data, mode: 0o644, modified: 0 };
            self.contents.add(RESOLV_CONF.into(), &Rc::new(source))?;
        }
        Ok(())
    }

    /// Adds the links by which programs commonly reach what is sealed.
    fn add_usual_links(&mut self) -> Result<()> {
        let folder = Path::new(OPENSSL_FOLDER);
        for name in self.root.list(folder).unwrap_or_default() {
            let link = folder.join(name);
            match self.root.resolve(&link) {
                Ok(real) if self.view.holds(&real) && self.root.is_file(&real) => {
                    self.add_names(&link)?;
                }
                Ok(real) if self.view.holds(&real) => self.view.add_way(&link).map(drop)?,
                _ => {}
            }
        }
        for (link, real) in self.root.top_links() {
            if self.view.holds(real) {
                self.view.add_way(link)?;
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Sealed> {
        let mut processes = std::mem::take(&mut self.programs);
        processes.iter_mut().try_for_each(|(_, process)| self.add_process(process))?;
        for (pins, _) in &processes {
            openings::add(&mut self.view, pins, &mut self.warnings);
        }
        // After the openings, which must not take these absences back.
        for (pins, _) in &processes {
            for file in python::seal_search(&mut self.view, pins, &mut self.warnings)? {
                self.add_names(&file).with_context(|| format!("cannot seal {file:?}"))?;
            }
        }
        let glibcs = processes.iter().filter_map(|(_, process)| run_time::glibc_folder(process));
        for path in locales::wanted(&self.view, &glibcs.collect(), &mut self.warnings) {
            self.add_file_or_folder(&path)?;
        }
        self.add_system_files()?;
        self.add_usual_links()?;
        let programs = processes.iter().map(|(pins, process)| {
            let image = &process.objects[0];
            let loader = image.elf.interpreter.as_ref().map(|_| &process.objects[1]);
            contents::Program { pins, image, loader }
        });
        let bundle = self.contents.to_bundle(&self.view, &programs.collect::<Vec<_>>())?;
        Ok(Sealed { bundle, warnings: self.warnings })
    }
}

fn require_absolute(path: &Path) -> Result<()> {
    ensure!(path.is_absolute(), "it is not an absolute path");
    Ok(())
}
