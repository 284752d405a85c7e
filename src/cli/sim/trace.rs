//! `farthing sim trace`.

use std::path::PathBuf;

use anyhow::Context;
use serde_json::json;

use super::options::PolicyArgs;
use super::summary::{SimOutputArgs, SimSummary};
use crate::cli::progress;
use crate::config::units::Size;
use crate::sim::cache::SimCacheConfig;
use crate::sim::stats::per_byte;
use crate::sim::trace::{Trace, read};

/// Replay a trace from a cold start, counting every request
#[derive(clap::Args)]
#[command(after_help = "\
A trace is CSV, plain or gzipped, with the header `time,host,object,size`. An object's link is \
its host modulo the number of prices, or its number where the trace has one host. For an access \
log, use `farthing plan`.

Example:
  farthing sim trace week.csv.gz --cache 10GiB --prices 0,1,10 --policy lru,coa-learned")]
pub struct TraceArgs {
    /// The trace, or - for standard input
    file: PathBuf,
    /// The cache's size, such as 8388608 or 8MiB
    #[arg(long, value_name = "BYTES")]
    cache: Size,
    #[command(flatten)]
    options: PolicyArgs,
    #[command(flatten)]
    format: SimOutputArgs,
}

impl TraceArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let PolicyArgs {
            admit_rate,
            kappa,
            seed,
            ..
        } = self.options;
        let (prices, policies) = (per_byte(&self.options.prices), self.options.policies());
        let trace = self
            .read()
            .with_context(|| format!("cannot read {}", self.file.display()))?;

        let setup = SimCacheConfig {
            admit_rate,
            kappa,
            seed,
            ..SimCacheConfig::new(self.cache.0, prices.clone())
        };
        let bar = progress::bar((trace.requests() * policies.len()) as u64);
        let outcomes = trace
            .run_all(&policies, setup, &|requests| bar.inc(requests))
            .context("the replay is too big; try a smaller --cache or fewer policies")?;
        drop(bar);

        let floor = trace.compulsory_misses().cost_fraction(&prices);
        let mut title = format!(
            "{} requests for {} objects; a cache of {}; prices {}",
            trace.requests(),
            trace.objects(),
            self.cache,
            self.options.format_prices(),
        );
        if floor.is_finite() {
            title += &format!("\nFirst requests alone make a cost fraction of {floor:.3}");
        }
        let settings = json!({
            "requests": trace.requests(),
            "objects": trace.objects(),
            "first_requests_cost_fraction": floor,
            "cache": self.cache.0,
            "prices": self.options.prices,
            "admit_rate": admit_rate,
            "kappa": kappa,
            "seed": seed,
        });
        let mut summary = SimSummary::new(title, settings);
        for (policy, outcome) in policies.into_iter().zip(outcomes) {
            summary.add(policy, &[outcome], &prices);
        }
        summary.print(&self.format)
    }

    fn read(&self) -> anyhow::Result<Trace> {
        Ok(Trace::read(
            read::open(&self.file)?,
            self.options.prices.len(),
        )?)
    }
}
