//! A scratch root with small programs from gcc, and shorthands to seal and to look into a bundle.

use postern::{bundle_file::BundleFile, manifest::Manifest, root::Root, seal::Sealed};
use std::path::{Path, PathBuf};
use std::{fs, io::Read, process::Command};
use tempfile::{NamedTempFile, TempDir};

pub struct Tree {
    folder: TempDir,
    bundles: TempDir,
}

impl Tree {
    /// An empty system with a merged /usr and a stand-in for the loader.
    pub fn new() -> Self {
        let tree = Self { folder: TempDir::new().unwrap(), bundles: TempDir::new().unwrap() };
        tree.link("/bin", "usr/bin");
        tree.link("/lib", "usr/lib");
        tree.library("/usr/lib/ld.so", "");
        tree
    }

    /// Where `path` is on this machine.
    pub fn at(&self, path: &str) -> PathBuf {
        let outside = self.folder.path().join(&path[1..]);
        fs::create_dir_all(outside.parent().unwrap()).unwrap();
        outside
    }

    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.at(path), contents).unwrap();
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.at(path)).unwrap()
    }

    pub fn remove(&self, path: &str) {
        fs::remove_file(self.at(path)).unwrap();
    }

    pub fn link(&self, path: &str, target: impl AsRef<Path>) {
        std::os::unix::fs::symlink(target, self.at(path)).unwrap();
    }

    /// Compiles a file that is unlike any other. Paths in `flags` are relative to the tree.
    pub fn gcc(&self, path: &str, flags: &str) {
        self.write("/it.c", format!("char name[] = {path:?}; int main(void) {{ return 0; }}"));
        let mut gcc = Command::new("gcc");
        gcc.current_dir(self.at("/")).args(["it.c", "-Wl,--no-as-needed", "-o"]).arg(self.at(path));
        run(gcc.args(flags.split_whitespace()));
    }

    pub fn library(&self, path: &str, flags: &str) {
        let soname = path.rsplit('/').next().unwrap();
        self.gcc(path, &format!("-nostdlib -shared -Wl,-soname,{soname} {flags}"));
    }

    pub fn program(&self, path: &str, flags: &str) {
        self.gcc(path, &format!("-nostdlib -pie -Wl,-e,main,--dynamic-linker,/lib/ld.so {flags}"));
    }

    pub fn root(&self) -> Root {
        Root::new(self.folder.path()).unwrap()
    }

    /// Seals `programs` and `files`.
    pub fn seal(&self, programs: &[&str], files: &[&str]) -> anyhow::Result<Sealed> {
        let paths = |all: &[&str]| all.iter().map(PathBuf::from).collect::<Vec<_>>();
        let manifest = Manifest { seal: paths(files), ..Manifest::default() };
        self.store(postern::seal::seal(&self.root(), &manifest, &paths(programs))?)
    }

    /// Seals by a manifest, given without its version.
    pub fn seal_manifest(&self, text: &str, programs: &[PathBuf]) -> anyhow::Result<Sealed> {
        let manifest = Manifest::parse(format!("version = 1\n{text}").as_bytes()).unwrap();
        self.store(postern::seal::seal(&self.root(), &manifest, programs)?)
    }

    /// Writes the bundle and reads it back, after which the tree may change.
    fn store(&self, sealed: Sealed) -> anyhow::Result<Sealed> {
        let (_, path) = NamedTempFile::new_in(&self.bundles)?.keep()?;
        sealed.bundle.write(&path)?;
        Ok(Sealed { bundle: BundleFile::read(&path)?, ..sealed })
    }
}

/// The standard output of a command that must succeed.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// What the hypervisor would find under `name`.
pub fn contents(sealed: &Sealed, name: &str) -> Option<Vec<u8>> {
    let bundle = sealed.bundle.parse().unwrap();
    let (file, mut bytes) = (&bundle.files[bundle.find(name.as_bytes())?], Vec::new());
    bundle.contents(file).unwrap().read_to_end(&mut bytes).unwrap();
    Some(bytes)
}

pub fn has(sealed: &Sealed, name: &str) -> bool {
    contents(sealed, name).is_some()
}

pub fn warns(sealed: &Sealed, part: &str) -> bool {
    sealed.warnings.iter().any(|warning| warning.contains(part))
}

#[track_caller]
pub fn assert_refused<T>(result: anyhow::Result<T>, parts: &[&str]) {
    let message = format!("{:#}", result.err().expect("it was accepted"));
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}
