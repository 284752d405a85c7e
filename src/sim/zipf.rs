//! The papers' scenario: one cache, objects of equal size, and independent Zipf-distributed
//! requests.
//!
//! Invariant: one seed gives the same links and the same requests under every policy. No state is
//! kept per catalog object, so only the caches use memory.

use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::cache::{SimCache, SimCacheConfig};
use super::memory::{self, InsufficientMemory};
use super::object;
use super::sim_policy::SimPolicy;
use super::stats::{SimStats, per_byte};
use crate::policy::{Item, Settings};

/// The size of every object.
pub const OBJECT_SIZE: u64 = 100 << 10;

#[derive(Clone, Debug, serde::Serialize)]
pub struct ZipfScenario {
    /// The Zipf exponent: zero or more.
    pub alpha: f64,
    /// The number of objects, at least one. Objects are numbered by popularity rank, from 1.
    pub catalog: u64,
    /// The cache's capacity, in objects.
    pub cache: u64,
    /// The per-byte price of each link.
    pub prices: Vec<f64>,
    /// Each link's relative share of the catalog.
    pub split: Vec<f64>,
    pub warm_up: u64,
    pub measured: u64,
    pub admit_rate: f64,
    pub kappa: f64,
}

impl Default for ZipfScenario {
    fn default() -> Self {
        Self {
            alpha: 1.0,
            catalog: 100_000,
            cache: 1_000,
            prices: vec![0.0, 1.0, 10.0],
            split: vec![1.0; 3],
            warm_up: 2_000_000,
            measured: 1_000_000,
            admit_rate: Settings::default().admit_rate,
            kappa: Settings::default().kappa,
        }
    }
}

impl ZipfScenario {
    /// Runs once for each seed, in parallel. The results are indexed by policy, then by seed.
    pub fn run_all(
        &self,
        policies: &[SimPolicy],
        seeds: &[u64],
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Vec<Vec<SimStats>>, InsufficientMemory> {
        let concurrent = seeds.len().min(rayon::current_num_threads()) * policies.len();
        let distinct = self.catalog.min(self.warm_up.saturating_add(self.measured));
        let each = memory::estimate_for_cache(self.capacity(), self.cache as f64, distinct as f64);
        memory::check(each * concurrent as f64)?;

        let runs: Vec<_> = seeds
            .par_iter()
            .map(|&seed| self.run(policies, seed, progress))
            .collect();
        let of_policy = |at: usize| runs.iter().map(|run| run[at].clone()).collect();
        Ok((0..policies.len()).map(of_policy).collect())
    }

    /// Runs each policy once. `progress` is called with the size of each batch of requests.
    pub fn run(&self, policies: &[SimPolicy], seed: u64, progress: &dyn Fn(u64)) -> Vec<SimStats> {
        let setup = self.cache_config(seed);
        let caches = policies.iter().map(|&policy| SimCache::new(policy, &setup));
        self.replay(caches.collect(), seed, progress)
    }

    /// The settings of a cache in this scenario.
    pub fn cache_config(&self, seed: u64) -> SimCacheConfig {
        let alpha = self.alpha;
        SimCacheConfig {
            capacity: self.capacity(),
            prices: per_byte(&self.prices),
            admit_rate: self.admit_rate,
            kappa: self.kappa,
            // Must differ from the request seed, or admission would correlate with the rank.
            seed: !seed,
            popularity: Arc::new(move |rank| (rank as f64).powf(-alpha)),
        }
    }

    /// Warms up the caches and then measures them. All caches get the same requests.
    pub fn replay(
        &self,
        mut caches: Vec<SimCache>,
        seed: u64,
        progress: &dyn Fn(u64),
    ) -> Vec<SimStats> {
        let mut requests = self.requests(seed);
        let mut phase = |mut left: u64| {
            let mut outcomes = vec![SimStats::new(self.prices.len()); caches.len()];
            while left > 0 {
                let batch: Vec<Item> = requests
                    .by_ref()
                    .take(left.min(BATCH_SIZE) as usize)
                    .collect();
                for (cache, outcome) in caches.iter_mut().zip(&mut outcomes) {
                    for item in &batch {
                        outcome.count(item, cache.request(*item));
                    }
                }
                left -= batch.len() as u64;
                progress(batch.len() as u64);
            }
            outcomes
        };
        phase(self.warm_up);
        phase(self.measured)
    }

    /// An infinite stream of requests.
    pub fn requests(&self, seed: u64) -> impl Iterator<Item = Item> {
        let ranks = rand_distr::Zipf::new(self.catalog as f64, self.alpha)
            .expect("the catalog is not empty and the skew is not negative");
        Xoshiro256PlusPlus::seed_from_u64(seed)
            .sample_iter(ranks)
            .map(move |rank| {
                let rank = (rank as u64).min(self.catalog);
                object::item(rank, OBJECT_SIZE, self.link(rank, seed))
            })
    }

    /// The link that an object is fetched over, drawn with the weights in `split`.
    pub fn link(&self, rank: u64, seed: u64) -> usize {
        let bits = object::mix(object::mix(seed).wrapping_add(!rank));
        let mut draw = (bits >> 11) as f64 / (1u64 << 53) as f64 * self.split.iter().sum::<f64>();
        let link = self.split.iter().position(|weight| {
            draw -= weight;
            draw < 0.0
        });
        link.unwrap_or(self.split.len() - 1)
    }

    fn capacity(&self) -> u64 {
        self.cache.saturating_mul(OBJECT_SIZE)
    }
}

/// Large enough that each simulated cache's tables stay in the CPU cache for a while.
const BATCH_SIZE: u64 = 1 << 16;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Kind;

    #[test]
    fn the_policies_rank_as_in_the_papers() {
        let scenario = ZipfScenario {
            catalog: 5_000,
            cache: 50,
            warm_up: 60_000,
            measured: 40_000,
            ..ZipfScenario::default()
        };
        let [lru, uniform, coa] = [Kind::Lru, Kind::Uniform, Kind::Coa].map(SimPolicy::Proxy);
        let order = [lru, uniform, coa, SimPolicy::IdealCoa, SimPolicy::Optimum];
        let outcomes = scenario.run(&order, 1, &|_| {});
        let prices = per_byte(&scenario.prices);
        let costs: Vec<f64> = outcomes
            .iter()
            .map(|run| run.cost_fraction(&prices))
            .collect();
        assert!(costs.is_sorted_by(|a, b| a > b), "{costs:?}");
        assert_eq!(scenario.run(&[coa], 1, &|_| {})[0], outcomes[2]);
    }

    #[test]
    fn links_follow_the_split_and_the_seed() {
        let scenario = ZipfScenario {
            split: vec![3.0, 0.0, 1.0],
            ..ZipfScenario::default()
        };
        let links = |seed| {
            (1..=10_000)
                .map(|rank| scenario.link(rank, seed))
                .collect::<Vec<_>>()
        };
        let count = |link| links(1).iter().filter(|&&other| other == link).count();
        assert_eq!(count(1), 0);
        assert!(count(0).abs_diff(7_500) < 175, "{}", count(0));
        assert_ne!(links(1), links(2));
    }

    #[test]
    fn a_scenario_too_big_for_memory_is_refused() {
        let huge = 1 << 45;
        let scenario = ZipfScenario {
            catalog: huge,
            cache: huge,
            warm_up: huge,
            ..ZipfScenario::default()
        };
        assert!(
            scenario
                .run_all(&SimPolicy::ALL, &[1], &|_| panic!("it started"))
                .is_err()
        );
    }
}
