//! The program behind `scripts/bench`.

mod chart;
mod footprint;
mod report;
mod results;
mod rig;
mod servers;
mod tasks;
mod works;

use anyhow::{Context, Result, bail, ensure};
use postern_tests::paths;
use results::Row;
use rig::{Rig, System};
use servers::Servers;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;
use works::{ON_XAPIC, WORKS, Work};

const USAGE: &str = "\
Usage: scripts/bench [--rounds N] [--without-kvm] [--chart FILE] [WORK...]

Runs each WORK on plain Linux, under Postern and in a KVM guest, in turn, N times (default 5) after
one round to warm up, and prints a table. --chart also writes an SVG file. A work that fails or
hangs is reported, and the others go on. By default, all of:";
const FOOTPRINT: &str = "footprint";
const XAPIC: &str = "xapic";
/// How long a work of no fixed size runs.
const SECONDS: u32 = 2;
const WARM_UP_SECONDS: u32 = 1;
/// After this many, a work is no longer tried on that system.
const MOST_FAILURES: u32 = 2;

struct Options {
    rounds: u32,
    with_kvm: bool,
    chart: Option<PathBuf>,
    names: Vec<String>,
}

fn parse() -> Result<Option<Options>> {
    let all: Vec<_> =
        WORKS.iter().map(|work| work.name).chain([XAPIC, FOOTPRINT]).map(String::from).collect();
    let mut options = Options { rounds: 5, with_kvm: true, chart: None, names: Vec::new() };
    let mut words = std::env::args().skip(1);
    while let Some(word) = words.next() {
        match word.as_str() {
            "--rounds" => {
                let rounds =
                    words.next().and_then(|it| it.parse().ok()).filter(|it| (1..=25).contains(it));
                options.rounds = rounds.context("--rounds takes a number from 1 to 25")?;
            }
            "--chart" => {
                options.chart = Some(paths::from_caller(
                    words.next().context("--chart takes a file")?.as_ref(),
                )?)
            }
            "--without-kvm" => options.with_kvm = false,
            "--help" | "-h" => {
                println!("{USAGE}\n  {}", all.join(" "));
                return Ok(None);
            }
            _ if all.contains(&word) => options.names.push(word),
            _ => bail!("{word:?} is neither an option nor a work: see --help"),
        }
    }
    if options.names.is_empty() {
        options.names = all;
    }
    Ok(Some(options))
}

impl Options {
    fn has(&self, name: &str) -> bool {
        self.names.iter().any(|it| it == name)
    }

    /// Where a work is to run.
    fn systems(&self, work: &Work) -> Vec<System> {
        let is_chosen = self.has(work.name);
        let on_xapic = self.has(XAPIC) && ON_XAPIC.contains(&work.name);
        let systems = [
            (System::Native, is_chosen || on_xapic),
            (System::Postern, is_chosen),
            (System::Kvm, is_chosen && self.with_kvm && work.task.runs_in_kvm()),
            (System::Xapic, on_xapic),
        ];
        systems.into_iter().filter_map(|(system, runs)| runs.then_some(system)).collect()
    }
}

/// The machines, each booted when it is first needed.
#[derive(Default)]
struct Rigs {
    booted: BTreeMap<System, Rig>,
    failed_boots: BTreeMap<System, u32>,
}

impl Rigs {
    /// A machine on which something fails is ended, since what is left there would spoil the next work.
    fn take_turn<T>(
        &mut self,
        system: System,
        action: impl FnOnce(&mut Rig) -> Result<T>,
    ) -> Result<T> {
        let mut rig = self.booted.remove(&system).map_or_else(|| self.boot(system), Ok)?;
        let result = rig.take_turn(action)?;
        self.booted.insert(system, rig);
        Ok(result)
    }

    fn boot(&mut self, system: System) -> Result<Rig> {
        let failures = self.failed_boots.entry(system).or_default();
        ensure!(*failures < MOST_FAILURES, "it does not boot");
        Rig::start(system).inspect_err(|_| *failures += 1)
    }
}

fn measure(options: &Options, rigs: &mut Rigs, servers: &Servers) -> Vec<Row> {
    let start = Instant::now();
    let mut rows: Vec<_> = WORKS.iter().map(|work| Row::new(work, options.systems(work))).collect();
    // Round 0 lets the emulator translate the code.
    for round in 0..=options.rounds {
        eprintln!("round {round} of {}, after {} s", options.rounds, start.elapsed().as_secs());
        let seconds = if round == 0 { WARM_UP_SECONDS } else { SECONDS };
        for Row { work, series } in &mut rows {
            for (system, series) in series.iter_mut().filter(|it| it.1.failures < MOST_FAILURES) {
                match rigs.take_turn(*system, |rig| work.task.run(rig, servers, seconds)) {
                    Ok(sample) => {
                        eprintln!("  {} on {system}: {}", work.name, report::sample(work, &sample));
                        series.samples.extend((round > 0).then_some((round, sample)));
                    }
                    Err(error) => {
                        eprintln!("  {} on {system} FAILED: {error:#}", work.name);
                        series.failures += 1;
                    }
                }
            }
        }
    }
    rows
}

fn main() -> Result<()> {
    let Some(options) = parse()? else { return Ok(()) };
    let servers = Servers::start()?;
    let mut rigs = Rigs::default();
    let rows = measure(&options, &mut rigs, &servers);
    report::table(&rows);
    report::xapic_table(&rows);
    if let Some(file) = &options.chart {
        std::fs::write(file, chart::draw(&rows)?).context("cannot write the chart")?;
    }
    if options.has(FOOTPRINT) {
        rigs.take_turn(System::Postern, footprint::report)?;
    }
    let failed: Vec<_> =
        rows.iter().filter(|row| row.has_failed()).map(|row| row.work.name).collect();
    ensure!(failed.is_empty(), "some runs failed, of: {}", failed.join(" "));
    Ok(())
}
