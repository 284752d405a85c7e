//! The settings shared by all experiments (seed and scale), and the code that repeats runs.
//!
//! Invariant: results depend on the seed alone, not on the threads or on which experiments run.

use indicatif::ProgressBar;
use rayon::prelude::*;

use super::topologies::Topologies;
use crate::sim::memory::{self, InsufficientMemory};
use crate::sim::zipf::ZipfScenario;

pub struct ExperimentRunner {
    pub seed: u64,
    /// Whether to run the scales that take hours, and as often as the papers do.
    pub full: bool,
    /// Overrides each experiment's number of runs.
    pub runs: Option<usize>,
    /// The scenario that the experiments on cost vary.
    pub scenario: ZipfScenario,
    pub topologies: Topologies,
    /// Counts completed runs.
    pub progress: ProgressBar,
}

impl ExperimentRunner {
    /// The number of concurrent runs that the cores and memory allow.
    pub fn threads(&self) -> Result<usize, InsufficientMemory> {
        // The memory used by the largest run, which has millions of objects.
        let each = if self.full { 2e9 } else { 8e8 };
        memory::check(each)?;
        let fits = |&threads: &usize| memory::check(each * threads as f64).is_ok();
        Ok((1..=rayon::current_num_threads()).rfind(fits).unwrap_or(1))
    }

    /// The number of runs for an experiment whose default, without `--full`, is `quick`.
    pub(super) fn runs(&self, quick: usize) -> usize {
        self.runs.unwrap_or(if self.full {
            quick.max(PAPER_RUN_COUNT)
        } else {
            quick
        })
    }

    /// Runs every setting on the same seeds, in parallel. Results are by setting, then by seed.
    pub(super) fn repeat<S: Sync, T: Send>(
        &self,
        runs: usize,
        settings: &[S],
        run: impl Fn(&S, u64) -> T + Sync,
    ) -> Vec<Vec<T>> {
        self.progress.inc_length((settings.len() * runs) as u64);
        let repeat = |setting| {
            // The seeds of `sim zipf`: far apart, so that neighbouring seeds share no run.
            let seeds = (0..runs)
                .into_par_iter()
                .map(|run| self.seed.wrapping_add((run as u64) << 32));
            seeds
                .map(|seed| run(setting, seed))
                .inspect(|_| self.progress.inc(1))
                .collect()
        };
        settings.par_iter().map(repeat).collect()
    }

    /// [`Self::repeat`], for a single setting.
    pub(super) fn repeat_one<T: Send>(&self, runs: usize, run: impl Fn(u64) -> T + Sync) -> Vec<T> {
        self.repeat(runs, &[()], |(), seed| run(seed)).remove(0)
    }

    /// The shorter scenario used for `coa-learned`. That policy is the slowest to simulate and the
    /// quickest to fill a cache, and a shorter warm-up can only make its results worse.
    pub(super) fn shortened(&self, scenario: &ZipfScenario) -> ZipfScenario {
        let part = if self.full { 1 } else { 4 };
        ZipfScenario {
            warm_up: scenario.warm_up / part,
            measured: scenario.measured / part,
            ..scenario.clone()
        }
    }
}

const PAPER_RUN_COUNT: usize = 20;
