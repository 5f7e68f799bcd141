//! The emulated machine, as QEMU's command line.

use crate::protocol::PORT_NAME;
use std::fs::{self, OpenOptions};
use std::path::{Path, PathBuf};
use std::process::Command;

/// What starts GRUB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    /// SeaBIOS.
    Bios,
    /// OVMF.
    Uefi,
    /// OVMF's build that runs in system management mode, as a real board's firmware does. It has
    /// no keys, so Secure Boot is off.
    UefiWithSmm,
}

/// The controller of the root disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    /// The chipset's SATA controller.
    Ahci,
    /// An NVMe controller.
    Nvme,
    /// virtio-blk, behind the IOMMU.
    Virtio,
}

/// A Q35 machine.
#[derive(Clone, Debug)]
pub struct Hardware {
    /// BIOS by default.
    pub firmware: Firmware,
    /// Whether GRUB sets a graphics mode under BIOS. By default it leaves VGA text, which is faster.
    pub vesa: bool,
    /// 2 by default. [`crate::Boot::native`] makes it 1.
    pub cores: u32,
    /// 2048 by default.
    pub memory_mib: u32,
    /// Added to `-cpu`, such as `npt=off`.
    pub cpu_flags: Vec<String>,
    /// Whether there is an AMD IOMMU, as there is by default.
    pub iommu: bool,
    /// The NIC's `-device` value, such as `igb,bus=port1` or `usb-net`; `e1000e` by default.
    pub nic: Option<String>,
    /// Added to `-netdev user`, such as `hostfwd=tcp:127.0.0.1:8080-:80`.
    pub network_options: Vec<String>,
    /// AHCI by default.
    pub disk: Disk,
    /// Further `-device` values. They come before the NIC, so one may be its bus.
    pub devices: Vec<String>,
    /// Further arguments for QEMU.
    pub arguments: Vec<String>,
}

impl Default for Hardware {
    fn default() -> Self {
        Self {
            firmware: Firmware::Bios,
            vesa: false,
            cores: 2,
            memory_mib: 2048,
            cpu_flags: Vec::new(),
            iommu: true,
            nic: Some("e1000e".into()),
            network_options: Vec::new(),
            disk: Disk::Ahci,
            devices: Vec::new(),
            arguments: Vec::new(),
        }
    }
}

/// The disk images of one boot. The guest's writes reach none of them.
pub struct Disks {
    pub boot: PathBuf,
    /// Absent if the boot disk holds a whole system. Linux names several disks in no fixed order.
    pub guest: Option<GuestDisks>,
}

pub struct GuestDisks {
    pub root: PathBuf,
    pub files: PathBuf,
}

/// Without these, a virtio device's DMA would bypass the IOMMU.
const BEHIND_IOMMU: &str = "iommu_platform=on,disable-legacy=on";
const OVMF_VARIABLES: &str = "/usr/share/OVMF/OVMF_VARS_4M.fd";

impl Firmware {
    /// The file of its flash memory. SeaBIOS comes with QEMU.
    fn code(self) -> Option<&'static str> {
        match self {
            Self::Bios => None,
            Self::Uefi => Some("/usr/share/OVMF/OVMF_CODE_4M.fd"),
            Self::UefiWithSmm => Some("/usr/share/OVMF/OVMF_CODE_4M.secboot.fd"),
        }
    }
}

impl Hardware {
    /// QEMU's command line. The caller adds the character devices `log`, `console`, `agent` and `qmp`.
    pub(crate) fn command(&self, disks: &Disks, capture: Option<&Path>) -> Command {
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
        let mut add = |option: &str, value: &str| {
            qemu.args([option, value]);
        };

        // Interrupt remapping needs the IOAPIC to be QEMU's and not KVM's.
        let (accelerator, cpu) = match has_nested_svm() {
            true => ("kvm,kernel-irqchip=split", "host"),
            false => ("tcg,thread=multi", "max"),
        };
        add("-machine", "q35");
        add("-accel", accelerator);
        add("-cpu", &with_options(cpu, &self.cpu_flags));
        add("-smp", &self.cores.to_string());
        add("-m", &self.memory_mib.to_string());
        if let Some(code) = self.firmware.code() {
            add("-drive", &format!("if=pflash,format=raw,readonly=on,file={code}"));
            add("-drive", &format!("if=pflash,format=raw,snapshot=on,file={OVMF_VARIABLES}"));
        }
        if self.firmware == Firmware::UefiWithSmm {
            add("-machine", "smm=on");
            add("-global", "driver=cfi.pflash01,property=secure,value=on");
        }
        if self.iommu {
            add("-device", "amd-iommu,intremap=on");
        }
        add("-device", "VGA");

        let drive =
            |id, file| format!("if=none,id={id},format=raw,snapshot=on,file={}", escape(file));
        add("-drive", &drive("boot", &disks.boot));
        add("-device", "ide-hd,bus=ide.0,drive=boot,bootindex=0");
        if let Some(GuestDisks { root, files }) = &disks.guest {
            add("-drive", &drive("root", root));
            add("-drive", &drive("files", files));
            add("-device", "ide-hd,bus=ide.1,drive=files,model=postern-files");
            match self.disk {
                Disk::Ahci => add("-device", "ide-hd,bus=ide.2,drive=root"),
                Disk::Nvme => add("-device", "nvme,serial=root,drive=root"),
                Disk::Virtio => {
                    add("-device", &format!("virtio-blk-pci,{BEHIND_IOMMU},drive=root"))
                }
            }
        }

        add("-serial", "chardev:log");
        add("-serial", "chardev:console");
        add("-mon", "chardev=qmp,mode=control");
        add("-device", &format!("virtio-serial-pci,{BEHIND_IOMMU},max_ports=2"));
        add("-device", &format!("virtserialport,chardev=agent,name={PORT_NAME}"));

        self.devices.iter().for_each(|device| add("-device", device));
        if let Some(nic) = &self.nic {
            add("-netdev", &with_options("user,id=net", &self.network_options));
            let no_rom = if nic.starts_with("usb-") { "" } else { ",romfile=" };
            add("-device", &format!("{nic},id=nic,netdev=net{no_rom}"));
            if let Some(file) = capture {
                add("-object", &format!("filter-dump,id=capture,netdev=net,file={}", escape(file)));
            }
        }
        qemu.args(&self.arguments);
        qemu
    }
}

fn with_options(first: &str, options: &[String]) -> String {
    options.iter().fold(first.to_owned(), |value, option| format!("{value},{option}"))
}

fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// Whether KVM can give a guest SVM with nested paging. That /dev/kvm exists does not say so.
fn has_nested_svm() -> bool {
    let enabled = |parameter| {
        fs::read_to_string(format!("/sys/module/kvm_amd/parameters/{parameter}"))
            .is_ok_and(|value| matches!(value.trim(), "1" | "Y"))
    };
    enabled("nested")
        && enabled("npt")
        && OpenOptions::new().read(true).write(true).open("/dev/kvm").is_ok()
}
