//! The `postern` command: arguments in, results on standard output, all else on standard error.

mod commands;

use anyhow::{Context, Result};
use clap::{ArgGroup, Args, CommandFactory, Parser};
use commands::{Audit, Check, Image, Install, Keys, Log, Status, Uninstall};
use postern::install::System;
use postern::{bundle_file::BundleFile, inspect, learn, root::Root, settings};
use std::io::{self, Write};
use std::{ffi::OsString, path::PathBuf, process::ExitCode};

/// Installs the Postern hypervisor, seals programs for it, and shows what it does.
#[derive(Parser)]
#[command(version, after_long_help = FILES_AND_STATUS)]
enum Command {
    /// Say whether this machine can run Postern, and list its other ways out
    Check(Check),
    /// Run a command on plain Linux, and print the [[program]] tables that it needs
    Learn(Learn),
    /// Say what a hostile kernel can make each configured program send, to whom and how much
    Audit(Audit),
    /// Seal the configured programs, and add Postern to GRUB's menu
    Install(Install),
    /// Take Postern out of GRUB's menu
    Uninstall(Uninstall),
    /// Write what `install` would as a boot image: signed for Secure Boot, or for read-only media
    Image(Image),
    /// Make a key for `image --sign`, and the files that enrol it in the firmware
    Keys(Keys),
    /// Show trusted programs, connections, traffic and the comm VM's link
    Status(Status),
    /// Show the hypervisor's recent log lines
    Log(Log),
    /// Pack programs, their libraries and chosen files into a bundle, and print its boot option
    Seal(Seal),
    /// List the programs and files of a bundle
    Inspect(Inspect),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

const FILES_AND_STATUS: &str = "The configuration is /etc/postern/postern.toml.

The exit status is 1 after an error, 2 for bad usage, and 3 if `check` or `inspect --stale` found a fault, if `audit` found that data can go anywhere, or if the command of `learn` failed.";

#[derive(Args)]
#[command(group(ArgGroup::new("input").required(true).multiple(true)))]
struct Seal {
    /// Take programs and files from the system in DIR
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// The bundle to write
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// A manifest or a postern.toml: programs, with their pinned arguments, environment and files
    #[arg(long, value_name = "FILE", group = "input")]
    manifest: Option<PathBuf>,
    /// Add a file or folder (repeatable)
    #[arg(long, value_name = "PATH", group = "input")]
    seal: Vec<PathBuf>,
    /// The absolute path of a program that trust= may name
    #[arg(value_name = "PROGRAM", group = "input")]
    programs: Vec<PathBuf>,
}

#[derive(Args)]
struct Inspect {
    /// List only the sealed files that differ from the installed ones; exit with 3 if any do
    #[arg(long)]
    stale: bool,
    /// Compare with the system in DIR
    #[arg(long, value_name = "DIR", default_value = "/", requires = "stale")]
    root: PathBuf,
    /// A file from `postern seal` [default: the installed one]
    bundle: Option<PathBuf>,
}

#[derive(Args)]
struct Learn {
    /// The command and its arguments. It really runs, with its output on standard error
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Statuses 1 and 2 are taken by errors and by bad usage.
const EXIT_FOUND: u8 = 3;

impl Seal {
    fn run(self) -> Result<ExitCode> {
        let manifest = self.manifest.as_deref().map(settings::read_manifest).transpose()?;
        let (mut manifest, origin) = manifest.unwrap_or_default();
        manifest.seal.extend(self.seal);
        let sealed = origin.seal(&Root::new(&self.root)?, &manifest, &self.programs)?;
        for warning in origin.warnings.iter().chain(&sealed.warnings) {
            eprintln!("postern: warning: {warning}");
        }
        sealed.bundle.write(&self.output)?;
        writeln!(io::stdout(), "{}", sealed.bundle.boot_option())?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Inspect {
    fn run(self) -> Result<ExitCode> {
        let path =
            self.bundle.map_or_else(|| System::new(&self.root).bundle(), |it| Ok(Some(it)))?;
        let file = BundleFile::read(&path.context("no bundle is installed; name one")?)?;
        let mut out = io::stdout().lock();
        if !self.stale {
            inspect::list(&file, &mut out)?;
            return Ok(ExitCode::SUCCESS);
        }
        let stale = inspect::stale_files(&file.parse()?, &Root::new(&self.root)?);
        for file in &stale {
            writeln!(out, "{file}")?;
        }
        Ok(if stale.is_empty() { ExitCode::SUCCESS } else { ExitCode::from(EXIT_FOUND) })
    }
}

impl Learn {
    fn run(self) -> Result<ExitCode> {
        let learned = learn::learn(&self.command)?;
        write!(io::stdout(), "{learned}")?;
        if learned.status.success() {
            return Ok(ExitCode::SUCCESS);
        }
        let status = learned.status;
        eprintln!("postern: warning: the command failed ({status}), so it may need more than this");
        Ok(ExitCode::from(EXIT_FOUND))
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    // It would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "postern", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn main() -> ExitCode {
    let done = |()| ExitCode::SUCCESS;
    let result = match Command::parse() {
        Command::Check(command) => command.run(),
        Command::Learn(command) => command.run(),
        Command::Audit(command) => command.run(),
        Command::Install(command) => command.run().map(done),
        Command::Uninstall(command) => command.run().map(done),
        Command::Image(command) => command.run().map(done),
        Command::Keys(command) => command.run().map(done),
        Command::Status(command) => command.run().map(done),
        Command::Log(command) => command.run().map(done),
        Command::Seal(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Completions { shell } => completions(shell).map(done),
        Command::Manual { folder } => {
            clap_mangen::generate_to(Command::command(), folder).map(done).map_err(Into::into)
        }
    };
    result.unwrap_or_else(|error| {
        let kind = error.downcast_ref().map(io::Error::kind);
        if kind != Some(io::ErrorKind::BrokenPipe) {
            eprintln!("postern: error: {error:#}");
        }
        ExitCode::FAILURE
    })
}
