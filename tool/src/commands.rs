//! The commands that install and operate Postern: their arguments, and what they print.

use anyhow::{Result, ensure};
use clap::Args;
use postern::check::{Loader, Verdict};
use postern::install::{BootFiles, Linux, System, image};
use postern::secure_boot::{NextBoot, keys, lists::Digest};
use postern::settings::{self, Settings};
use postern::{audit, bundle_file::BundleFile, check, inspect, root::Root, status};
use postern_config::Config;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(Args)]
struct Source {
    /// Work on the system in DIR
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// The configuration [default: the system's /etc/postern/postern.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    source: Source,
    /// Also record this machine in a new folder, for a bug report; it holds no serial numbers or addresses
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
    /// Instead of this machine, judge each record in DIR, and print a line of JSON for it
    #[arg(long, value_name = "DIR", conflicts_with_all = ["save", "root", "config"])]
    fleet: Option<PathBuf>,
}

#[derive(Args)]
pub struct Audit {
    #[command(flatten)]
    source: Source,
    /// The same as --config FILE
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Install {
    #[command(flatten)]
    source: Source,
    /// Check everything and say what would be done, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// Install even if this machine would not boot as it is now
    #[arg(long)]
    force: bool,
    /// Only give the menu Debian's newest kernel and its initrd; seal nothing. apt runs this
    #[arg(long, conflicts_with_all = ["config", "force"])]
    kernel_only: bool,
}

#[derive(Args)]
pub struct Uninstall {
    /// Work on the system in DIR
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// Say what would be done, but change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Args)]
pub struct Image {
    #[command(flatten)]
    source: Source,
    /// The image to write: an ISO image, or with --sign an EFI file
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Write one EFI file with no menu, signed with the key in DIR from `postern keys`
    #[arg(long, value_name = "DIR")]
    sign: Option<PathBuf>,
    /// Give your Linux this kernel instead of the system's. Postern does not trust it
    #[arg(long, value_name = "FILE", requires = "initrd")]
    kernel: Option<PathBuf>,
    /// The initrd of that kernel
    #[arg(long, value_name = "FILE", requires = "kernel")]
    initrd: Option<PathBuf>,
}

#[derive(Args)]
pub struct Keys {
    /// The folder to make, on a disk that your Linux will never see under Postern
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Also let the firmware run the option ROM with this Authenticode digest (repeatable)
    #[arg(long, value_name = "SHA256", value_parser = keys::parse_digest)]
    allow: Vec<Digest>,
}

#[derive(Args)]
pub struct Status {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Log {
    /// Print a JSON object for each line
    #[arg(long)]
    json: bool,
    /// Keep waiting for new lines
    #[arg(long, short)]
    follow: bool,
}

const MENU_IS_UNPROTECTED: &str = "\
With GRUB's menu, the next boot is NOT protected: a hostile kernel can edit /boot or run grub-reboot,
and have the network after a restart. `postern keys` and `postern image --sign` prevent that.";

fn warn(text: impl std::fmt::Display) {
    eprintln!("postern: warning: {text}");
}

impl Source {
    fn path(&self) -> PathBuf {
        self.config.clone().unwrap_or_else(|| System::new(&self.root).at(settings::PATH))
    }

    /// Warns of what `postern check` would find. If the machine `must_boot`, that can be an error.
    fn check_machine(&self, config: &Config, loader: Loader, must_boot: bool) -> Result<()> {
        let report = check::check(&self.root, config).or_else(|error| {
            warn(format!("the hardware was not checked: {error:#}"));
            check::check_root_disk(&self.root, config)
        });
        let mut report = report.unwrap_or_default();
        report.judge_secure_boot(&NextBoot::of(&self.root), loader);
        let faults: Vec<_> = report.with(Verdict::NoBoot).collect();
        ensure!(
            faults.is_empty() || !must_boot,
            "Postern would not boot here, so nothing was changed:\n  {}\n{}\
             If you are about to change the machine or its firmware's settings, use --force.",
            faults.join("\n  "),
            report.advice.as_deref().unwrap_or_default()
        );
        report.failures().for_each(|failure| warn(format!("this check failed: {failure}")));
        report.with(Verdict::Warning).for_each(warn);
        Ok(())
    }

    fn gather(&self, loader: Loader, must_boot: bool, linux: Option<Linux>) -> Result<BootFiles> {
        let (root, settings) = (Root::new(&self.root)?, Settings::read(&self.path())?);
        self.check_machine(&settings.config, loader, must_boot)?;
        let audit = audit::Audit::of(&settings);
        let boot = BootFiles::gather(&root, settings, linux)?;
        writeln!(io::stdout(), "{audit}")?;
        boot.warnings.iter().for_each(warn);
        if audit.anywhere {
            warn(
                "a hostile kernel can send data anywhere; `postern audit` says how to narrow that",
            );
        }
        Ok(boot)
    }
}

/// The files of the installed bundle that have changed since it was sealed.
fn stale_files(root: &Path) -> Result<Vec<String>> {
    let Some(path) = System::new(root).bundle()? else { return Ok(Vec::new()) };
    let stale = inspect::stale_files(&BundleFile::read(&path)?.parse()?, &Root::new(root)?);
    Ok(stale.iter().map(ToString::to_string).collect())
}

impl Check {
    pub fn run(self) -> Result<ExitCode> {
        if let Some(folder) = &self.fleet {
            return check::fleet::judge(folder, &mut io::stdout()).map(|()| ExitCode::SUCCESS);
        }
        let Source { root, config } = &self.source;
        if let Some(folder) = &self.save {
            check::save(root, folder)?;
        }
        let path = Some(self.source.path()).filter(|path| config.is_some() || path.exists());
        let config = path.as_deref().map(Settings::read).transpose()?.map(|it| it.config);
        let next_boot = NextBoot::of(root);
        if check::is_under_postern(root) {
            // No more can be said here, as the error that follows explains.
            writeln!(io::stdout(), "{next_boot}")?;
        }
        let mut report = check::check(root, &config.unwrap_or_default())?;
        report.judge_secure_boot(&next_boot, Loader::Either);
        report.next_boot = Some(next_boot);
        write!(io::stdout(), "{report}")?;
        // Only root can read the bundle, and anyone may check the machine.
        for file in stale_files(root).unwrap_or_default() {
            warn(format!("{file} since sealing; run `postern install`"));
        }
        let has_failed = report.failures().next().is_some();
        Ok(if has_failed { ExitCode::from(crate::EXIT_FOUND) } else { ExitCode::SUCCESS })
    }
}

impl Audit {
    pub fn run(self) -> Result<ExitCode> {
        let settings = Settings::read(&self.file.unwrap_or_else(|| self.source.path()))?;
        settings.origin.warnings.iter().for_each(warn);
        let next_boot = Some(NextBoot::of(&self.source.root));
        let audit = audit::Audit { next_boot, ..audit::Audit::of(&settings) };
        let text = match self.json {
            true => serde_json::to_string_pretty(&audit)? + "\n",
            false => audit.to_string(),
        };
        io::stdout().write_all(text.as_bytes())?;
        Ok(if audit.anywhere { ExitCode::from(crate::EXIT_FOUND) } else { ExitCode::SUCCESS })
    }
}

impl Install {
    fn update_kernel(&self) -> Result<()> {
        let updated = System::new(&self.source.root).update_kernel(self.dry_run)?;
        let Some(release) = updated else { return Ok(()) };
        let verb = if self.dry_run { "would boot" } else { "now boot" };
        Ok(writeln!(io::stdout(), "Postern's entries {verb} Linux {release} with its new initrd.")?)
    }

    pub fn run(self) -> Result<()> {
        if self.kernel_only {
            return self.update_kernel();
        }
        let system = System::new(&self.source.root);
        let boot = self.source.gather(Loader::Menu, !self.force, None)?;
        writeln!(io::stdout(), "{MENU_IS_UNPROTECTED}\n")?;
        if self.dry_run {
            return system.describe_install(&boot, &mut io::stdout());
        }
        system.install(&boot)?;
        Ok(writeln!(io::stdout(), "Postern is now the first entry of GRUB's menu.")?)
    }
}

impl Uninstall {
    pub fn run(self) -> Result<()> {
        let system = System::new(&self.root);
        if !system.is_installed() {
            return Ok(writeln!(io::stdout(), "Postern is not in GRUB's menu.")?);
        }
        if self.dry_run {
            return system.describe_uninstall(&mut io::stdout());
        }
        system.uninstall()?;
        Ok(writeln!(io::stdout(), "Postern is no longer in GRUB's menu.")?)
    }
}

impl Image {
    pub fn run(self) -> Result<()> {
        let system = System::new(&self.source.root);
        let linux = self.kernel.zip(self.initrd).map(|(kernel, initrd)| Linux { kernel, initrd });
        // The image may be for another machine, so this one need not be able to boot it.
        let gather = |loader| self.source.gather(loader, false, linux);
        let Some(folder) = &self.sign else {
            return image::write(&system, &gather(Loader::Menu)?, &self.output);
        };
        let keys = keys::Keys::open(folder)?;
        image::signed::write(&system, &gather(Loader::SignedImage)?, &keys, &self.output)?;
        Ok(writeln!(
            io::stdout(),
            "{:?} is signed. It protects the next boot once Secure Boot is on, and the firmware\n\
             trusts only the files in {:?}. Take the key away before Postern starts.",
            self.output,
            folder.join(keys::ENROL)
        )?)
    }
}

impl Keys {
    pub fn run(self) -> Result<()> {
        let fingerprint = keys::create(&self.folder, &self.allow)?;
        Ok(writeln!(
            io::stdout(),
            "Your key {fingerprint} is in {:?}. Whoever reads it can choose what boots.\n\
             In the firmware's set-up, replace db, KEK and then PK by the files in {:?}.\n\
             First read about option ROMs in /usr/share/doc/postern/secure-boot.md: without its own,\n\
             a graphics card shows nothing, not even the set-up.",
            self.folder,
            self.folder.join(keys::ENROL)
        )?)
    }
}

impl Status {
    pub fn run(self) -> Result<()> {
        let mut status = status::Status::read()?;
        match stale_files(Path::new("/")) {
            Ok(stale) => status.stale = stale,
            Err(error) => warn(format!("{error:#}")),
        }
        let text = match self.json {
            true => serde_json::to_string_pretty(&status)? + "\n",
            false => status.to_string(),
        };
        Ok(io::stdout().write_all(text.as_bytes())?)
    }
}

impl Log {
    pub fn run(self) -> Result<()> {
        status::log::print(self.json, self.follow, &mut io::stdout())
    }
}
