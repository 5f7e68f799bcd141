//! What happens in one round of the soak. It follows from the seed alone.

use super::jobs::Job;
use crate::recovery::{Crash, FAULT, PANIC};
use fastrand::Rng;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blow {
    Worker,
    WholeServer,
}

/// Each moment is a fraction of the time that such work last took, so that it falls within the
/// work however busy the host is.
pub struct Plan {
    /// They run together. Each has the moment at which it is killed, if it is.
    pub jobs: Vec<(Job, Option<f64>)>,
    /// What is killed of nginx, and when.
    pub blow: Option<(Blow, f64)>,
    /// How the comm VM is crashed, and when.
    pub crash: Option<(Crash, f64)>,
}

fn every_job(kill: Option<f64>) -> Vec<(Job, Option<f64>)> {
    Job::all().into_iter().map(|job| (job, kill)).collect()
}

impl Plan {
    /// Whether a job may never end by itself. After a failed send, redis-benchmark tries again for
    /// ever without a system call, since its `cliWriteConn` turns every error into `EAGAIN`.
    pub fn may_strand(&self, job: Job) -> bool {
        job == Job::Redis && self.crash.is_some()
    }

    /// Every job, and nothing else.
    pub fn undisturbed() -> Self {
        Self { jobs: every_job(None), blow: None, crash: None }
    }

    /// Every job undisturbed, then every job and a worker killed, then a crash under them all.
    pub fn warm_up() -> [Self; 3] {
        [
            Self::undisturbed(),
            Self { jobs: every_job(Some(0.7)), blow: Some((Blow::Worker, 0.5)), crash: None },
            Self { jobs: every_job(None), blow: None, crash: Some((PANIC, 0.7)) },
        ]
    }

    /// Crashes are some rounds apart, because the hypervisor waits ever longer after short lives.
    pub fn series(seed: u64) -> impl Iterator<Item = Self> {
        let (mut rng, all) = (Rng::with_seed(seed), Job::all());
        let mut next_crash = 2;
        (0..).map(move |round| {
            let job = |_| (all[rng.usize(..all.len())], (rng.u8(..3) == 0).then(|| rng.f64()));
            let jobs = (0..2 + round % 5).map(job).collect();
            let blow = match rng.u8(..8) {
                0 | 1 => Some((Blow::Worker, rng.f64())),
                2 => Some((Blow::WholeServer, rng.f64())),
                _ => None,
            };
            let crash = (round == next_crash).then(|| {
                next_crash += rng.usize(10..25);
                (if rng.bool() { PANIC } else { FAULT }, rng.f64())
            });
            Self { jobs, blow, crash }
        })
    }
}
