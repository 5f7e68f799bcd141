//! The commands that install and operate Postern: their arguments, and what they print.

use anyhow::Result;
use clap::Args;
use postern::install::{BootFiles, System, image};
use postern::settings::{self, Settings};
use postern::{audit, bundle_file::BundleFile, check, inspect, root::Root, status};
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
    /// The ISO image to write
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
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

fn warn(text: impl std::fmt::Display) {
    eprintln!("postern: warning: {text}");
}

impl Source {
    fn path(&self) -> PathBuf {
        self.config.clone().unwrap_or_else(|| System::new(&self.root).at(settings::PATH))
    }

    fn gather(&self) -> Result<BootFiles> {
        let (root, settings) = (Root::new(&self.root)?, Settings::read(&self.path())?);
        // The firmware's settings may be about to change, so a fault does not stop the work.
        if let Ok(report) = check::check(&root, &settings.config) {
            report.failures().for_each(|failure| warn(format!("this check failed: {failure}")));
        }
        let audit = audit::Audit::of(&settings);
        let boot = BootFiles::gather(&root, settings)?;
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
        let Source { root, config } = &self.source;
        let path = Some(self.source.path()).filter(|path| config.is_some() || path.exists());
        let config = path.as_deref().map(Settings::read).transpose()?.map(|it| it.config);
        let report = check::check(&Root::new(root)?, &config.unwrap_or_default())?;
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
        let audit = audit::Audit::of(&settings);
        let text = match self.json {
            true => serde_json::to_string_pretty(&audit)? + "\n",
            false => audit.to_string(),
        };
        io::stdout().write_all(text.as_bytes())?;
        Ok(if audit.anywhere { ExitCode::from(crate::EXIT_FOUND) } else { ExitCode::SUCCESS })
    }
}

impl Install {
    pub fn run(self) -> Result<()> {
        let (system, boot) = (System::new(&self.source.root), self.source.gather()?);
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
        image::write(&System::new(&self.source.root), &self.source.gather()?, &self.output)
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
