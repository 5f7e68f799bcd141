//! What is behind each PCI function, and so what hiding it would cost.

use super::machine::{entries, text};
use crate::root::Root;
use postern_config::Bdf;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Path, PathBuf};

/// In the order of how badly each would be missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Bluetooth,
    Network,
    Disk,
    Input,
    Keyboard,
    Screen,
    RootDisk,
}

impl fmt::Display for Use {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Bluetooth => "Bluetooth",
            Self::Network => "network",
            Self::Disk => "disk",
            Self::Input => "input",
            Self::Keyboard => "keyboard",
            Self::Screen => "screen",
            Self::RootDisk => "root disk",
        })
    }
}

pub type Uses = BTreeMap<Bdf, BTreeSet<Use>>;

/// `folder` is where `root` is on the running system.
pub fn find(root: &Root, folder: &Path) -> Uses {
    /// In an input device's events: its keys repeat.
    const REPEATS: u64 = 1 << 20;
    let class = |name: &str| entries(root, Path::new("/sys/class").join(name)).collect::<Vec<_>>();
    let file = |device: &Path, name: &str| text(root, device.join(name)).unwrap_or_default();
    let is_keyboard = |it: &PathBuf| {
        u64::from_str_radix(&file(it, "capabilities/ev"), 16).is_ok_and(|it| it & REPEATS != 0)
    };
    let connected = class("drm").into_iter().filter(|it| file(it, "status") == "connected");
    let at_boot = entries(root, "/sys/bus/pci/devices").filter(|it| file(it, "boot_vga") == "1");

    let mut uses = Uses::new();
    for (kind, devices) in [
        (Use::Bluetooth, class("bluetooth")),
        (Use::Network, class("net")),
        (Use::Disk, class("block")),
        (Use::Input, class("input")),
        (Use::Keyboard, class("input").into_iter().filter(is_keyboard).collect()),
        (Use::Screen, connected.chain(at_boot).collect()),
        (Use::RootDisk, root_devices(root, folder)),
    ] {
        for bdf in devices.iter().flat_map(|device| controllers(root, device, 0)) {
            uses.entry(bdf).or_default().insert(kind);
        }
    }
    uses
}

/// The nearest PCI function above a device, or above those that it is built on: the disks of LVM,
/// LUKS or RAID, or the paths of an NVMe drive.
fn controllers(root: &Root, device: &Path, depth: usize) -> Vec<Bdf> {
    const DEEPEST: usize = 8;
    let Some(real) = root.resolve(device).ok().filter(|_| depth < DEEPEST) else {
        return Vec::new();
    };
    if let Some(bdf) = real.iter().rev().find_map(|part| part.to_str()?.parse().ok()) {
        return vec![bdf];
    }
    let is_partition = root.is_file(&real.join("partition"));
    let disk = real.parent().filter(|_| is_partition).unwrap_or(&real);
    let subsystem =
        entries(root, disk.join("device")).filter(|it| root.is_file(&it.join("cntlid")));
    let below = entries(root, disk.join("slaves")).chain(subsystem);
    below.flat_map(|it| controllers(root, &it, depth + 1)).collect()
}

/// The block devices of the file system that holds `folder`.
fn root_devices(root: &Root, folder: &Path) -> Vec<PathBuf> {
    let mounts = text(root, "/proc/self/mountinfo").unwrap_or_default();
    let folder = folder.canonicalize().unwrap_or_default();
    let mounts = mounts.lines().filter_map(|line| {
        let (mount, file_system) = line.split_once(" - ")?;
        let [_, _, number, _, at, ..] = mount.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some((at.replace("\\040", " "), number, file_system.split(' ').nth(1)?))
    });
    // Of mounts at the same place, the last one is on top.
    let mount = mounts.filter(|it| folder.starts_with(&it.0)).max_by_key(|it| it.0.len());
    let Some((_, number, source)) = mount else { return Vec::new() };

    let mut devices = vec![Path::new("/sys/dev/block").join(number)];
    // Btrfs has a number of its own, and can span several devices.
    if let Some(name) = root.resolve(Path::new(source)).ok().as_deref().and_then(Path::file_name) {
        devices.push(Path::new("/sys/class/block").join(name));
        let volumes = entries(root, "/sys/fs/btrfs").map(|it| it.join("devices"));
        devices.extend(
            volumes.filter(|it| root.is_folder(&it.join(name))).flat_map(|it| entries(root, it)),
        );
    }
    devices
}
