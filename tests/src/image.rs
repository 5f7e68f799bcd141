//! Turns the description of a boot into disks: builds, stages the guest's files, and seals.

use crate::boot::Boot;
use crate::files::Overlay;
use crate::medium::Medium;
use crate::products::{self, copy_stripped};
use crate::qemu::{Disks, Firmware, GuestDisks};
use crate::tools::Run;
use crate::{debian, initrd};
use anyhow::Result;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The console is COM2. Nobody is there to see a prompt or a second boot. On a busy host the
/// emulated timer can come late. Linux would take it for broken, or else the TSC, without which
/// each look at the time is a system call.
const COMPUTE_ARGS: [&str; 4] =
    ["console=ttyS1,115200", "panic=-1", "no_timer_check", "tsc=reliable"];
/// Each character of the comm VM's console costs exits. Its init turns the messages back on.
const COMM_ARGS: [&str; 1] = ["quiet"];
/// Tells the compute VM's init to set up the NIC itself.
const NATIVE_ARG: &str = "postern.native";
/// Plain Linux sizes BARs with decoding off, which QEMU survives only while no other core runs:
/// see docs/testing.md. The init starts the other cores afterwards.
pub const ONE_CORE_AT_FIRST: &str = "maxcpus=1";

pub fn build(boot: &Boot, scratch: &Path) -> Result<Disks> {
    let root = debian::root(&boot.packages)?;
    let guest = GuestDisks { root: root.image, files: scratch.join("files.tar") };
    let files = Overlay::new(scratch.join("files"), Some(root.folder))?;
    stage(boot, &files)?;
    files.archive(&guest.files)?;
    let disks = Disks { boot: scratch.join("boot.img"), guest: Some(guest) };
    let medium = if boot.native { native(boot, scratch)? } else { postern(boot, &files, scratch)? };
    medium.write(&disks.boot)?;
    Ok(disks)
}

fn stage(boot: &Boot, files: &Overlay) -> Result<()> {
    boot.files.iter().try_for_each(|(source, to)| files.add(source, to))?;
    let mut programs = vec![
        (products::helper("postern-agent"), "/usr/local/sbin/postern-agent"),
        (products::helper("postern-counters"), "/usr/local/bin/postern-counters"),
    ];
    if !boot.without_relay {
        programs
            .push((boot.twin.clone().map_or_else(products::twin, Ok)?, "/usr/lib/postern/twin"));
        programs.push((products::tool()?, "/usr/bin/postern"));
    }
    programs.iter().try_for_each(|(from, to)| copy_stripped(from, &files.place(to)?))
}

fn native(boot: &Boot, scratch: &Path) -> Result<Medium> {
    let initrd = scratch.join("initrd");
    initrd::compute(&initrd, &[&boot.compute_drivers[..], &boot.compute_modules].concat())?;
    let kernel = boot.compute_kernel.clone().map_or_else(products::kernel, Ok)?;
    let mut medium = Medium::default();
    let mut arguments = words(NATIVE_ARG, &COMPUTE_ARGS, &boot.compute_args);
    arguments.insert(0, ONE_CORE_AT_FIRST.into());
    medium.load("linux", &kernel, &arguments);
    medium.load("initrd", &initrd, &[]);
    Ok(medium)
}

fn postern(boot: &Boot, files: &Overlay, scratch: &Path) -> Result<Medium> {
    let mut medium = Medium::default();
    let hypervisor = scratch.join("postern");
    copy_stripped(&boot.hypervisor.clone().map_or_else(products::hypervisor, Ok)?, &hypervisor)?;
    let trusted = if boot.without_trust_options { &[][..] } else { &boot.trust };
    let mut options: Vec<_> = trusted.iter().map(|spec| format!("trust={spec}")).collect();
    options.extend(boot.options.clone());
    let sealed = if boot.bundle.is_none() { seal(boot, files, scratch)? } else { None };
    // An installation names its bundle.
    options.extend(sealed.as_ref().filter(|_| boot.config.is_some()).map(|it| it.option.clone()));
    medium.load("multiboot2", &hypervisor, &options);
    if boot.hardware.firmware == Firmware::Bios && !boot.hardware.vesa {
        medium.keep_text_mode();
    }

    let mut module = |file: &Path, words: &[String]| medium.load("module2 --nounzip", file, words);
    if let Some(kernel) = &boot.compute_kernel {
        let copy = scratch.join("compute-kernel");
        fs::copy(kernel, &copy)?;
        module(&copy, &["kernel".into()]);
        module(&products::kernel()?, &["comm-kernel".into()]);
    } else {
        module(&products::kernel()?, &["kernel".into()]);
    }

    let compute = scratch.join("compute-initrd");
    let linux = boot.compute_headers.clone().map_or_else(products::linux_folder, Ok)?;
    let client = modules(boot, &linux, "postern_client.ko", &boot.compute_modules)?;
    initrd::compute(&compute, &[&boot.compute_drivers[..], &client].concat())?;
    module(&compute, &words("compute-initrd", &COMPUTE_ARGS, &boot.compute_args));

    let comm = scratch.join("comm-initrd");
    let server =
        modules(boot, &products::linux_folder()?, "postern_server.ko", &boot.comm_modules)?;
    initrd::comm(&comm, &server, &boot.comm_files)?;
    module(&comm, &words("comm-initrd", &COMM_ARGS, &boot.comm_args));

    if let Some(bundle) = sealed.map(|it| it.file).or(boot.bundle.clone()) {
        module(&bundle, &["bundle".into()]);
    }
    Ok(medium)
}

fn words(first: &str, usual: &[&str], further: &[String]) -> Vec<String> {
    [first].iter().chain(usual).map(|word| word.to_string()).chain(further.to_vec()).collect()
}

/// One VM's modules, in the order of loading.
fn modules(boot: &Boot, linux: &Path, own: &str, further: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if boot.without_relay {
        return Ok(further.to_vec());
    }
    let folder =
        boot.modules.clone().map_or_else(|| products::modules_for(linux, boot.faults), Ok)?;
    Ok([&[folder.join("postern_ring.ko"), folder.join(own)], further].concat())
}

struct Bundle {
    file: PathBuf,
    /// The word `bundle=sha256:HEX`.
    option: String,
}

/// Runs `postern seal`, if there is anything to seal.
fn seal(boot: &Boot, files: &Overlay, scratch: &Path) -> Result<Option<Bundle>> {
    let manifest = match (&boot.config, &boot.manifest) {
        (Some(config), _) => Some(("postern.toml", config.bytes())),
        (None, Some(text)) => Some(("manifest.toml", text.as_bytes())),
        (None, None) if boot.trust.is_empty() && boot.seal.is_empty() => return Ok(None),
        (None, None) => None,
    };
    let (root, bundle) = (scratch.join("root"), scratch.join("bundle"));
    files.merge(&root)?;
    let mut seal = Command::new(products::tool()?);
    seal.arg("seal").arg("--root").arg(&root).arg("--output").arg(&bundle);
    if let Some((name, bytes)) = manifest {
        fs::write(scratch.join(name), bytes)?;
        seal.current_dir(scratch).args(["--manifest", name]);
    }
    for path in &boot.seal {
        seal.args(["--seal", path]);
    }
    // As on the hypervisor's command line, the rules follow the last @.
    let programs = boot.trust.iter().map(|spec| spec.rsplit_once('@').map_or(&**spec, |it| it.0));
    let said = seal.arg("--").args(programs).run()?;
    eprint!("{}", String::from_utf8_lossy(&said.stderr));

    if let Some(edit) = &boot.bundle_edit {
        let mut bytes = fs::read(&bundle)?;
        edit(&mut bytes);
        fs::write(&bundle, bytes)?;
    }
    Ok(Some(Bundle { file: bundle, option: String::from_utf8(said.stdout)?.trim().to_owned() }))
}
