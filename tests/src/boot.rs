//! The description of one boot: the guest's files, what is trusted, and the machine.

use crate::cache::Scratch;
use crate::config::Config;
use crate::files::Source;
use crate::machine::Machine;
use crate::qemu::{Accel, Disks, Hardware};
use crate::stock::{self, Linux};
use crate::{image, network};
use anyhow::{Result, ensure};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);

type Edit = Box<dyn Fn(&mut Vec<u8>)>;

/// By default: Postern with nothing trusted, on [`Hardware::default`], in a private network.
#[derive(Default)]
pub struct Boot {
    pub(crate) native: bool,
    pub(crate) without_relay: bool,
    pub(crate) faults: bool,
    pub(crate) modules: Option<PathBuf>,
    pub(crate) twin: Option<PathBuf>,
    pub(crate) trust: Vec<String>,
    pub(crate) seal: Vec<String>,
    pub(crate) manifest: Option<String>,
    pub(crate) config: Option<Config>,
    pub(crate) bundle: Option<PathBuf>,
    pub(crate) bundle_edit: Option<Edit>,
    pub(crate) options: Vec<String>,
    pub(crate) without_trust_options: bool,
    pub(crate) packages: Vec<String>,
    pub(crate) files: Vec<(Source, PathBuf)>,
    pub(crate) comm_files: Vec<(Source, PathBuf)>,
    pub(crate) compute_modules: Vec<PathBuf>,
    pub(crate) comm_modules: Vec<PathBuf>,
    pub(crate) compute_args: Vec<String>,
    pub(crate) comm_args: Vec<String>,
    pub(crate) hypervisor: Option<PathBuf>,
    pub(crate) compute_kernel: Option<PathBuf>,
    linux: Option<Linux>,
    /// What Postern's modules for `compute_kernel` are built with.
    pub(crate) compute_headers: Option<PathBuf>,
    /// Loaded before Postern's modules.
    pub(crate) compute_drivers: Vec<PathBuf>,
    boot_disk: Option<PathBuf>,
    pub(crate) hardware: Hardware,
    pub(crate) without_waiting: bool,
    pub(crate) without_agent: bool,
    pub(crate) capture: bool,
    pub(crate) capture_file: Option<PathBuf>,
    pub(crate) log_file: Option<File>,
    pub(crate) console_file: Option<File>,
    pub(crate) in_callers_network: bool,
    timeout: Option<Duration>,
}

/// The guest's files, and what is trusted.
impl Boot {
    /// The default boot.
    pub fn new() -> Self {
        Self::default()
    }

    /// Seals a program and adds `trust=SPEC`.
    pub fn trust(mut self, spec: impl Into<String>) -> Self {
        self.trust.push(spec.into());
        self
    }

    /// Adds a guest file or folder to the bundle.
    pub fn seal(mut self, path: impl Into<String>) -> Self {
        self.seal.push(path.into());
        self
    }

    /// Gives `postern seal` a manifest with this text.
    pub fn manifest(mut self, text: impl Into<String>) -> Self {
        self.manifest = Some(text.into());
        self
    }

    /// Boots as `postern install` would with this postern.toml: its text, or [`Config::read`].
    /// What [`Self::trust`], [`Self::option`] and the like add comes on top.
    pub fn config(mut self, config: impl Into<Config>) -> Self {
        self.config = Some(config.into());
        self
    }

    /// Boots with this bundle, and seals nothing.
    pub fn bundle(mut self, file: impl Into<PathBuf>) -> Self {
        self.bundle = Some(file.into());
        self
    }

    /// Changes the bundle's bytes after sealing.
    pub fn edit_bundle(mut self, edit: impl Fn(&mut Vec<u8>) + 'static) -> Self {
        self.bundle_edit = Some(Box::new(edit));
        self
    }

    /// Installs a Debian package in the guest.
    pub fn package(mut self, name: impl Into<String>) -> Self {
        self.packages.push(name.into());
        self
    }

    /// Puts a file or folder in the guest, before sealing.
    pub fn copy(mut self, from: impl Into<PathBuf>, to: impl Into<PathBuf>) -> Self {
        self.files.push((Source::Copy(from.into()), to.into()));
        self
    }

    /// Puts an executable file with these contents in the guest, before sealing.
    pub fn file(mut self, to: impl Into<PathBuf>, contents: impl Into<Vec<u8>>) -> Self {
        self.files.push((Source::Bytes(contents.into()), to.into()));
        self
    }

    /// Puts a file or folder in the comm VM's initrd.
    pub fn comm_copy(mut self, from: impl Into<PathBuf>, to: impl Into<PathBuf>) -> Self {
        self.comm_files.push((Source::Copy(from.into()), to.into()));
        self
    }

    /// Has the comm VM start a busybox shell script, in the background, once its modules are
    /// loaded. What it prints goes to the hypervisor's log.
    pub fn comm_script(mut self, script: &str) -> Self {
        let to = format!("/etc/postern/comm.d/{}", self.comm_files.len());
        self.comm_files.push((Source::Bytes(format!("#!/bin/sh\n{script}\n").into()), to.into()));
        self
    }
}

/// What is booted, and with which words.
impl Boot {
    /// The baseline: same kernel, files and NIC, one core, no hypervisor. Nothing is sealed.
    pub fn native(mut self) -> Self {
        (self.native, self.hardware.cores) = (true, 1);
        self
    }

    /// Leaves out Postern's modules, the twin and the `postern` command: two isolated VMs.
    pub fn without_relay(mut self) -> Self {
        self.without_relay = true;
        self
    }

    /// Uses the modules in this folder, and this twin, instead of the checkout's.
    pub fn relay(mut self, modules: impl Into<PathBuf>, twin: impl Into<PathBuf>) -> Self {
        (self.modules, self.twin) = (Some(modules.into()), Some(twin.into()));
        self
    }

    /// Uses the modules that have fault-injection parameters.
    pub fn faults(mut self) -> Self {
        self.faults = true;
        self
    }

    /// Adds a word to the hypervisor's command line.
    pub fn option(mut self, word: impl Into<String>) -> Self {
        self.options.push(word.into());
        self
    }

    /// Seals what [`Self::trust`] names, but leaves the command line to [`Self::option`].
    pub fn without_trust_options(mut self) -> Self {
        self.without_trust_options = true;
        self
    }

    /// Adds a word to the compute kernel's command line. `MODULE.NAME=VALUE` sets a parameter.
    pub fn compute_arg(mut self, word: impl Into<String>) -> Self {
        self.compute_args.push(word.into());
        self
    }

    /// Adds a word to the comm kernel's command line. `MODULE.NAME=VALUE` sets a parameter.
    pub fn comm_arg(mut self, word: impl Into<String>) -> Self {
        self.comm_args.push(word.into());
        self
    }

    /// Loads a further .ko file in the compute VM, after Postern's own.
    pub fn compute_module(mut self, file: impl Into<PathBuf>) -> Self {
        self.compute_modules.push(file.into());
        self
    }

    /// Loads a further .ko file in the comm VM, after Postern's own.
    pub fn comm_module(mut self, file: impl Into<PathBuf>) -> Self {
        self.comm_modules.push(file.into());
        self
    }

    /// Boots this hypervisor instead of the checkout's.
    pub fn hypervisor(mut self, file: impl Into<PathBuf>) -> Self {
        self.hypervisor = Some(file.into());
        self
    }

    /// Has the firmware start from this disk instead. The guest's root and files stay as described.
    pub fn boot_disk(mut self, disk: impl Into<PathBuf>) -> Self {
        self.boot_disk = Some(disk.into());
        self
    }

    /// Gives the compute VM this kernel. The comm VM keeps the usual one.
    pub fn compute_kernel(mut self, file: impl Into<PathBuf>) -> Self {
        self.compute_kernel = Some(file.into());
        self
    }

    /// Chooses the compute VM's kernel, with its modules. By default `POSTERN_KERNEL` does.
    pub fn linux(mut self, linux: Linux) -> Self {
        self.linux = Some(linux);
        self
    }
}

/// The machine, and what is recorded.
impl Boot {
    /// Changes the emulated machine.
    pub fn hardware(mut self, change: impl FnOnce(&mut Hardware)) -> Self {
        change(&mut self.hardware);
        self
    }

    /// Chooses what runs the machine.
    pub fn accel(self, accel: Accel) -> Self {
        self.hardware(|hardware| hardware.accel = Some(accel))
    }

    /// Records the NIC's traffic for [`Machine::capture`].
    pub fn capture(mut self) -> Self {
        self.capture = true;
        self
    }

    /// Records the NIC's traffic in a file that outlives the machine.
    pub fn capture_to(mut self, file: impl Into<PathBuf>) -> Self {
        self.capture_file = Some(file.into());
        self
    }

    /// Copies the hypervisor's log to `file`, line by line.
    pub fn log_to(mut self, file: File) -> Self {
        self.log_file = Some(file);
        self
    }

    /// Copies the compute VM's console to `file`, line by line.
    pub fn console_to(mut self, file: File) -> Self {
        self.console_file = Some(file);
        self
    }

    /// Limits the machine's whole life. Building does not count.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Lets [`Self::start`] return before the comm VM's network is up.
    pub fn without_waiting_for_network(mut self) -> Self {
        self.without_waiting = true;
        self
    }

    /// Lets [`Self::start`] return at once, to look at a boot that will stop.
    pub fn without_waiting_for_boot(mut self) -> Self {
        (self.without_agent, self.without_waiting) = (true, true);
        self
    }

    /// Connects the NIC to the caller's network. For `scripts/try`, never for a test.
    pub fn in_callers_network(mut self) -> Self {
        self.in_callers_network = true;
        self
    }

    /// Builds what is needed, boots, and waits until commands can run and the network is up.
    /// A boot that stops or times out gives an error that holds a [`crate::Failure`].
    pub fn start(mut self) -> Result<Machine> {
        self.hardware.usable_accel()?;
        self.apply_config()?;
        self.choose_kernel()?;
        let scratch = Scratch::new()?;
        let mut disks = image::build(&self, &scratch)?;
        disks.boot = self.boot_disk.take().unwrap_or(disks.boot);
        if !self.in_callers_network {
            network::isolate()?;
        }
        let timeout = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        Machine::start(self, &disks, scratch, timeout)
    }

    fn choose_kernel(&mut self) -> Result<()> {
        let linux = self.linux.map_or_else(Linux::from_environment, Ok)?;
        if linux == Linux::Debian && self.compute_kernel.is_none() {
            let (kernel, headers) = stock::kernel_and_headers()?;
            self.compute_kernel = Some(kernel.image);
            self.compute_headers = Some(headers);
            self.compute_drivers = kernel.modules;
        }
        Ok(())
    }

    /// Puts the configuration's words before those that were given singly.
    fn apply_config(&mut self) -> Result<()> {
        let Some(config) = &self.config else { return Ok(()) };
        ensure!(self.manifest.is_none(), "a boot takes a manifest or a configuration, not both");
        let settings = config.settings()?;
        self.options.splice(..0, settings.options);
        self.compute_args.splice(..0, settings.linux_arguments);
        self.comm_args.splice(..0, settings.comm_arguments);
        // As in an installation, there is no bundle without a program.
        if settings.manifest.programs.is_empty() && self.trust.is_empty() {
            self.config = None;
        }
        Ok(())
    }

    /// Boots a disk that has its own GRUB and starts the agent, in a private network. Only the
    /// settings of the machine count. The guest's writes last as long as the machine.
    pub fn start_disk(self, disk: &Path) -> Result<Machine> {
        let scratch = Scratch::new()?;
        let disks = Disks { boot: disk.into(), guest: None };
        network::isolate()?;
        let timeout = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        Machine::start(self.without_waiting_for_network(), &disks, scratch, timeout)
    }
}
