//! The emulated machine, as QEMU's command line.

use crate::nested;
use crate::protocol::PORT_NAME;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, OpenOptions};
use std::path::{Path, PathBuf};
use std::process::Command;

/// What runs the machine's instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accel {
    /// QEMU's emulator.
    Tcg,
    /// The host's KVM, which must offer nested SVM.
    Kvm,
    /// Linux's KVM inside an emulated machine. It is slow, but stricter than the emulator. The
    /// inner QEMU, which QMP talks to, sees no file or socket of the host.
    NestedKvm,
}

/// What starts GRUB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    /// SeaBIOS.
    Bios,
    /// OVMF.
    Uefi,
    /// OVMF's build that runs in system management mode, as a real board's firmware does. Secure
    /// Boot is off unless [`Hardware::variables`] has keys.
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
    /// By default KVM if the host has nested SVM, and else TCG.
    pub accel: Option<Accel>,
    /// BIOS by default.
    pub firmware: Firmware,
    /// A file of UEFI's variables, which keeps what is written. By default they start empty.
    pub variables: Option<PathBuf>,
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
            accel: None,
            firmware: Firmware::Bios,
            variables: None,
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
pub const QEMU: &str = "/usr/bin/qemu-system-x86_64";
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

/// The words after QEMU's name.
pub struct Arguments(Vec<String>);

impl Arguments {
    /// A Q35 machine with no devices but the chipset's, which ends where it would restart.
    pub fn new(accel: Accel, cpu_flags: &[String]) -> Self {
        let mut qemu =
            Self(["-nodefaults", "-no-user-config", "-no-reboot"].map(Into::into).into());
        // Interrupt remapping needs the IOAPIC to be QEMU's and not KVM's.
        let (accelerator, cpu) = match accel {
            Accel::Tcg => ("tcg,thread=multi", "max"),
            Accel::Kvm | Accel::NestedKvm => ("kvm,kernel-irqchip=split", "host"),
        };
        qemu.add("-display", "none");
        qemu.add("-machine", "q35");
        qemu.add("-accel", accelerator);
        qemu.add("-cpu", with_options(cpu, cpu_flags));
        qemu
    }

    pub fn add(&mut self, option: &str, value: impl ToString) {
        self.0.extend([option.to_owned(), value.to_string()]);
    }

    pub fn words(&self) -> &[String] {
        &self.0
    }
}

impl Hardware {
    /// The accelerator that was asked for if this host has it, or else the fastest.
    pub(crate) fn usable_accel(&self) -> Result<Accel> {
        match self.accel {
            None if check_nested_svm().is_ok() => Ok(Accel::Kvm),
            None => Ok(Accel::Tcg),
            Some(Accel::Kvm) => check_nested_svm().map(|()| Accel::Kvm).context(
                "kvm needs an AMD host with nested SVM, whereas tcg and nested-kvm run anywhere",
            ),
            // OVMF writes CR8 while KVM has a virtual interrupt pending, which the emulator
            // handles without the lock that it then asserts.
            Some(Accel::NestedKvm) if self.firmware != Firmware::Bios => {
                bail!("nested-kvm needs the firmware bios: UEFI there crashes QEMU's emulator")
            }
            Some(accel) => Ok(accel),
        }
    }

    /// QEMU's command line. The caller adds the character devices `log`, `console`, `agent` and `qmp`.
    pub(crate) fn command(
        &self,
        disks: &Disks,
        capture: Option<&Path>,
        scratch: &Path,
    ) -> Result<Command> {
        let arguments = match self.usable_accel()? {
            Accel::NestedKvm => nested::arguments(self, disks, capture, scratch)?,
            accel => {
                let mut arguments = self.arguments(accel, disks);
                self.add_network(&mut arguments, capture);
                arguments
            }
        };
        let mut qemu = Command::new(QEMU);
        qemu.args(arguments.words());
        Ok(qemu)
    }

    /// The machine, but for its character devices and the NIC's network `net`.
    pub(crate) fn arguments(&self, accel: Accel, disks: &Disks) -> Arguments {
        let mut qemu = Arguments::new(accel, &self.cpu_flags);
        qemu.add("-smp", self.cores);
        qemu.add("-m", self.memory_mib);
        if let Some(code) = self.firmware.code() {
            qemu.add("-drive", format!("if=pflash,format=raw,readonly=on,file={code}"));
            let variables = match &self.variables {
                Some(file) => format!("file={}", escape(file)),
                None => format!("snapshot=on,file={OVMF_VARIABLES}"),
            };
            qemu.add("-drive", format!("if=pflash,format=raw,{variables}"));
        }
        if self.firmware == Firmware::UefiWithSmm {
            qemu.add("-machine", "smm=on");
            qemu.add("-global", "driver=cfi.pflash01,property=secure,value=on");
        }
        if self.iommu {
            qemu.add("-device", "amd-iommu,intremap=on");
        }
        qemu.add("-device", "VGA");

        // An inner machine's disks are the outer one's snapshots.
        let writes = if accel == Accel::NestedKvm { "cache=unsafe" } else { "snapshot=on" };
        qemu.add("-drive", drive("boot", &disks.boot, writes));
        qemu.add("-device", "ide-hd,bus=ide.0,drive=boot,bootindex=0");
        if let Some(GuestDisks { root, files }) = &disks.guest {
            qemu.add("-drive", drive("root", root, writes));
            qemu.add("-drive", drive("files", files, writes));
            qemu.add("-device", "ide-hd,bus=ide.1,drive=files,model=postern-files");
            let controller = match self.disk {
                Disk::Ahci => "ide-hd,bus=ide.2",
                Disk::Nvme => "nvme,serial=root",
                Disk::Virtio => &format!("virtio-blk-pci,{BEHIND_IOMMU}"),
            };
            qemu.add("-device", format!("{controller},drive=root"));
        }

        qemu.add("-serial", "chardev:log");
        qemu.add("-serial", "chardev:console");
        qemu.add("-mon", "chardev=qmp,mode=control");
        qemu.add("-device", format!("virtio-serial-pci,{BEHIND_IOMMU},max_ports=2"));
        qemu.add("-device", format!("virtserialport,chardev=agent,name={PORT_NAME}"));

        self.devices.iter().for_each(|device| qemu.add("-device", device));
        if let Some(nic) = &self.nic {
            let no_rom = if nic.starts_with("usb-") { "" } else { ",romfile=" };
            qemu.add("-device", format!("{nic},id=nic,netdev=net{no_rom}"));
        }
        qemu.0.extend_from_slice(&self.arguments);
        qemu
    }

    /// Adds the network `net`, if there is a NIC.
    pub(crate) fn add_network(&self, qemu: &mut Arguments, capture: Option<&Path>) {
        if self.nic.is_none() {
            return;
        }
        qemu.add("-netdev", with_options("user,id=net", &self.network_options));
        if let Some(file) = capture {
            qemu.add("-object", format!("filter-dump,id=capture,netdev=net,file={}", escape(file)));
        }
    }
}

/// The value of a `-drive` for a raw image.
pub fn drive(id: &str, file: &Path, options: &str) -> String {
    format!("if=none,id={id},format=raw,{options},file={}", escape(file))
}

fn with_options(first: &str, options: &[String]) -> String {
    options.iter().fold(first.to_owned(), |value, option| format!("{value},{option}"))
}

fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// Fails unless KVM can give a guest SVM with nested paging. That /dev/kvm exists does not say so.
fn check_nested_svm() -> Result<()> {
    for parameter in ["nested", "npt"] {
        let Ok(value) = fs::read_to_string(format!("/sys/module/kvm_amd/parameters/{parameter}"))
        else {
            bail!("the module kvm_amd is not loaded");
        };
        ensure!(matches!(value.trim(), "1" | "Y"), "the module kvm_amd has `{parameter}` off");
    }
    let device = OpenOptions::new().read(true).write(true).open("/dev/kvm");
    device.map(drop).context("cannot open /dev/kvm")
}
