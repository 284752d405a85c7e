//! `farthing sim zipf`.

use anyhow::Context;
use clap::error::ErrorKind;
use clap::value_parser;
use serde_json::json;

use super::options::{PolicyArgs, number_in_range};
use super::summary::{SimOutputArgs, SimSummary};
use crate::cli::progress;
use crate::sim::stats::per_byte;
use crate::sim::zipf::ZipfScenario;

/// The papers' scenario: equal objects whose popularity follows Zipf's law, in steady state
#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "Example:
  farthing sim zipf --alpha 0.8 --cache 5000 --prices 0,1,10 --policy lru,coa,coa-learned"
)]
pub struct ZipfArgs {
    /// The skew of popularity
    #[arg(long, default_value_t = ZipfScenario::default().alpha, value_parser = number_in_range(0.0, 100.0))]
    alpha: f64,
    /// The number of objects
    #[arg(long, value_name = "OBJECTS", default_value_t = ZipfScenario::default().catalog, value_parser = value_parser!(u64).range(1..=MAX_COUNT))]
    catalog: u64,
    /// The number of objects that fit in the cache; each counts as 100 KiB
    #[arg(long, value_name = "OBJECTS", default_value_t = ZipfScenario::default().cache, value_parser = value_parser!(u64).range(..=MAX_COUNT))]
    cache: u64,
    /// Each link's weight in the catalog [default: equal]
    #[arg(long, value_delimiter = ',', value_parser = number_in_range(0.0, 1e100))]
    split: Vec<f64>,
    /// The number of requests before measuring starts
    #[arg(long, value_name = "REQUESTS", default_value_t = ZipfScenario::default().warm_up, value_parser = value_parser!(u64).range(..=MAX_COUNT))]
    warm_up: u64,
    /// The number of requests measured
    #[arg(long, value_name = "REQUESTS", default_value_t = ZipfScenario::default().measured, value_parser = value_parser!(u64).range(1..=MAX_COUNT))]
    measured: u64,
    /// How many times to run, each with its own assignment of objects to links
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=100_000))]
    runs: u64,
    #[command(flatten)]
    options: PolicyArgs,
    #[command(flatten)]
    format: SimOutputArgs,
}

impl ZipfArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let scenario = self.scenario().unwrap_or_else(|error| error.exit());
        let (runs, seed, policies) = (self.runs, self.options.seed, self.options.policies());
        // Space the seeds far apart, so that adjacent `--seed` values share no run.
        let seeds: Vec<u64> = (0..runs).map(|run| seed.wrapping_add(run << 32)).collect();

        let bar = progress::bar(runs * (scenario.warm_up + scenario.measured));
        let outcomes = scenario
            .run_all(&policies, &seeds, &|requests| bar.inc(requests))
            .context("the scenario is too big; try a smaller --cache or fewer policies")?;
        drop(bar);

        let title = format!(
            "Zipf {} over {} objects; a cache of {}; prices {}\n{}",
            scenario.alpha,
            scenario.catalog,
            scenario.cache,
            self.options.format_prices(),
            match runs {
                1 => "One run".to_owned(),
                _ => format!("Means of {runs} runs, with 95% intervals"),
            }
        );
        let mut settings = json!(scenario);
        (settings["runs"], settings["seed"]) = (json!(runs), json!(seed));
        let mut summary = SimSummary::new(title, settings);
        for (policy, runs) in policies.into_iter().zip(outcomes) {
            summary.add(policy, &runs, &per_byte(&scenario.prices));
        }
        summary.print(&self.format)
    }

    fn scenario(&self) -> Result<ZipfScenario, clap::Error> {
        let links = self.options.prices.len();
        let split = if self.split.is_empty() {
            vec![1.0; links]
        } else {
            self.split.clone()
        };
        if split.len() != links || split.iter().all(|&weight| weight == 0.0) {
            let problem =
                format!("--split needs one weight for each of the {links} prices, not all zero\n");
            return Err(clap::Error::raw(ErrorKind::ValueValidation, problem));
        }
        Ok(ZipfScenario {
            alpha: self.alpha,
            catalog: self.catalog,
            cache: self.cache,
            prices: self.options.prices.clone(),
            split,
            warm_up: self.warm_up,
            measured: self.measured,
            admit_rate: self.options.admit_rate,
            kappa: self.options.kappa,
        })
    }
}

/// Keeps every count exact as a float, and a cache's bytes within 64 bits.
const MAX_COUNT: u64 = 10_000_000_000_000;
