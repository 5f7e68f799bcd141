//! The soak's trusted clients, their servers, and how to tell that one did its work.

use crate::common::{CURL, MIB, guest_sha256, noise};
use crate::mixed::{self, Mixed};
use crate::programs::PACKAGES;
use anyhow::{Result, ensure};
use postern_tests::network::HOST;
use postern_tests::tools::sha256;
use postern_tests::{Boot, Http, Machine, Peer};
use std::net::Ipv4Addr;

const REDIS_BENCHMARK: &str = "/usr/bin/redis-benchmark";
const REDIS_PORT: u16 = 6379;
const REQUESTS: u64 = 1000;
/// What is uploaded. Its bytes are also what is downloaded.
const FILE: &str = "/srv/file";

/// Runs its arguments, and ends them with [`STRANDED`] once they have computed for 10 seconds without
/// sleeping. A program that hangs in a wait is left to fail.
const END_IF_SPINNING: &str = r#"sample() { grep -sE "^(State|voluntary)" /proc/$$/status; }
while sleep 10 && now=$(sample); do
    case $now in *running*) [ "$now" != "${last-}" ] || kill -USR2 $$ ;; esac
    last=$now
done &
exec "$@""#;
/// A shell's status for `SIGUSR2`.
pub const STRANDED: u8 = 140;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Download,
    Upload,
    Redis,
    /// One of [`mixed::WORKS`].
    Python(&'static str, &'static str),
}

impl Job {
    pub fn all() -> Vec<Self> {
        let python = mixed::WORKS.map(|(work, expected)| Self::Python(work, expected));
        [Self::Download, Self::Upload, Self::Redis].into_iter().chain(python).collect()
    }

    pub fn name(self) -> String {
        match self {
            Self::Download => "curl, download".into(),
            Self::Upload => "curl, upload".into(),
            Self::Redis => "redis-benchmark".into(),
            Self::Python(work, _) => format!("python, {work}"),
        }
    }
}

pub struct Servers {
    http: Http,
    mixed: Mixed,
    peer: Peer,
    file: Vec<u8>,
    /// How many increments the runs of redis-benchmark that succeeded have asked for.
    increments: u64,
}

impl Servers {
    pub fn start() -> Result<Self> {
        let mut peer = Peer::new(&PACKAGES)?;
        let redis = format!("redis-server --port {REDIS_PORT} --save ''");
        peer.serve((Ipv4Addr::LOCALHOST, REDIS_PORT), &redis)?;
        let (http, file) = (Http::start()?, noise(1, 4 * MIB));
        http.serve("/file", &file);
        Ok(Self { http, mixed: Mixed::start()?, peer, file, increments: 0 })
    }

    pub fn furnish(&self, boot: Boot) -> Boot {
        Mixed::furnish(boot).trust(CURL).trust(REDIS_BENCHMARK).file(FILE, self.file.clone())
    }

    /// The command for a job. Jobs that run together have different slots.
    pub fn prepare(&self, job: Job, slot: usize) -> String {
        match job {
            Job::Download => {
                format!("{CURL} -fsSo /tmp/job/{slot}.file {}", self.http.url("/file"))
            }
            Job::Upload => {
                format!("{CURL} -fsST {FILE} {}", self.http.serve(&format!("/{slot}"), ""))
            }
            Job::Redis => {
                format!(
                    "sh -c '{END_IF_SPINNING}' sh \
                    {REDIS_BENCHMARK} -h {HOST} -p {REDIS_PORT} -c 20 -n {REQUESTS} -t incr --csv"
                )
            }
            Job::Python(work, _) => self.mixed.command(work),
        }
    }

    /// Checks the work of a job that has ended with status 0.
    pub fn check(
        &mut self,
        machine: &mut Machine,
        job: Job,
        slot: usize,
        output: &str,
    ) -> Result<()> {
        match job {
            Job::Download => {
                let digest = guest_sha256(machine, &format!("/tmp/job/{slot}.file"))?;
                ensure!(digest == sha256(&self.file)?, "the download differs");
            }
            Job::Upload => {
                let copy = self.http.file(&format!("/{slot}"));
                ensure!(copy.is_some_and(|copy| *copy == *self.file), "the upload differs");
            }
            Job::Redis => {
                self.increments += REQUESTS;
                let count =
                    self.peer.sh(&format!("redis-cli -p {REDIS_PORT} get counter:__rand_int__"))?;
                ensure!(output.contains("\"INCR\""), "it gave no result");
                ensure!(
                    count.trim().parse::<u64>()? >= self.increments,
                    "redis counted only {count}"
                );
            }
            Job::Python(_, expected) => ensure!(output == expected, "expected {expected:?}"),
        }
        Ok(())
    }
}
