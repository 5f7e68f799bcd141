//! Debian's own kernels in /boot, and which of them DKMS has built Postern's modules for.

use crate::root::Root;
use anyhow::{Context, Result, bail};
use std::path::{Path, PathBuf};

const BOOT: &str = "/boot";
const IMAGE_PREFIX: &str = "vmlinuz-";
const MODULES: [&str; 2] = ["postern_ring", "postern_client"];
/// DKMS compresses a module as the kernel's own are.
const MODULE_ENDINGS: [&str; 4] = ["ko", "ko.xz", "ko.zst", "ko.gz"];
/// The only series that the modules build for. packaging/dkms.conf says the same.
const SERIES: &str = "6.12.";

/// An installed kernel.
pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// Why Postern cannot use it, and what to do.
    pub fault: Option<String>,
}

impl Kernel {
    fn new(root: &Root, release: &str) -> Self {
        let mut kernel = Self { release: release.into(), fault: None };
        let folder = PathBuf::from(format!("/usr/lib/modules/{release}"));
        let is_built = |name: &&str| {
            let file = |ending| folder.join(format!("updates/dkms/{name}.{ending}"));
            MODULE_ENDINGS.iter().any(|ending| root.is_file(&file(ending)))
        };
        let fault = if MODULES.iter().all(is_built) {
            let remedy = format!("has no initrd: run `update-initramfs -c -k {release}`");
            (!root.is_file(&kernel.initrd())).then_some(remedy)
        } else if !release.starts_with(SERIES) {
            Some(format!("cannot have Postern's modules, which need Linux {SERIES}x"))
        } else if !root.is_folder(&folder.join("build")) {
            Some(format!("lacks Postern's modules: install linux-headers-{release}"))
        } else {
            Some(format!(
                "lacks Postern's modules: `dkms autoinstall -k {release}` builds them, \
                 or names the log that says why not"
            ))
        };
        kernel.fault = fault.map(|fault| format!("Linux {release} {fault}"));
        kernel
    }

    /// Its bzImage.
    pub fn image(&self) -> PathBuf {
        Path::new(BOOT).join(format!("{IMAGE_PREFIX}{}", self.release))
    }

    /// Its initrd, which may be missing.
    pub fn initrd(&self) -> PathBuf {
        Path::new(BOOT).join(format!("initrd.img-{}", self.release))
    }

    /// The numbers of its release, without that of the architecture at the end.
    fn version(&self) -> Vec<u64> {
        let version = self.release.rsplit_once('-').map_or(&*self.release, |it| it.0);
        version.split(|c: char| !c.is_ascii_digit()).filter_map(|it| it.parse().ok()).collect()
    }
}

/// All that are installed, the newest last. Of two flavours of one version, a usable one is later.
fn installed(root: &Root) -> Result<Vec<Kernel>> {
    let names = root.list(Path::new(BOOT)).with_context(|| format!("cannot read {BOOT}"))?;
    let releases = names.iter().filter_map(|name| name.to_str()?.strip_prefix(IMAGE_PREFIX));
    let mut kernels: Vec<_> = releases.map(|release| Kernel::new(root, release)).collect();
    kernels.sort_by_key(|kernel| (kernel.version(), kernel.fault.is_none()));
    Ok(kernels)
}

/// The newest kernel, usable or not.
pub fn newest(root: &Root) -> Result<Kernel> {
    installed(root)?.pop().with_context(|| format!("{BOOT} has no kernel"))
}

/// The newest kernel that Postern can use, and a warning if there is a newer one.
pub fn newest_usable(root: &Root) -> Result<(Kernel, Option<String>)> {
    let fault = newest(root)?.fault;
    let Some(usable) = installed(root)?.into_iter().rfind(|kernel| kernel.fault.is_none()) else {
        bail!("{}", fault.unwrap_or_default());
    };
    let warning = fault.map(|fault| format!("Postern gets Linux {}, as {fault}", usable.release));
    Ok((usable, warning))
}
