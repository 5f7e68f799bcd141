//! `postern check`: whether a machine can run Postern, and which other ways out it has.
//!
//! The verdict on the hardware is the hypervisor's own boot plan, fed from /proc and /sys.

mod advice;
mod choice;
pub mod fleet;
mod machine;
mod microcode;
pub mod record;
mod uses;

pub(crate) use machine::{bytes, text};

use crate::root::Root;
use crate::secure_boot::NextBoot;
use anyhow::{Context, Result, ensure};
use machine::Machine;
use postern_config::{Bdf, Config};
use postern_platform::pci::Function;
use postern_platform::plan::{ApicMode, Plan};
use postern_platform::processor::{Processor, REQUIRED};
use std::fmt;
use std::path::Path;
use uses::Use;

/// What the comm VM's kernel has.
const NIC_DRIVERS: [&str; 12] = [
    "alx",
    "amd-xgbe",
    "atlantic",
    "cxgb4",
    "e1000e",
    "igb",
    "igc",
    "ixgbe",
    "mlx4_core",
    "r8169",
    "tg3",
    "virtio-pci",
];
/// Realtek's own drivers, for chips that r8169 drives too.
const LIKE_R8169: [&str; 3] = ["r8125", "r8126", "r8168"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ok,
    /// Linux does not say.
    Unknown,
    Warning,
    /// Postern would start, but with no network.
    NoNetwork,
    /// Postern, or Linux under it, would not start.
    NoBoot,
}

/// What is to start Postern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loader {
    /// An unsigned GRUB's menu, on the disk or on a read-only medium.
    Menu,
    /// An image whose key the user has enrolled, or is about to.
    SignedImage,
    /// Whichever suits the firmware as it is.
    Either,
}

pub struct Finding {
    pub verdict: Verdict,
    pub text: String,
}

#[derive(Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// The options that would let it boot, and their cost.
    pub advice: Option<String>,
    /// One line for each.
    pub ways_out: Vec<String>,
    /// Whether a hostile kernel could choose it, if that was judged.
    pub next_boot: Option<NextBoot>,
}

/// Whether the system in `root` runs under Postern, which hides the hardware.
pub fn is_under_postern(root: &Path) -> bool {
    root.join("sys/module/postern_client").is_dir()
}

fn read_machine(root: &Path) -> Result<Machine> {
    ensure!(
        !is_under_postern(root),
        "Postern is running, and hides the hardware; boot Linux alone to check it"
    );
    Machine::read(root)
}

/// Judges the running machine whose /proc and /sys are in `root`, for a boot with `config`.
pub fn check(root: &Path, config: &Config) -> Result<Report> {
    let machine = read_machine(root)?;
    let mut report = Report::default();
    report.judge_parts(&machine);
    let plan = report.judge_plan(&machine, config);
    report.judge_root_disk(&machine, config, plan.as_ref());
    let (verdict, text) = microcode::judge(root);
    report.add(verdict, text);

    let is_nic = |bdf| plan.as_ref().is_some_and(|plan| plan.nic.bdf == bdf);
    for device in machine.record.devices().iter().filter(|it| !is_nic(it.bdf)) {
        let hidden = is_lost(&machine, config, plan.as_ref(), device.bdf);
        report.ways_out.extend(machine.way_out(device, hidden));
    }
    Ok(report)
}

/// The one part of [`check`] that can be judged under Postern too.
pub fn check_root_disk(root: &Path, config: &Config) -> Result<Report> {
    let mut report = Report::default();
    report.judge_root_disk(&Machine::read(root)?, config, None);
    Ok(report)
}

/// Writes a record of the machine into `folder`, for a bug report.
pub fn save(root: &Path, folder: &Path) -> Result<()> {
    let machine = read_machine(root)?;
    ensure!(
        machine.is_complete,
        "only root can read ACPI's tables and all PCI registers: use sudo"
    );
    machine
        .anonymous_record(&Root::new(root)?)
        .save(folder)
        .with_context(|| format!("cannot save to {folder:?}"))
}

/// Whether the compute VM does not get a function: by the plan, or by the options if there is none.
fn is_lost(machine: &Machine, config: &Config, plan: Option<&Plan>, bdf: Bdf) -> bool {
    if let Some(plan) = plan {
        return plan.functions.iter().any(|it| it.bdf == bdf && !it.is_of_compute());
    }
    let named = machine.record.devices().iter().filter(|it| config.hide.contains(&it.bdf));
    config.nic == Some(bdf) || named.map(|it| it.function()).any(|it| it.is_or_leads_to(bdf))
}

impl Machine {
    /// Whether the comm VM has the driver that this Linux uses for a function, if it uses one.
    fn has_driver(&self, bdf: Bdf) -> Option<bool> {
        let driver = self.drivers.get(&bdf)?.as_str();
        Some(NIC_DRIVERS.contains(&driver) || LIKE_R8169.contains(&driver))
    }
}

impl Report {
    /// The findings with this verdict.
    pub fn with(&self, verdict: Verdict) -> impl Iterator<Item = &str> {
        self.findings.iter().filter(move |it| it.verdict == verdict).map(|it| it.text.as_str())
    }

    pub fn failures(&self) -> impl Iterator<Item = &str> {
        self.with(Verdict::NoBoot).chain(self.with(Verdict::NoNetwork))
    }

    /// Adds what Secure Boot means for a start of Postern by `loader`.
    pub fn judge_secure_boot(&mut self, next_boot: &NextBoot, loader: Loader) {
        let is_own = next_boot.secure_boot && next_boot.own_keys == Some(true);
        match loader {
            Loader::SignedImage => {}
            Loader::Either if is_own => self.add(Verdict::Ok, "Secure Boot starts a signed image"),
            Loader::Either | Loader::Menu => self.require(
                !next_boot.secure_boot,
                "Secure Boot is off",
                "under it only an image from `postern image --sign` starts, once your key is \
                 enrolled; for GRUB's menu, turn it off in the firmware's set-up",
            ),
        }
    }

    fn add(&mut self, verdict: Verdict, text: impl Into<String>) {
        self.findings.push(Finding { verdict, text: text.into() });
    }

    fn require(&mut self, is_met: bool, what: &str, remedy: &str) {
        match is_met {
            true => self.add(Verdict::Ok, what),
            false => self.add(Verdict::NoBoot, format!("{what}: {remedy}")),
        }
    }

    /// The plan stops at the first lack. This lists them all, for one visit to the firmware's set-up.
    fn judge_parts(&mut self, machine: &Machine) {
        let cpu = machine.record.cpu.clone().unwrap_or_default();
        for (feature, name, remedy) in REQUIRED {
            self.require(Processor(&|leaf| cpu.answer(leaf, 0)).has(feature), name, remedy);
        }
        self.require(machine.has_iommu, "IOMMU", "enable IOMMU (AMD-Vi) in the firmware's set-up");
    }

    fn judge_plan(&mut self, machine: &Machine, config: &Config) -> Option<Plan> {
        const AS_ROOT: &str = "only root can read ACPI's tables and see which devices have ACS";
        let refusal = match machine.record.plan(config) {
            Ok(plan) => {
                let verdict = if machine.is_complete { Verdict::Ok } else { Verdict::Unknown };
                let apic = match plan.apic {
                    _ if !machine.is_complete => AS_ROOT,
                    ApicMode::X2apic => "it uses x2APIC",
                    ApicMode::Xapic => "it uses xAPIC, which is slower than x2APIC",
                };
                self.add(verdict, format!("the boot plan: {apic}"));
                self.judge_nic(machine, &plan.nic);
                let root_port = plan.functions.iter().find(|it| it.leads_to(plan.nic.bdf));
                if let Some(port) = root_port.filter(|it| it.acs.is_none() && machine.is_complete) {
                    let remedy = "enable ACS in the firmware's set-up if you can";
                    self.add(
                        Verdict::Warning,
                        format!("the NIC's root port {} has no ACS: {remedy}", port.bdf),
                    );
                }
                if let Some(warning) = plan.warning() {
                    self.add(Verdict::Warning, warning);
                }
                return Some(plan);
            }
            Err(refusal) => refusal,
        };
        if machine.is_complete || refusal.hide.is_empty() {
            self.add(Verdict::NoBoot, format!("the boot plan: {}", refusal.reason));
            self.advice = machine.advice(config);
        } else {
            self.add(Verdict::Unknown, format!("the NIC may have neighbours; {AS_ROOT}"));
        }
        None
    }

    fn judge_nic(&mut self, machine: &Machine, nic: &Function) {
        let [vendor, device] = nic.id();
        let name = format!("{} ({vendor:04x}:{device:04x})", nic.bdf);
        let drivers = format!("the comm VM has only {}", NIC_DRIVERS.join(", "));
        let driver = machine
            .drivers
            .get(&nic.bdf)
            .map(|it| it.escape_debug().to_string())
            .unwrap_or_default();
        let (verdict, text) = match machine.has_driver(nic.bdf) {
            _ if nic.is_xhci() && machine.uses_of(nic.bdf).any(|it| it == Use::Network) => {
                (Verdict::Ok, format!("USB controller {name}, with an adapter"))
            }
            _ if nic.is_xhci() => {
                (Verdict::Warning, format!("USB controller {name} has no Ethernet adapter now"))
            }
            Some(true) => (Verdict::Ok, format!("NIC {name}, driver {driver}")),
            Some(false) => (Verdict::NoNetwork, format!("NIC {name}, driver {driver}: {drivers}")),
            None => (Verdict::Unknown, format!("NIC {name} has no driver here; {drivers}")),
        };
        self.add(verdict, text);
    }

    /// Also warns of a keyboard or a screen that would be lost.
    fn judge_root_disk(&mut self, machine: &Machine, config: &Config, plan: Option<&Plan>) {
        for (&bdf, uses) in machine.uses.iter().filter(|it| is_lost(machine, config, plan, *it.0)) {
            for lost in uses.range(Use::Keyboard..) {
                let verdict =
                    if *lost == Use::RootDisk { Verdict::NoBoot } else { Verdict::Warning };
                self.add(
                    verdict,
                    format!("the {lost} is behind {bdf}, which your Linux would not get"),
                );
            }
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for Finding { verdict, text } in &self.findings {
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Unknown => "unknown",
                Verdict::Warning => "warning",
                Verdict::NoNetwork | Verdict::NoBoot => "FAILED",
            };
            writeln!(f, "{verdict:8}{text}")?;
        }
        if let Some(advice) = &self.advice {
            write!(f, "\n{advice}")?;
        }
        if self.ways_out.is_empty() {
            writeln!(f, "\nNo other way out was found on PCI.")?;
        } else {
            writeln!(
                f,
                "\nOther ways out. Hiding a controller hides all that is plugged into it."
            )?;
            self.ways_out.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        }
        if let Some(next_boot) = &self.next_boot {
            writeln!(f, "\n{next_boot}")?;
        }
        match self.failures().count() {
            0 => writeln!(f, "\nNothing found here keeps this machine from running Postern."),
            _ => writeln!(f, "\nThis machine cannot run Postern as it is."),
        }
    }
}
