//! Runs the machine under Linux's KVM, inside a machine that QEMU emulates.
//!
//! That outer machine is only a wire. It gets the disks, the network and the character devices that
//! the inner one would have got, and passes each on, so the rest of the library sees no difference.

use crate::files::{Overlay, Source};
use crate::initrd::{add_busybox, append_archive};
use crate::medium::quote;
use crate::products::{self, checkout};
use crate::qemu::{Accel, Arguments, Disks, GuestDisks, Hardware, QEMU, drive};
use crate::tools::Run;
use anyhow::Result;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// tests/guest/nested-init has the same list.
const PORTS: [&str; 4] = ["log", "console", "agent", "qmp"];
/// What QEMU loads for a PC with SeaBIOS.
const ROMS: [&str; 2] = ["/usr/share/seabios", "/usr/share/qemu/kvmvapic.bin"];
/// For the outer Linux, its initrd and the inner QEMU itself.
const SPARE_MEMORY_MIB: u32 = 512;
/// Without IPv6 the bridge is silent, and a capture holds only the inner machine's traffic.
const KERNEL_ARGS: &str = "console=ttyS0 quiet loglevel=3 panic=-1 no_timer_check ipv6.disable=1";

/// The outer QEMU's command line, for the same use as [`Hardware::arguments`].
pub fn arguments(
    hardware: &Hardware,
    disks: &Disks,
    capture: Option<&Path>,
    scratch: &Path,
) -> Result<Arguments> {
    let mut outer = Arguments::new(Accel::Tcg, &[]);
    outer.add("-smp", hardware.cores.max(2));
    outer.add("-m", hardware.memory_mib + SPARE_MEMORY_MIB);

    // Linux names virtio disks in the order of their slots.
    let mut pass_on = |name: &str, file: &Path| {
        outer.add("-drive", drive(name, file, "snapshot=on"));
        outer.add("-device", format!("virtio-blk-pci,drive={name}"));
        Path::new("/dev").join(name)
    };
    let boot = pass_on("vda", &disks.boot);
    let guest = disks.guest.as_ref().map(|GuestDisks { root, files }| GuestDisks {
        root: pass_on("vdb", root),
        files: pass_on("vdc", files),
    });
    let mut inner = hardware.arguments(Accel::NestedKvm, &Disks { boot, guest });

    // Without ioeventfd, a line of the log is out before an answer that was written after it.
    outer.add("-device", format!("virtio-serial-pci,ioeventfd=off,max_ports={}", PORTS.len() + 1));
    for name in PORTS {
        outer.add("-device", format!("virtserialport,chardev={name},name={name}"));
        inner.add("-chardev", format!("pipe,id={name},path=/dev/port-{name}"));
    }
    if hardware.nic.is_some() {
        hardware.add_network(&mut outer, capture);
        outer.add("-device", "virtio-net-pci,netdev=net,romfile=,mac=52:54:00:00:ff:ff");
        inner.add("-netdev", "tap,id=net,ifname=tap0,script=no,downscript=no");
    }

    // The outer console carries the inner QEMU's complaints.
    outer.add("-chardev", "file,id=complaints,path=/dev/stderr,append=on");
    outer.add("-serial", "chardev:complaints");
    outer.add("-kernel", products::kernel()?.display());
    outer.add("-initrd", initrd(&inner, scratch)?.display());
    outer.add("-append", format!("{KERNEL_ARGS} {}", crate::image::ONE_CORE_AT_FIRST));
    Ok(outer)
}

/// The outer machine's whole system: the toolchain tree's own QEMU, and what that needs.
fn initrd(inner: &Arguments, scratch: &Path) -> Result<PathBuf> {
    let output = scratch.join("nested-initrd");
    let files = Overlay::new(output.with_extension("d"), None)?;
    files.add(&Source::Copy(checkout().join("tests/guest/nested-init")), Path::new("/init"))?;
    add_busybox(&files)?;
    for folder in ["dev", "proc", "sys", "var/tmp"] {
        fs::create_dir_all(files.folder().join(folder))?;
    }

    let libraries = String::from_utf8(Command::new("ldd").arg(QEMU).run()?.stdout)?;
    let libraries = libraries.split_whitespace().filter(|word| word.starts_with('/'));
    for path in libraries.chain([QEMU]).chain(ROMS).map(Path::new) {
        files.add(&Source::Copy(path.into()), path)?;
    }
    let words: Vec<_> = inner.words().iter().map(|word| quote(word)).collect();
    fs::write(files.place("/qemu-command")?, format!("exec {QEMU} {}\n", words.join(" ")))?;
    append_archive(files.folder(), &output)?;
    Ok(output)
}
