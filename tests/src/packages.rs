//! Builds the Debian packages: each folder of packaging/, with the products added.

use crate::cache::Scratch;
use crate::initrd;
use crate::products::{self, checkout, copy_stripped};
use crate::tools::Run;
use anyhow::Result;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const VERSION: &str = env!("CARGO_PKG_VERSION");
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/postern"),
    ("fish", "usr/share/fish/vendor_completions.d/postern.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_postern"),
];
/// What DKMS builds from. The modules name the ABI's files by relative paths.
const MODULE_SOURCES: [&str; 7] = [
    "abi/src",
    "guest-modules/Kbuild",
    "guest-modules/Makefile",
    "guest-modules/client",
    "guest-modules/common",
    "guest-modules/ring",
    "guest-modules/shim",
];

/// Writes the packages into `output`. `linux` is the build of the compute VM's kernel.
pub fn build(linux: &Path, tool: &Path, output: &Path) -> Result<Vec<PathBuf>> {
    let release = fs::read_to_string(linux.join("include/config/kernel.release"))?;
    let release = release.trim();
    build_with("postern-linux", &|stage| compute(stage, linux, release), release, tool, output)
}

/// As [`build`], with the modules' source for Debian's own kernel in place of a kernel.
pub fn build_for_dkms(tool: &Path, output: &Path) -> Result<Vec<PathBuf>> {
    build_with("postern-dkms", &dkms, "", tool, output)
}

/// The names of the packages in a `field` of `package`, such as `Depends:`.
pub fn related(package: &str, field: &str) -> Result<Vec<String>> {
    let control = checkout().join("packaging").join(package).join("DEBIAN/control");
    let control = fs::read_to_string(control)?.replace("\n ", " ");
    let list = control.lines().find_map(|line| line.strip_prefix(field)).unwrap_or_default();
    Ok(list.split(',').filter_map(|it| it.split_whitespace().next()).map(Into::into).collect())
}

type Fill<'a> = &'a dyn Fn(&Stage) -> Result<()>;

fn build_with(
    compute_name: &str,
    compute: Fill,
    release: &str,
    tool: &Path,
    output: &Path,
) -> Result<Vec<PathBuf>> {
    let scratch = Scratch::new()?;
    fs::create_dir_all(output)?;
    let file = |name: &str| output.join(format!("{name}_{VERSION}_amd64.deb"));
    // The two conflict, and users install all that the folder holds.
    for earlier in ["postern-linux", "postern-dkms"].map(file).iter().filter(|it| it.exists()) {
        fs::remove_file(earlier)?;
    }
    let package = |name: &str, fill: Fill| -> Result<PathBuf> {
        let stage = Stage::new(&scratch, name, release)?;
        let copyright = checkout().join("packaging/copyright");
        stage.copy(&copyright, &format!("usr/share/doc/{name}/copyright"))?;
        fill(&stage)?;
        stage.pack(&file(name))
    };
    Ok(vec![
        package("postern-hypervisor", &hypervisor)?,
        package("postern-comm", &comm)?,
        package(compute_name, compute)?,
        package("postern", &|stage| command(stage, tool))?,
    ])
}

/// The files of one package.
struct Stage(PathBuf);

impl Stage {
    fn new(scratch: &Path, name: &str, release: &str) -> Result<Self> {
        let folder = scratch.join(name);
        Command::new("cp")
            .arg("-r")
            .arg(checkout().join("packaging").join(name))
            .arg(&folder)
            .run()?;
        for entry in folder.join("DEBIAN").read_dir()? {
            let path = entry?.path();
            let text = fs::read_to_string(&path)?;
            fs::write(path, text.replace("@VERSION@", VERSION).replace("@RELEASE@", release))?;
        }
        Ok(Self(folder))
    }

    /// Where to create the package's `path`.
    fn place(&self, path: &str) -> Result<PathBuf> {
        let place = self.0.join(path);
        fs::create_dir_all(place.parent().unwrap_or(&self.0))?;
        Ok(place)
    }

    fn copy(&self, from: &Path, to: &str) -> Result<()> {
        Ok(fs::write(self.place(to)?, fs::read(from)?)?)
    }

    fn pack(self, output: &Path) -> Result<PathBuf> {
        // Whatever the checkout's umask was.
        Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&self.0).run()?;
        let mut dpkg = Command::new("dpkg-deb");
        dpkg.args(["--root-owner-group", "-Zzstd", "--build"]).arg(&self.0).arg(output).run()?;
        Ok(output.into())
    }
}

fn hypervisor(stage: &Stage) -> Result<()> {
    let file = stage.place("usr/lib/postern/hypervisor")?;
    copy_stripped(&products::hypervisor()?, &file)?;
    Ok(fs::set_permissions(file, Permissions::from_mode(0o644))?)
}

fn comm(stage: &Stage) -> Result<()> {
    stage.copy(&products::kernel()?, "usr/lib/postern/comm-vmlinuz")?;
    // Debian's firmware packages share one file, which has the licence of each file in the initrd.
    let licences = Path::new("/usr/share/doc/firmware-realtek/copyright");
    stage.copy(licences, "usr/share/doc/postern-comm/firmware-copyright")?;
    let folder = products::modules(false)?;
    let modules = ["postern_ring.ko", "postern_server.ko"].map(|name| folder.join(name));
    initrd::comm(&stage.place("usr/lib/postern/comm-initrd.img")?, &modules, &[])
}

fn compute(stage: &Stage, linux: &Path, release: &str) -> Result<()> {
    stage.copy(&linux.join("arch/x86/boot/bzImage"), "usr/lib/postern/vmlinuz")?;
    // mkinitramfs looks there for the compressions that the kernel knows.
    stage.copy(&linux.join(".config"), &format!("boot/config-{release}"))?;
    copy_stripped(&products::twin()?, &stage.place("usr/lib/postern/twin")?)?;

    let (usr, modules) = (stage.0.join("usr"), format!("usr/lib/modules/{release}"));
    let mut make = Command::new("make");
    make.arg("-C").arg(linux).args(["modules_install", "INSTALL_MOD_STRIP=1", "DEPMOD=true"]);
    make.arg(format!("INSTALL_MOD_PATH={}", usr.display())).run()?;
    fs::remove_file(stage.0.join(&modules).join("build"))?;
    let built = products::modules_for(linux, false)?;
    for name in ["postern_ring.ko", "postern_client.ko"] {
        copy_stripped(&built.join(name), &stage.place(&format!("{modules}/extra/{name}"))?)?;
    }
    Command::new("depmod").arg("-b").arg(usr).arg(release).run().map(drop)
}

fn dkms(stage: &Stage) -> Result<()> {
    copy_stripped(&products::twin()?, &stage.place("usr/lib/postern/twin")?)?;
    let source = format!("usr/src/postern-{VERSION}");
    let config = fs::read_to_string(checkout().join("packaging/dkms.conf"))?;
    fs::write(stage.place(&format!("{source}/dkms.conf"))?, config.replace("@VERSION@", VERSION))?;
    let mut cp = Command::new("cp");
    cp.current_dir(checkout()).args(["-r", "--parents"]).args(MODULE_SOURCES);
    cp.arg(stage.0.join(source)).run().map(drop)
}

fn command(stage: &Stage, tool: &Path) -> Result<()> {
    copy_stripped(tool, &stage.place("usr/bin/postern")?)?;
    for (shell, path) in COMPLETIONS {
        fs::write(
            stage.place(path)?,
            Command::new(tool).args(["completions", shell]).run()?.stdout,
        )?;
    }
    let pages = stage.0.join("usr/share/man/man1");
    fs::create_dir_all(&pages)?;
    Command::new(tool).arg("manual").arg(&pages).run()?;
    Command::new("gzip").arg("-9nr").arg(&pages).run()?;
    for entry in checkout().join("docs").read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            let name = entry.file_name().to_string_lossy().into_owned();
            stage.copy(&entry.path(), &format!("usr/share/doc/postern/{name}"))?;
        }
    }
    Ok(())
}
