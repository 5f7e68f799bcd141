//! The disk of an ordinary Debian 13 machine: systemd, Debian's kernel, and GRUB for UEFI.
//!
//! What an installer would do is done on the host, since the emulator is slow.

use crate::products::{self, checkout, copy_stripped};
use crate::tools::Run;
use crate::{cache, lvm, network, packages};
use anyhow::Result;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Unlocks the disk of [`encrypted_disk`].
pub const PASSPHRASE: &str = "open";
/// That disk's initrd writes this to the serial console when the screen asks for the passphrase.
pub const PASSPHRASE_WANTED: &str = "the screen asks for the passphrase";
/// A copy of that disk's kernel package is in this folder.
pub const KERNEL_PACKAGE_FOLDER: &str = "/root";
/// Installs the packages. It runs in a folder that has them where a checkout has.
pub const INSTALL: &str = "apt-get install ./target/packages/*.deb";

const PACKAGES: &str = "systemd-sysv,udev,login,linux-image-amd64,initramfs-tools,zstd,\
    grub2-common,grub-efi-amd64-bin,curl,netbase,iproute2";
const ENCRYPTION_PACKAGES: &str = "cryptsetup-initramfs,lvm2,sudo";
/// A small initrd is quick to make and to unpack.
const INITRD_HOOK: &str = r#"mkdir -p "$1/etc/initramfs-tools/conf.d" &&
    printf 'MODULES=list\nRESUME=none\n' >"$1/etc/initramfs-tools/conf.d/small" &&
    printf 'ahci\nsd_mod\next4\ncrc32c\n' >"$1/etc/initramfs-tools/modules""#;
const DOWNLOAD_HOOK: &str = r#"cd "$1/root" && APT_CONFIG=$MMDEBSTRAP_APT_CONFIG \
    apt-get -o APT::Sandbox::User=root download "linux-image-$(ls ../usr/lib/modules)""#;
/// Followed by packages, which apt can then install with no network.
const PREFETCH_HOOK: &str = "APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -o APT::Sandbox::User=root \
    install --yes --download-only --install-recommends";
/// Large modules that the machine has no use for. The emulator would unpack them at each depmod.
const UNUSED_MODULES: &str = "sound drivers/comedi drivers/gpu/drm/amd drivers/gpu/drm/i915 \
    drivers/gpu/drm/nouveau drivers/gpu/drm/radeon drivers/gpu/drm/xe drivers/hwmon drivers/iio \
    drivers/infiniband drivers/media drivers/net/wireless drivers/net/ethernet/[a-hj-z]* \
    drivers/scsi/* drivers/staging drivers/usb/serial fs/bcachefs fs/btrfs fs/nfs* fs/ocfs2 fs/smb \
    fs/xfs net/netfilter net/sched";

const SECTOR: u64 = 512;
const MIB: u64 = 1 << 20;
const ESP: Partition = Partition { kind: 0xef, start: MIB, size: 255 * MIB };
const ROOT: Partition = ESP.next(2048 * MIB);
const BOOT: Partition = ESP.next(256 * MIB);
const ENCRYPTED: Partition = BOOT.next(lvm::DATA_START + VOLUME_SIZE + LUKS_ROOM);
const VOLUME_SIZE: u64 = 1024 * lvm::EXTENT;
/// What cryptsetup needs at the end of the data, to make room for its header in front.
const LUKS_ROOM: u64 = 32 * MIB;
/// tests/guest/install/encrypted names it too.
const LUKS_UUID: &str = "0f3c1e52-6b1d-4c57-9a0e-7d1b5a2c8e41";
const LINUX_PARTITION: u8 = 0x83;
const PARTITION_TABLE: u64 = 446;
const PARTITION_ENTRY: u64 = 16;
const MBR_SIGNATURE: (u64, [u8; 2]) = (510, [0x55, 0xaa]);

#[derive(Clone, Copy)]
struct Partition {
    kind: u8,
    start: u64,
    size: u64,
}

impl Partition {
    const fn next(self, size: u64) -> Self {
        Self { kind: LINUX_PARTITION, start: self.start + self.size, size }
    }
}

/// Writes a disk in `scratch`, with `packages` installed and the agent as a service. A copy of
/// its files stays in `scratch`, as `root`.
pub fn disk(packages: &[PathBuf], scratch: &Path) -> Result<PathBuf> {
    let root = set_up(&debian(PACKAGES, &[])?, "plain", packages, INSTALL, scratch)?;
    let path = partitioned(&root, &[ESP, ROOT], scratch)?;
    make_ext4(&root, "root", &path, ROOT.start, ROOT.size)?;
    Ok(path)
}

/// As [`disk`], for packages with `postern-dkms`, and as Debian's installer lays out an encrypted
/// disk: /boot has its own partition, and the root is a logical volume inside LUKS. What the
/// packages need is not there until the command `install` brings it in.
pub fn encrypted_disk(packages: &[PathBuf], install: &str, scratch: &Path) -> Result<PathBuf> {
    let mut needed = packages::related("postern-dkms", "Depends:")?;
    needed.extend(packages::related("postern", "Recommends:")?);
    let exclude = |it| format!("--dpkgopt=path-exclude=/usr/lib/modules/*/kernel/{it}/*");
    let mut options: Vec<_> = UNUSED_MODULES.split(' ').map(exclude).collect();
    options.push(format!("--customize-hook={DOWNLOAD_HOOK}"));
    options.push(format!("--customize-hook={PREFETCH_HOOK} {}", needed.join(" ")));
    options.push("--skip=cleanup/apt".into());
    let debian = debian(&format!("{PACKAGES},{ENCRYPTION_PACKAGES}"), &options)?;
    let root = set_up(&debian, "encrypted", packages, install, scratch)?;

    let path = partitioned(&root, &[ESP, BOOT, ENCRYPTED], scratch)?;
    make_ext4(&root.join("boot"), "boot", &path, BOOT.start, BOOT.size)?;
    fs::remove_dir_all(root.join("boot"))?;
    fs::create_dir(root.join("boot"))?;

    let volume = scratch.join("volume");
    fs::write(&volume, lvm::header("workstation", "root", VOLUME_SIZE))?;
    File::options().write(true).open(&volume)?.set_len(ENCRYPTED.size)?;
    make_ext4(&root, "root", &volume, lvm::DATA_START, VOLUME_SIZE)?;
    let inside = root.join("tmp/volume");
    fs::rename(volume, &inside)?;
    // The key's derivation is made quick, for the emulator.
    let encrypt = format!(
        "printf {PASSPHRASE} | cryptsetup reencrypt --encrypt --batch-mode --key-file - \
        --disable-locks --force-offline-reencrypt --reduce-device-size {LUKS_ROOM} \
        --uuid {LUKS_UUID} --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /tmp/volume"
    );
    in_chroot(&root).args(["sh", "-c", &encrypt]).run()?;
    let mut dd = Command::new("dd");
    dd.args(["bs=1M", "conv=notrunc", &format!("seek={}", ENCRYPTED.start / MIB)]);
    dd.arg(format!("of={}", path.display())).stdin(File::open(&inside)?).run()?;
    fs::remove_file(inside)?;
    Ok(path)
}

/// Copies `debian` to `scratch`, and runs tests/guest/install/set-up in it.
fn set_up(
    debian: &Path,
    layout: &str,
    packages: &[PathBuf],
    install: &str,
    scratch: &Path,
) -> Result<PathBuf> {
    let root = scratch.join("root");
    Command::new("cp").arg("-a").arg(debian).arg(&root).run()?;
    copy_stripped(&products::helper("postern-agent"), &root.join("usr/local/sbin/postern-agent"))?;
    let scripts = checkout().join("tests/guest/install/.");
    Command::new("cp").arg("-r").arg(scripts).arg(root.join("tmp")).run()?;
    let folder = root.join("tmp/target/packages");
    fs::create_dir_all(&folder)?;
    Command::new("cp").args(packages).arg(folder).run()?;
    network::isolate()?;
    in_chroot(&root).args(["/tmp/set-up", layout, install]).run()?;
    Ok(root)
}

/// Runs its arguments in `root`.
fn in_chroot(root: &Path) -> Command {
    let enter =
        r#"mount --rbind /dev "$1/dev" && mount --rbind /proc "$1/proc" && exec chroot "$@""#;
    let mut unshare = Command::new("unshare");
    unshare.args(["--mount", "sh", "-c", enter, "sh"]).arg(root);
    unshare
}

/// A disk with these partitions, of which only the ESP is filled.
fn partitioned(root: &Path, partitions: &[Partition], scratch: &Path) -> Result<PathBuf> {
    let path = scratch.join("disk.img");
    let disk = File::create(&path)?;
    for (index, &Partition { kind, start, size }) in (0..).zip(partitions) {
        let sectors = [start, size].map(|bytes| ((bytes / SECTOR) as u32).to_le_bytes());
        let entry = [[0; 4], [kind, 0, 0, 0], sectors[0], sectors[1]].concat();
        disk.set_len(start + size)?;
        disk.write_all_at(&entry, PARTITION_TABLE + index * PARTITION_ENTRY)?;
    }
    disk.write_all_at(&MBR_SIGNATURE.1, MBR_SIGNATURE.0)?;

    let esp = format!("{}@@{}", path.display(), ESP.start);
    let sectors = (ESP.size / SECTOR).to_string();
    Command::new("mformat")
        .args(["-i", &esp, "-v", "ESP", "-T", &sectors, "-h", "64", "-s", "32"])
        .run()?;
    Command::new("mcopy").args(["-s", "-i", &esp]).arg(root.join("tmp/EFI")).arg("::/").run()?;
    Ok(path)
}

fn make_ext4(files: &Path, label: &str, image: &Path, start: u64, size: u64) -> Result<()> {
    let mut mkfs = Command::new("mkfs.ext4");
    mkfs.args(["-qF", "-L", label, "-E", &format!("offset={start}"), "-d"]).arg(files);
    mkfs.arg(image).arg(format!("{}M", size / MIB)).run().map(drop)
}

/// A cached root with `packages`, made with further `options` of mmdebstrap.
fn debian(packages: &str, options: &[String]) -> Result<PathBuf> {
    let inputs = format!("{packages} {INITRD_HOOK}{}", options.concat());
    let entry = cache::cached("workstation", &inputs, |entry| {
        eprintln!("building a Debian root with systemd and GRUB (once; a few minutes)");
        let mut mmdebstrap = Command::new("mmdebstrap");
        mmdebstrap.args(["--mode=root", "--variant=apt", &format!("--include={packages}")]);
        mmdebstrap.args([&format!("--essential-hook={INITRD_HOOK}"), "--dpkgopt=force-confold"]);
        mmdebstrap.args(options).arg("trixie").arg(entry.join("root"));
        network::outside(|| mmdebstrap.run_aloud())?;
        // It came from the host.
        Ok(fs::remove_file(entry.join("root/etc/resolv.conf"))?)
    })?;
    Ok(entry.join("root"))
}
