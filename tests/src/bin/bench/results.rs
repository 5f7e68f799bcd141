//! The samples of a run, and the figures that are drawn from them.

use crate::rig::System;
use crate::tasks::Sample;
use crate::works::Work;
use std::collections::BTreeMap;

/// One work on one system.
#[derive(Default)]
pub struct Series {
    /// By round.
    pub samples: BTreeMap<u32, Sample>,
    pub failures: u32,
}

impl Series {
    pub fn times(&self) -> impl Iterator<Item = f64> {
        self.samples.values().map(|sample| sample.seconds)
    }

    /// The host's speed drifts, so each time is compared with the one of the same round.
    pub fn time_over(&self, other: &Self) -> Option<f64> {
        let ratio = |(round, sample): (&u32, &Sample)| {
            Some(sample.seconds / other.samples.get(round)?.seconds)
        };
        median(self.samples.iter().filter_map(ratio))
    }
}

/// One work on each system that is to run it.
pub struct Row {
    pub work: &'static Work,
    pub series: BTreeMap<System, Series>,
}

impl Row {
    pub fn new(work: &'static Work, systems: Vec<System>) -> Self {
        Self { work, series: systems.into_iter().map(|it| (it, Series::default())).collect() }
    }

    pub fn has(&self, system: System) -> bool {
        self.series.contains_key(&system)
    }

    pub fn has_failed(&self) -> bool {
        self.series.values().any(|series| series.failures > 0)
    }

    /// As a fraction of native speed.
    pub fn speed(&self, system: System) -> Option<f64> {
        self.series.get(&System::Native)?.time_over(self.series.get(&system)?)
    }

    /// The median of one figure of the samples.
    pub fn median(&self, system: System, figure: fn(&Sample) -> Option<f64>) -> Option<f64> {
        median(self.series.get(&system)?.samples.values().filter_map(figure))
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}
