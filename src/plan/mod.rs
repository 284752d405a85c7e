//! Works out what the traffic in a log would cost, by policy and cache size.
//!
//! Every bill comes from a replay of the whole log from a cold start, through the proxy's own
//! policies and meters.

mod bill;
pub mod logs;
mod replay;
#[cfg(test)]
mod tests;
mod timeline;
mod workload;

use std::collections::BTreeMap;
use std::io;

use jiff::Timestamp;
use rayon::prelude::*;
use serde::Serialize;

pub use self::bill::is_monthly;
use self::bill::{ProratedTariffs, timestamp};
use self::logs::LogReadError;
use self::replay::{MarginalPrices, Replayer};
pub use self::replay::{ReplayResult, StaticPlacementResult};
pub use self::workload::{LogWorkload, Uncacheable, WorkloadBuilder};
use crate::billing::Traffic;
use crate::config::ProxyConfig;
use crate::policy::Kind;
use crate::sim::memory::{self, InsufficientMemory};
use crate::sim::placement::PlacementGoal;

/// Costs are in the config's currency, for the time that the log covers. Sizes are in bytes.
#[derive(Debug, Serialize)]
pub struct CapacityPlan {
    pub start: Timestamp,
    pub end: Timestamp,
    pub months: f64,
    pub requests: u64,
    pub bytes: u64,
    pub objects: usize,
    pub unique_bytes: u64,
    pub uncacheable: BTreeMap<Uncacheable, Volume>,
    pub requests_without_host: u64,
    pub currency: String,
    pub policy: &'static str,
    pub no_cache: ReplayResult,
    /// The result with an unlimited cache: only first and uncacheable requests are fetched.
    pub floor: ReplayResult,
    /// Smallest first.
    pub sizes: Vec<CacheSizeResult>,
    /// Per GB and month.
    pub disk_price: f64,
    /// The cache size that minimises the bill plus the disk cost; 0 if no size saves money.
    pub best_size: u64,
}

#[derive(Debug, Serialize)]
pub struct Volume {
    pub requests: u64,
    pub bytes: u64,
}

/// The results for one cache size.
#[derive(Debug, Serialize)]
pub struct CacheSizeResult {
    pub cache: u64,
    pub disk_cost: f64,
    pub lru: ReplayResult,
    pub farthing: ReplayResult,
    pub min_cost: StaticPlacementResult,
    pub max_hit: StaticPlacementResult,
}

#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    #[error(transparent)]
    Log(#[from] LogReadError),
    #[error("there are no requests to plan for")]
    Empty,
    #[error("there are too many distinct objects: {0}; plan for a shorter time")]
    InsufficientMemory(#[from] InsufficientMemory),
    #[error("there are over four billion distinct objects; plan for a shorter time")]
    TooManyObjects,
    #[error(
        "cannot use a temporary file: {0}; set TMPDIR to a folder with 16 bytes free per log line"
    )]
    TempFile(io::Error),
}

impl From<io::Error> for PlanError {
    fn from(error: io::Error) -> Self {
        Self::TempFile(error)
    }
}

impl CapacityPlan {
    /// Whether the log covers less than a whole day, and so is a poor guide to a month.
    pub fn is_short(&self) -> bool {
        self.end.duration_since(self.start).as_hours() < 23
    }
}

/// Cache sizes up to one that fits every object, plus the configured size if it is in that range.
pub fn default_sizes(config: &ProxyConfig, workload: &LogWorkload) -> Vec<u64> {
    let largest = workload
        .unique_bytes()
        .clamp(1, 1 << 62)
        .next_power_of_two();
    // Each size needs a replay, and small sizes are slowest, so a long log gets fewer sizes.
    let (halvings, step) = match workload.total.requests {
        ..=2_000_000 => (10, 1),
        _ => (8, 2),
    };
    let smallest = (largest >> halvings).max(largest.min(1 << 16));
    let sizes = (0..=halvings).step_by(step).map(|times| largest >> times);
    let sizes = sizes.chain([config.cache.memory]);
    sizes
        .filter(|size| (smallest..=largest).contains(size))
        .collect()
}

/// How many times [`plan`] replays the log for this number of sizes.
pub fn replay_count(sizes: usize) -> u64 {
    2 + 2 * sizes as u64
}

/// `progress` is called with the number of requests in each replayed batch.
pub fn plan(
    config: &ProxyConfig,
    workload: &LogWorkload,
    mut sizes: Vec<u64>,
    disk_price: f64,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<CapacityPlan, PlanError> {
    sizes.sort_unstable();
    sizes.dedup();
    check_memory(workload, &sizes)?;
    let tariffs = ProratedTariffs::new(config, workload);
    let replayer = Replayer {
        config,
        workload,
        tariffs,
        progress,
    };
    let (no_cache, floor) = rayon::join(
        || replayer.replay(|_, _| false),
        || replayer.replay_unlimited(),
    );
    let (no_cache, floor) = (no_cache?, floor?);
    let prices = MarginalPrices::from_bill(&no_cache, workload);
    let (no_cache, floor) = (replayer.outcome(&no_cache), replayer.outcome(&floor));

    let placed = |goal| replayer.place(goal, &sizes, &prices, &no_cache, &floor);
    let placements = placed(PlacementGoal::MinCost)
        .into_iter()
        .zip(placed(PlacementGoal::MaxHit));
    let months = replayer.tariffs.months();
    let sized = |(cache, (min_cost, max_hit))| {
        let run = |kind| replayer.replay_policy(kind, cache, &prices);
        let (farthing, lru) = rayon::join(|| run(config.cache.policy.kind), || run(Kind::Lru));
        let disk_cost = cache as f64 / 1e9 * disk_price * months;
        Ok(CacheSizeResult {
            cache,
            disk_cost,
            lru: lru?,
            farthing: farthing?,
            min_cost,
            max_hit,
        })
    };
    let jobs: Vec<_> = sizes.iter().copied().zip(placements).collect();
    let sizes: Vec<CacheSizeResult> = jobs
        .into_par_iter()
        .with_max_len(1)
        .map(sized)
        .collect::<io::Result<_>>()?;

    let volume = |(&reason, traffic): (_, &Traffic)| {
        (
            reason,
            Volume {
                requests: traffic.requests,
                bytes: traffic.down,
            },
        )
    };
    Ok(CapacityPlan {
        start: timestamp(workload.span.0.into()),
        end: timestamp(workload.span.1.into()),
        months,
        requests: workload.total.requests,
        bytes: workload.total.down,
        objects: workload.cacheable().len(),
        unique_bytes: workload.unique_bytes(),
        uncacheable: workload.uncacheable.iter().map(volume).collect(),
        requests_without_host: workload.without_host,
        currency: config.billing.currency.clone(),
        policy: config.cache.policy.kind.name(),
        best_size: best_size(&no_cache, &sizes),
        no_cache,
        floor,
        sizes,
        disk_price,
    })
}

fn best_size(no_cache: &ReplayResult, sizes: &[CacheSizeResult]) -> u64 {
    let totals = sizes
        .iter()
        .map(|size| (size.cache, size.farthing.cost + size.disk_cost));
    let cheaper = |best: (u64, f64), next: (u64, f64)| if next.1 < best.1 { next } else { best };
    totals.fold((0, no_cache.cost), cheaper).0
}

fn check_memory(workload: &LogWorkload, sizes: &[u64]) -> Result<(), InsufficientMemory> {
    let (objects, bytes) = (
        workload.cacheable().len() as f64,
        workload.unique_bytes() as f64,
    );
    let needed = |&size: &u64| {
        memory::estimate_for_cache(size, objects * size as f64 / bytes.max(1.0), objects)
    };
    let concurrent = rayon::current_num_threads();
    memory::check(
        sizes
            .iter()
            .rev()
            .flat_map(|size| [size; 2])
            .take(concurrent)
            .map(needed)
            .sum(),
    )
}
