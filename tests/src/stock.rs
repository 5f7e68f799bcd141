//! Debian's own kernel, cached with the modules that the compute VM's initrd needs.

use crate::tools::Run;
use crate::{cache, network};
use anyhow::{Context, Result, bail};
use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

/// For the disks and the agent's port.
const DRIVERS: &str = "ahci sd_mod nvme ext4 virtio_pci virtio_console";
/// For the other disk and the usual NIC, which the native baseline drives.
const FURTHER_DRIVERS: &str = "virtio_blk e1000e";
const IMAGE: &str = "linux-image-amd64";
const HEADERS: &str = "linux-headers-amd64";
/// Chooses the kernel of every boot that does not choose its own.
const VARIABLE: &str = "POSTERN_KERNEL";

/// Which kernel the compute VM runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Linux {
    /// The tests' own, which has Rust support.
    Small,
    /// Debian's, with the modules built from its headers as DKMS builds them.
    Debian,
}

impl Linux {
    /// The one that a user calls `name`.
    pub fn named(name: &str) -> Result<Self> {
        match name.trim() {
            "small" => Ok(Self::Small),
            "debian" => Ok(Self::Debian),
            _ => bail!("{name:?}: expected small or debian"),
        }
    }

    /// The one that `POSTERN_KERNEL` names, or else the small one.
    pub fn from_environment() -> Result<Self> {
        let name = env::var_os(VARIABLE).filter(|name| !name.is_empty());
        name.map_or(Ok(Self::Small), |name| Self::named(&name.to_string_lossy()).context(VARIABLE))
    }
}

/// The files of a kernel.
pub struct Kernel {
    /// The bzImage.
    pub image: PathBuf,
    /// In the order of loading.
    pub modules: Vec<PathBuf>,
}

/// The kernel that `linux-image-amd64` named when it was first asked for.
pub fn kernel() -> Result<Kernel> {
    read(&cache::cached("stock", DRIVERS, |entry| build(entry, DRIVERS, false))?)
}

/// As [`kernel`], with the folder of its headers. They are a larger download, which CI does without.
pub fn kernel_and_headers() -> Result<(Kernel, PathBuf)> {
    let drivers = format!("{DRIVERS} {FURTHER_DRIVERS}");
    let inputs = format!("{HEADERS} {drivers}");
    let entry = cache::cached("stock", &inputs, |entry| build(entry, &drivers, true))?;
    Ok((read(&entry)?, entry.join("headers").canonicalize()?))
}

fn read(entry: &Path) -> Result<Kernel> {
    let order = fs::read_to_string(entry.join("order"))?;
    let modules = order.lines().map(|name| entry.join(name)).collect();
    Ok(Kernel { image: entry.join("vmlinuz"), modules })
}

fn build(entry: &Path, drivers: &str, with_headers: bool) -> Result<()> {
    eprintln!("fetching Debian's kernel (once; about a minute)");
    let root = entry.join("root");
    let mut mmdebstrap = Command::new("mmdebstrap");
    mmdebstrap.args(["--mode=root", "--variant=extract", "--include", IMAGE]);
    mmdebstrap.args(with_headers.then(|| format!("--include={HEADERS}")));
    network::outside(|| mmdebstrap.arg("trixie").arg(&root).run())?;

    let usr = root.join("usr");
    let folder = fs::read_dir(usr.join("lib/modules"))?.next().context("no modules")??;
    let version = folder.file_name().to_string_lossy().into_owned();
    fs::copy(root.join(format!("boot/vmlinuz-{version}")), entry.join("vmlinuz"))?;
    Command::new("depmod").arg("-b").arg(&usr).arg(&version).run()?;
    let mut modprobe = Command::new("modprobe");
    modprobe.args(["--show-depends", "--all", "-S", &version, "-d"]).arg(&usr);
    let commands = String::from_utf8(modprobe.args(drivers.split(' ')).run()?.stdout)?;

    let mut order = String::new();
    for line in commands.lines().filter_map(|line| line.strip_prefix("insmod ")) {
        let packed = Path::new(line.split(' ').next().unwrap_or(line));
        let name = packed.file_stem().unwrap_or_default().to_string_lossy();
        if let Ok(file) = File::create_new(entry.join(&*name)) {
            Command::new("xzcat").arg(packed).stdout(file).run()?;
            order += &format!("{name}\n");
        }
    }
    fs::write(entry.join("order"), order)?;
    if with_headers {
        keep_headers(&usr, &version, entry)?;
    }
    Ok(fs::remove_dir_all(root)?)
}

/// Moves the headers and Kbuild's programs to `entry`, where the link `headers` leads to them.
fn keep_headers(usr: &Path, version: &str, entry: &Path) -> Result<()> {
    let kbuild = format!("linux-kbuild-{}", version.trim_end_matches("-amd64"));
    fs::create_dir(entry.join("lib"))?;
    fs::rename(usr.join("lib").join(&kbuild), entry.join("lib").join(&kbuild))?;
    fs::rename(usr.join("src"), entry.join("src"))?;
    let headers = Path::new("src").join(format!("linux-headers-{version}"));
    // It includes the common part by an absolute path.
    let makefile = entry.join(&headers).join("Makefile");
    let beside = "$(dir $(lastword $(MAKEFILE_LIST)))../";
    fs::write(&makefile, fs::read_to_string(&makefile)?.replace("/usr/src/", beside))?;
    Ok(std::os::unix::fs::symlink(headers, entry.join("headers"))?)
}
