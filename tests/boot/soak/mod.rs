//! Mixed trusted programs, kills and crashes of the comm VM, for a long time, leak nothing.

mod jobs;
mod plan;
mod web;

use crate::recovery::{Comm, Crash, NETWORK_UP, PANIC};
use anyhow::{Context, Result, bail, ensure};
use jobs::{Job, STRANDED, Servers};
use plan::{Blow, Plan};
use postern_tests::{Boot, Counter, Machine};
use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, io, thread};

const GAUGES: [Counter; 4] =
    [Counter::Threads, Counter::Sockets, Counter::PageBytes, Counter::HeapBytes];
/// A job that takes this many seconds has hung.
const HUNG: f64 = 400.0;
const ROUND_TIME: Duration = Duration::from_secs(900);
const SETTLING_TIME: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(200);
/// How often the gauges are compared on the way, which tells roughly when one went wrong.
const CHECK_INTERVAL: Duration = Duration::from_secs(300);
/// A shell's statuses.
const KILLED: u8 = 137;
const BROKEN_PIPE: u8 = 141;
const LAST_ORDINARY_FAILURE: u8 = 123;
/// Words of a line that reports a fault, in lower case.
const ALARMS: [&str; 7] =
    ["panic", "vm stopped", "postern: error", "bug:", "oops", "warning: cpu", "call trace"];

/// Runs `job SLOT SECONDS COMMAND...` in the background, kills COMMAND after SECONDS, and notes its
/// status and its milliseconds. The children of a killed program run on.
const JOB: &str = r#"rm -rf /tmp/job; mkdir /tmp/job
job() (
    slot=$1; shift; start=$(date +%s%N) status=0
    timeout --foreground --preserve-status -s KILL "$@" >/tmp/job/$slot 2>&1 || status=$?
    echo $slot $status $((($(date +%s%N) - start) / 1000000))
)
"#;

/// Describes the machine shortly before a job that has hung is killed.
const DESCRIBE: &str = r#"postern status; postern-counters; sleep 1; postern-counters
for process in $(grep -ls postern/twin /proc/[0-9]*/maps | cut -d/ -f1-3); do
    grep -H . $process/stat $process/wchan $process/syscall; grep -hs ^tfd $process/fdinfo/*
done"#;

#[derive(Default)]
struct Tally {
    finished: u32,
    killed: u32,
    /// By a crash of the comm VM.
    cut_off: u32,
    /// What its last whole run took.
    seconds: f64,
}

struct Soak {
    machine: Machine,
    comm: Comm,
    servers: Servers,
    has_nginx: bool,
    tallies: BTreeMap<Job, Tally>,
    rounds: u32,
    pages: u64,
    blows: u32,
    crashes: u32,
    /// How much of the log and of the console has been checked.
    checked: [usize; 2],
}

impl Soak {
    fn start() -> Result<Self> {
        let servers = Servers::start()?;
        let boot = web::furnish(servers.furnish(Boot::new())).timeout(ROUND_TIME);
        let (machine, comm) = Comm::start(boot)?;
        let checked = [machine.log().len(), machine.console().len()];
        let tallies = Job::all().into_iter().map(|job| (job, Tally::default())).collect();
        let (rounds, pages, blows, crashes) = (0, 0, 0, 0);
        Ok(Self {
            machine,
            comm,
            servers,
            has_nginx: false,
            tallies,
            rounds,
            pages,
            blows,
            crashes,
            checked,
        })
    }

    fn play(&mut self, plan: &Plan) -> Result<()> {
        self.rounds += 1;
        self.machine.renew_timeout(ROUND_TIME);
        if !self.has_nginx {
            web::start(&mut self.machine)?;
        }
        let (done, is_disturbed) =
            (AtomicBool::new(false), plan.blow.is_some() || plan.crash.is_some());
        let (report, pages) = thread::scope(|scope| {
            let visitor = scope.spawn(|| web::visit(&done, is_disturbed));
            let report = self.run_jobs(plan);
            done.store(true, Ordering::SeqCst);
            (report, visitor.join().expect("the visitor panicked"))
        });
        let report = report?;
        self.pages += pages?;
        ensure!(report.lines().count() == plan.jobs.len(), "not each job has reported:\n{report}");
        for line in report.lines() {
            self.judge(plan, line)?;
        }
        self.blows += u32::from(plan.blow.is_some());
        self.has_nginx = !matches!(plan.blow, Some((Blow::WholeServer, _)));
        // Its listening sockets went with the comm VM.
        if plan.crash.is_some() {
            self.end_nginx()?;
        }
        if !self.has_nginx {
            self.await_rest()?;
        }
        self.check_logs(plan.crash.map(|(crash, _)| crash))
    }

    /// Returns a line for each job.
    fn run_jobs(&mut self, plan: &Plan) -> Result<String> {
        let usual = |job: &Job| self.tallies[job].seconds;
        let longest = plan.jobs.iter().map(|(job, _)| usual(job)).fold(0.0, f64::max);
        let mut script = JOB.to_owned();
        // `timeout` passes the signal that ends it on to `sleep`.
        let describe = format!("sleep {}; {DESCRIBE}", HUNG - 20.0);
        writeln!(script, "timeout {HUNG} sh -c '{describe}' >/tmp/job/state 2>&1 & watch=$!; (")?;
        for (slot, (job, kill)) in plan.jobs.iter().enumerate() {
            // To `timeout`, zero means never.
            let seconds = kill.map_or(HUNG, |moment| (moment * usual(job)).max(0.001));
            writeln!(script, "job {slot} {seconds:.3} {} &", self.servers.prepare(*job, slot))?;
        }
        if let Some((blow, moment)) = plan.blow {
            let kill = if blow == Blow::Worker { web::KILL_WORKER } else { web::KILL_ALL };
            writeln!(script, "sleep {:.3}; {kill}", moment * longest)?;
        }
        let lives = self.machine.log().matches(NETWORK_UP).count();
        self.machine.spawn(["sh", "-ec", &(script + "wait); kill $watch || :")])?;
        if let Some(((command, _), moment)) = plan.crash {
            thread::sleep(Duration::from_secs_f64(moment * longest));
            self.comm.send(command)?;
        }
        let output = self.machine.wait()?;
        ensure!(output.status == 0, "the round's script failed: {}", output.stderr);
        if plan.crash.is_some() {
            self.comm.await_life(&self.machine, lives + 1)?;
            self.crashes += 1;
        }
        Ok(output.text().into_owned())
    }

    /// A job may fail only for a reason that the plan gives.
    fn judge(&mut self, plan: &Plan, line: &str) -> Result<()> {
        let [slot, status, milliseconds] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("a job reported {line:?}");
        };
        let (slot, status): (usize, u8) = (slot.parse()?, status.parse()?);
        let (job, kill) = plan.jobs[slot];
        let output = self.machine.run(["cat", &format!("/tmp/job/{slot}")])?.success();
        let complaint = || format!("{} ended with status {status}:\n{output}", job.name());
        let tally = self.tallies.entry(job).or_default();
        match status {
            0 => {
                self.servers
                    .check(&mut self.machine, job, slot, &output)
                    .with_context(complaint)?;
                tally.finished += 1;
                tally.seconds = milliseconds.parse::<f64>()? / 1000.0;
            }
            KILLED if kill.is_some() => tally.killed += 1,
            STRANDED if plan.may_strand(job) => tally.cut_off += 1,
            1..=LAST_ORDINARY_FAILURE | BROKEN_PIPE if plan.crash.is_some() => tally.cut_off += 1,
            _ => bail!(complaint() + &self.machine.run(["cat", "/tmp/job/state"])?.text()),
        }
        Ok(())
    }

    /// The new lines report no fault but the crash that was planned, and that one once.
    fn check_logs(&mut self, crash: Option<Crash>) -> Result<()> {
        let texts = [self.machine.log(), self.machine.console()];
        let [log, console] = [0, 1].map(|it| &texts[it][self.checked[it]..]);
        self.checked = texts.each_ref().map(String::len);
        let stop = crash.map(|(_, cause)| format!("postern: error: comm VM stopped: {cause}"));
        let is_stop = |line: &str| stop.as_ref().is_some_and(|stop| line.starts_with(stop));
        let stops = log.lines().filter(|line| is_stop(line)).count();
        ensure!(stops == usize::from(crash.is_some()), "the comm VM stopped {stops} times:\n{log}");
        for line in log.lines().chain(console.lines()).filter(|line| !is_stop(line)) {
            ensure!(!is_alarming(line, crash), "unexplained: {line}");
        }
        Ok(())
    }

    fn end_nginx(&mut self) -> Result<()> {
        if std::mem::take(&mut self.has_nginx) {
            self.machine.sh(web::KILL_ALL)?.success();
        }
        Ok(())
    }

    /// Reads the gauges until `is_good` or the time is up, and returns the last reading.
    fn await_gauges(&mut self, mut is_good: impl FnMut([u64; 4]) -> bool) -> Result<[u64; 4]> {
        let deadline = Instant::now() + SETTLING_TIME;
        loop {
            let counters = self.machine.counters()?;
            let gauges = GAUGES.map(|it| counters[it]);
            if is_good(gauges) || Instant::now() > deadline {
                return Ok(gauges);
            }
            thread::sleep(POLL);
        }
    }

    /// The gauges once no thread or socket is left, and two readings agree.
    fn await_rest(&mut self) -> Result<[u64; 4]> {
        let mut last = None;
        let gauges =
            self.await_gauges(|now| last.replace(now) == Some(now) && now[..2] == [0, 0])?;
        ensure!(gauges[..2] == [0, 0], "something is never released: {GAUGES:?} are {gauges:?}");
        Ok(gauges)
    }

    /// Comes before each reading of the gauges. It shows that the comm VM's present life works, and
    /// it evens out the heap: an emptied map keeps its root node, which a crash frees.
    fn wind_down(&mut self) -> Result<()> {
        self.play(&Plan::undisturbed())?;
        self.end_nginx()
    }

    fn check_gauges(&mut self, baseline: [u64; 4]) -> Result<()> {
        self.wind_down()?;
        let gauges = self.await_gauges(|now| now == baseline)?;
        say(&format!("after {} rounds, {GAUGES:?} are {gauges:?}", self.rounds));
        ensure!(gauges == baseline, "{GAUGES:?} went from {baseline:?} to {gauges:?}");
        Ok(())
    }

    fn run(&mut self, seed: u64, length: Duration) -> Result<()> {
        Plan::warm_up().iter().try_for_each(|plan| self.play(plan))?;
        self.wind_down()?;
        let baseline = self.await_rest()?;
        say(&format!("after the warm-up, {GAUGES:?} are {baseline:?}"));
        let (start, warm_up_crashes) = (Instant::now(), self.crashes);
        let mut last_check = start;
        for plan in Plan::series(seed) {
            self.play(&plan)?;
            // However short or slow the run is, it has a crash.
            if start.elapsed() >= length && self.crashes > warm_up_crashes {
                break;
            }
            if last_check.elapsed() >= CHECK_INTERVAL {
                self.check_gauges(baseline)?;
                last_check = Instant::now();
            }
        }
        self.check_gauges(baseline)?;
        ensure!(self.tallies.values().any(|it| it.killed > 0), "no kill met a running program");
        self.check_logs(None)
    }

    fn summarise(&self) {
        for (job, Tally { finished, killed, cut_off, .. }) in &self.tallies {
            say(&format!(
                "{}: {finished} finished, {killed} killed, {cut_off} cut off",
                job.name()
            ));
        }
        say(&format!("nginx: {} pages served whole, {} kills", self.pages, self.blows));
        say(&format!("{} rounds, {} restarts of the comm VM", self.rounds, self.crashes));
    }
}

fn is_alarming(line: &str, crash: Option<Crash>) -> bool {
    let line = line.to_lowercase();
    let has = |words: &str| line.contains(words);
    let is_planned = crash == Some(PANIC)
        && line.starts_with("comm: ")
        && if has("kernel panic") {
            has("panic_on_oom")
        } else {
            has("panic") || has("call trace")
        };
    // The kernel's own options have the word "panic" in them.
    ALARMS.into_iter().any(has) && !is_planned && !has("command line: ")
}

/// Unlike `eprintln!`, this is shown even if the test passes.
fn say(line: &str) {
    let _ = io::Write::write_all(&mut io::stderr(), format!("soak: {line}\n").as_bytes());
}

fn setting(name: &str, default: u32) -> Result<u32> {
    let Some(text) = env::var_os(name) else { return Ok(default) };
    let number = text.to_string_lossy().trim().parse();
    number.with_context(|| format!("{name} must be a whole number, not {text:?}"))
}

#[test]
#[ignore = "takes 30 minutes: scripts/test boot --ignored soak"]
fn every_gauge_returns_to_where_it_started() -> Result<()> {
    let minutes = setting("POSTERN_SOAK_MINUTES", 30)?;
    let seed = setting("POSTERN_SOAK_SEED", 1)?;
    say(&format!("{minutes} minutes with seed {seed}"));
    let mut soak = Soak::start()?;
    let result = soak.run(seed.into(), Duration::from_secs(60 * u64::from(minutes)));
    soak.summarise();
    // A panic has the machine print its last lines.
    result.unwrap_or_else(|error| panic!("in round {}: {error:#}", soak.rounds));
    Ok(())
}
