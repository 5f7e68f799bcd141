//! Builds the host tests of the mutated copy, and runs those that can notice a mutant.

use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// A mutant may loop or allocate for ever.
const MEMORY_LIMIT: u64 = 2 << 30;
/// For a mutant that sleeps for ever. Others meet the limit on CPU time first.
const WALL_SECONDS: &str = "300";

struct Test {
    binary: PathBuf,
    name: String,
    /// How long it takes with no mutant.
    time: Duration,
    /// The mutants that would change a value in it.
    reaches: BTreeSet<usize>,
}

impl Test {
    fn command(&self, cpu_seconds: u64) -> Command {
        let limits =
            [format!("--cpu={cpu_seconds}"), format!("--as={MEMORY_LIMIT}"), "--core=0".into()];
        let mut command = Command::new("timeout");
        command.args([WALL_SECONDS, "prlimit"]).args(limits);
        command.arg(&self.binary).args(["--exact", &self.name]).env("RUST_BACKTRACE", "0");
        command.stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    /// Runs a test with no mutant, to learn which it reaches.
    fn trace(binary: &Path, name: &str, trace: &Path) -> Result<Self> {
        let (time, reaches) = Default::default();
        let mut test = Self { binary: binary.into(), name: name.into(), time, reaches };
        fs::write(trace, "")?;
        let start = Instant::now();
        let status = test.command(300).env("POSTERN_MUTANT_TRACE", trace).status()?;
        ensure!(status.success(), "{name} fails with no mutant: run scripts/test host {name}");
        test.time = start.elapsed();
        test.reaches =
            fs::read_to_string(trace)?.lines().map(str::parse).collect::<Result<_, _>>()?;
        Ok(test)
    }
}

/// The quickest test comes first.
pub struct Suite(Vec<Test>);

impl Suite {
    /// Builds the tests of these packages of the workspace `tree`, and traces each.
    pub fn build(tree: &Path, packages: &[String]) -> Result<Self> {
        let mut cargo = Command::new("cargo");
        cargo.current_dir(tree).args(["test", "--offline", "--no-run", "--test", "*"]);
        cargo.args(packages.iter().map(|name| format!("--package={name}")));
        cargo.env("RUSTFLAGS", "-Awarnings -Copt-level=1 -Cdebug-assertions -Cdebuginfo=0");
        let output = cargo.output().context("cannot run cargo")?;
        let messages = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "the mutated copy does not build:\n{messages}");
        let mut tests = Vec::new();
        for line in messages.lines().filter(|line| line.trim_start().starts_with("Executable")) {
            let binary = tree.join(line.rsplit(['(', ')']).nth(1).context("no path from cargo")?);
            let list = String::from_utf8(Command::new(&binary).arg("--list").output()?.stdout)?;
            for name in list.lines().filter_map(|line| line.strip_suffix(": test")) {
                tests.push(Test::trace(&binary, name, &tree.join("target/trace"))?);
            }
        }
        ensure!(!tests.is_empty(), "cargo names no tests:\n{messages}");
        tests.sort_by_key(|test| test.time);
        Ok(Self(tests))
    }

    /// Whether a test fails, or does not end, under this mutant.
    pub fn catches(&self, mutant: usize) -> Result<bool> {
        for test in self.0.iter().filter(|test| test.reaches.contains(&mutant)) {
            let mut command = test.command(2 + (4 * test.time).as_secs());
            if !command.env("POSTERN_MUTANT", mutant.to_string()).status()?.success() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
