//! All that one boot needs, gathered in memory before anything is written.

use super::{durable, kernels};
use crate::root::Root;
use crate::settings::{self, Settings};
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Path, PathBuf};

pub const HYPERVISOR: &str = "hypervisor";
pub const KERNEL: &str = "vmlinuz";
pub const INITRD: &str = "initrd.img";
pub const COMM_KERNEL: &str = "comm-vmlinuz";
pub const COMM_INITRD: &str = "comm-initrd.img";
pub const BUNDLE: &str = "bundle";

/// Each file's name, where a package puts it, and that package.
const PACKAGED: [(&str, &str, &str); 5] = [
    (HYPERVISOR, "/usr/lib/postern", "postern-hypervisor"),
    (KERNEL, "/usr/lib/postern", "postern-linux"),
    (INITRD, "/var/lib/postern", "postern-linux"),
    (COMM_KERNEL, "/usr/lib/postern", "postern-comm"),
    (COMM_INITRD, "/usr/lib/postern", "postern-comm"),
];

/// Only `postern-linux` has this file. Without it, Postern boots Debian's own kernel.
pub(super) const OWN_KERNEL: &str = "/usr/lib/postern/vmlinuz";

/// The contents of each file, by its name.
pub type Files = BTreeMap<&'static str, Vec<u8>>;

/// The files of the user's Linux, by their paths on this computer and not in the root.
pub struct Linux {
    /// Its bzImage.
    pub kernel: PathBuf,
    /// Its initrd.
    pub initrd: PathBuf,
}

pub struct BootFiles {
    pub files: Files,
    /// The hypervisor's whole command line.
    pub options: Vec<String>,
    pub linux_arguments: Vec<String>,
    pub comm_arguments: Vec<String>,
    pub warnings: BTreeSet<String>,
}

impl BootFiles {
    /// Takes everything from `root`, but for `linux` if that is given.
    pub fn gather(root: &Root, settings: Settings, linux: Option<Linux>) -> Result<Self> {
        let Settings { manifest, mut options, linux_arguments, comm_arguments, origin, .. } =
            settings;
        let (mut files, mut warnings) = (BTreeMap::new(), BTreeSet::new());
        if let Some(Linux { kernel, initrd }) = linux {
            let here = Root::new(Path::new("/"))?;
            for (name, path) in [(KERNEL, kernel), (INITRD, initrd)] {
                let bytes = read(&here, &std::path::absolute(&path)?);
                files.insert(name, bytes.with_context(|| format!("cannot read {path:?}"))?);
            }
        }
        if !files.contains_key(KERNEL) && !root.is_file(Path::new(OWN_KERNEL)) {
            let (kernel, warning) = kernels::newest_usable(root)
                .context("neither postern-dkms nor postern-linux provides a kernel")?;
            files.extend(files_of(root, &kernel)?);
            warnings.extend(warning);
        }
        for (name, folder, package) in PACKAGED {
            if files.contains_key(name) {
                continue;
            }
            let path = Path::new(folder).join(name);
            let cannot_read = || format!("cannot read {path:?}, of the package {package}");
            files.insert(name, read(root, &path).with_context(cannot_read)?);
        }
        if manifest.programs.is_empty() {
            warnings.insert("no program is trusted, so none can use the network".into());
        } else {
            let sealed = origin.seal(root, &manifest, &[])?;
            options.push(sealed.bundle.boot_option());
            files.insert(BUNDLE, sealed.bundle.to_vec()?);
            warnings.extend(sealed.warnings);
        }
        warnings.extend(origin.warnings);
        settings::parse_options(&options)?;
        Ok(Self { files, options, linux_arguments, comm_arguments, warnings })
    }

    pub fn has_bundle(&self) -> bool {
        self.files.contains_key(BUNDLE)
    }

    /// Writes the files into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        write(&self.files, folder)
    }
}

/// A folder name that changes with the files, so that new ones never overwrite those in use.
pub(super) fn name(files: &Files) -> String {
    let mut hash = Sha256::new();
    for bytes in files.values() {
        hash.update(bytes.len().to_le_bytes());
        hash.update(bytes);
    }
    format!("{:.16x}", hash.finalize())
}

/// Only root may read them: the bundle and the initrd may hold keys.
pub(super) fn write(files: &Files, folder: &Path) -> Result<()> {
    durable::create_folder(folder)?;
    files.iter().try_for_each(|(name, it)| durable::write(&folder.join(name), it, 0o600))
}

/// What [`write()`] put in `folder`. `has_bundle` says whether the bundle must be there.
pub(super) fn read_back(root: &Root, folder: &Path, has_bundle: bool) -> Result<Files> {
    let names = PACKAGED.iter().map(|it| it.0).chain(has_bundle.then_some(BUNDLE));
    read_all(root, names.map(|name| (name, folder.join(name))))
}

/// The image and the initrd of one of Debian's kernels.
pub(super) fn files_of(root: &Root, kernel: &kernels::Kernel) -> Result<Files> {
    read_all(root, [(KERNEL, kernel.image()), (INITRD, kernel.initrd())])
}

fn read_all(
    root: &Root,
    paths: impl IntoIterator<Item = (&'static str, PathBuf)>,
) -> Result<Files> {
    let read = |path: &Path| read(root, path).with_context(|| format!("cannot read {path:?}"));
    paths.into_iter().map(|(name, path)| Ok((name, read(&path)?))).collect()
}

fn read(root: &Root, path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    root.open(path)?.read_to_end(&mut bytes)?;
    ensure!(!bytes.is_empty(), "it is empty");
    Ok(bytes)
}
