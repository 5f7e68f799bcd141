//! `postern learn`: runs a command on plain Linux, and writes the `[[program]]` tables that let it
//! do the same under Postern.
//!
//! It sees one run, on a system that the user trusts. The result is a draft for a person to read.

mod activity;
pub mod dns;
mod files;
mod network;
mod pins;
pub mod trace;

use crate::settings::VERSION;
use activity::{Activity, Run};
use anyhow::{Context, Result, ensure};
use files::{Files, Sorter};
use network::{Sockets, Traffic};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::{env, ffi::OsString, fmt, fs};

/// A list that is longer gets a line for each entry.
const LINE_WIDTH: usize = 100;
/// The suggested `send:` leaves room for this many such runs.
const RUNS_IN_A_BOOT: u64 = 100;
const MIB: u64 = 1 << 20;

/// What one run of a command showed. Its text is a whole configuration.
pub struct Learned {
    /// The command's. After a failure, the tables may lack what it would have gone on to do.
    pub status: ExitStatus,
    tables: Vec<Table>,
    /// Programs that used the network, but reached no peer.
    left_out: Vec<PathBuf>,
}

struct Table {
    path: String,
    rules: Vec<String>,
    arguments: Option<Vec<String>>,
    environment: Option<BTreeMap<String, String>>,
    files: Files,
    notes: Vec<String>,
}

/// Runs `command` for real. Its standard output goes to standard error.
pub fn learn(command: &[OsString]) -> Result<Learned> {
    let resolv_conf = fs::read_to_string(crate::seal::RESOLV_CONF).unwrap_or_default();
    let folder = env::current_dir().context("cannot find the working directory")?;
    let mut activity = Activity::new(folder, Sockets::new(&resolv_conf));
    let status = trace::run(command, |call| activity.add(call))?;
    let name = command.first().context("there is no command")?;
    ensure!(!activity.runs.is_empty(), "strace could not start or trace {name:?}");

    // The hypervisor knows a program by its real path.
    let mut programs: BTreeMap<PathBuf, Vec<&Run>> = BTreeMap::new();
    for run in &activity.runs {
        let real = run.program.canonicalize().unwrap_or_else(|_| run.program.clone());
        programs.entry(real).or_default().push(run);
    }
    // Pins bind every run of a trusted program, also those that open no socket.
    programs.retain(|_, runs| runs.iter().any(|run| !run.traffic.is_empty()));
    ensure!(
        !programs.is_empty(),
        "{name:?} did not use the network ({status}), so there is nothing to trust"
    );
    // git, for one, looks this machine's name up, and does without. That is not worth `dns`.
    let (talking, asking): (Vec<_>, Vec<_>) =
        programs.into_values().partition(|runs| runs.iter().any(|run| run.traffic.has_peers()));
    let (trusted, left_out) =
        if talking.is_empty() { (asking, talking) } else { (talking, asking) };
    let left_out = left_out.iter().map(|runs| runs[0].program.clone()).collect();
    let tables = trusted.iter().map(|runs| Table::new(runs, &activity));
    Ok(Learned { status, left_out, tables: tables.collect::<Result<_>>()? })
}

impl Table {
    /// From one or more runs of the same program.
    fn new(runs: &[&Run], activity: &Activity) -> Result<Self> {
        let (program, mut notes): (&Path, _) = (&runs[0].program, Vec::new());
        let mut traffic = Traffic::default();
        for run in runs {
            traffic.merge(&run.traffic);
        }
        let rules = traffic.rules(&mut notes);
        ensure!(!rules.is_empty(), "{program:?} used only raw sockets, which no rule allows");
        let limit = traffic.sent.saturating_mul(RUNS_IN_A_BOOT).div_ceil(MIB).max(1);
        notes.push(format!(
            "It sent {} bytes. To limit what it sends in a boot, add a rule such as \"send:{limit}M\".",
            traffic.sent
        ));
        let opened: Vec<_> = runs.iter().flat_map(|run| &run.opened).collect();
        let sorter = Sorter { program, script: files::script(runs[0]), changed: &activity.changed };
        Ok(Self {
            path: program.to_str().with_context(|| format!("{program:?} is not UTF-8"))?.into(),
            rules,
            arguments: pins::arguments(runs, &mut notes),
            environment: pins::environment(runs, &mut notes),
            files: sorter.sort(&opened, &mut notes)?,
            notes,
        })
    }
}

impl fmt::Display for Learned {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            f,
            "# From one run under `postern learn`. Settings and code belong in `seal`, data in"
        )?;
        writeln!(
            f,
            "# `open`, and passwords in neither `arguments` nor `environment`: check that."
        )?;
        writeln!(f, "version = {VERSION}")?;
        for program in &self.left_out {
            writeln!(
                f,
                "\n# {program:?} reached no peer and has no table, so its lookups will fail."
            )?;
        }
        self.tables.iter().try_for_each(|table| write!(f, "\n{table}"))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.notes.iter().try_for_each(|note| writeln!(f, "# {note}"))?;
        writeln!(f, "[[program]]\npath = {}", quote(&self.path))?;
        write_list(f, "rules", &self.rules)?;
        if let Some(arguments) = &self.arguments {
            write_list(f, "arguments", arguments)?;
        }
        if let Some(environment) = &self.environment {
            let pairs =
                environment.iter().map(|(name, it)| format!(" {} = {}", key(name), quote(it)));
            writeln!(f, "environment = {{{} }}", Vec::from_iter(pairs).join(","))?;
        }
        write_list(f, "seal", &self.files.seal)?;
        self.files.open.as_ref().map_or(Ok(()), |open| write_list(f, "open", open))
    }
}

fn write_list<'a>(
    f: &mut fmt::Formatter,
    key: &str,
    strings: impl IntoIterator<Item = &'a String>,
) -> fmt::Result {
    let quoted: Vec<_> = strings.into_iter().map(|it| quote(it)).collect();
    let line = format!("{key} = [{}]", quoted.join(", "));
    if line.len() <= LINE_WIDTH {
        return writeln!(f, "{line}");
    }
    writeln!(f, "{key} = [\n    {},\n]", quoted.join(",\n    "))
}

/// A basic string of TOML.
fn quote(text: &str) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if character.is_control() => format!("\\u{:04X}", u32::from(character)),
        _ => character.into(),
    };
    format!("\"{}\"", String::from_iter(text.chars().map(escape)))
}

fn key(name: &str) -> String {
    let is_bare = name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
    if is_bare { name.into() } else { quote(name) }
}
