//! Runs a workload through one cache, and bills its misses.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::Serialize;

use super::bill::{Biller, ProratedTariffs, ReplayBill};
use super::workload::{LogWorkload, WorkloadObject};
use crate::billing::{LinkId, Quote, Traffic};
use crate::config::ProxyConfig;
use crate::policy::{Kind, MissPrice};
use crate::sim::cache::{SimCache, SimCacheConfig};
use crate::sim::object::item;
use crate::sim::placement::{self, PlacementGoal, Ranking};
use crate::sim::sim_policy::SimPolicy;

pub struct Replayer<'a> {
    pub config: &'a ProxyConfig,
    pub workload: &'a LogWorkload,
    pub tariffs: ProratedTariffs<'a>,
    pub progress: &'a (dyn Fn(u64) + Sync),
}

/// The miss prices given to a policy.
pub struct MarginalPrices {
    by_link: Vec<MissPrice>,
    /// The cheapest link of each route.
    cheapest_link: Vec<usize>,
}

#[derive(Debug, Serialize)]
pub struct ReplayResult {
    pub cost: f64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// Bytes for which every link that may carry them had reached its cap.
    pub bytes_over_cap: u64,
    pub links: Vec<LinkReplayResult>,
}

#[derive(Debug, Serialize)]
pub struct LinkReplayResult {
    pub name: Arc<str>,
    pub bytes: u64,
    pub cost: f64,
}

/// A cache whose content was chosen once, with the whole log known.
#[derive(Debug, Serialize)]
pub struct StaticPlacementResult {
    pub cost: f64,
    pub hit_ratio: f64,
    /// Each link's fraction of the bytes stored.
    pub shares: BTreeMap<Arc<str>, f64>,
}

impl Replayer<'_> {
    /// `is_hit` is called for each request for a cacheable object.
    pub fn replay(
        &self,
        mut is_hit: impl FnMut(u32, &WorkloadObject) -> bool,
    ) -> io::Result<ReplayBill> {
        let workload = self.workload;
        let mut biller = Biller::new(&self.tariffs);
        workload.timeline.replay(|events| {
            // Look up the whole batch first, so that the CPU cache misses overlap.
            let objects = events
                .iter()
                .map(|event| workload.objects[event.object as usize]);
            for (event, object) in events.iter().zip(Vec::from_iter(objects)) {
                if !(workload.is_cacheable(event.object) && is_hit(event.object, &object)) {
                    biller.miss(event.time, object.route as usize, event.bytes);
                }
            }
            (self.progress)(events.len() as u64);
        })?;
        Ok(biller.finish())
    }

    pub fn replay_unlimited(&self) -> io::Result<ReplayBill> {
        let mut seen = vec![false; self.workload.objects.len()];
        self.replay(|number, _| std::mem::replace(&mut seen[number as usize], true))
    }

    pub fn replay_policy(
        &self,
        kind: Kind,
        size: u64,
        prices: &MarginalPrices,
    ) -> io::Result<ReplayResult> {
        let settings = &self.config.cache;
        let setup = SimCacheConfig {
            admit_rate: settings.policy.admit_rate,
            kappa: settings.policy.kappa,
            seed: settings.seed.unwrap_or(1),
            ..SimCacheConfig::new(size, prices.by_link.clone())
        };
        let mut cache = SimCache::new(SimPolicy::Proxy(kind), &setup);
        let bill = self.replay(|number, object| {
            // An empty object would use no space, so a cache could store any number of them.
            cache.request(item(number.into(), object.size.max(1), prices.link(object)))
        })?;
        Ok(self.outcome(&bill))
    }

    /// Computes one placement for each size. A placement saves a fraction of the difference between
    /// `no_cache` and `floor`. That fraction is exact with flat prices, and an estimate with tiers
    /// and percentiles.
    pub fn place(
        &self,
        goal: PlacementGoal,
        sizes: &[u64],
        prices: &MarginalPrices,
        no_cache: &ReplayResult,
        floor: &ReplayResult,
    ) -> Vec<StaticPlacementResult> {
        let repeated = self
            .workload
            .cacheable()
            .iter()
            .filter(|object| object.requests > 1);
        let objects = repeated.map(|object| placement::PlacementObject {
            size: object.size.max(1),
            demand: f64::from(object.requests - 1),
            link: prices.link(object),
        });
        let ranking = Ranking::new(objects.collect(), &prices.by_link, goal);
        let gap = ranking.place(0).cost;
        let placed = |&size| {
            let placement = ranking.place(size);
            let left = if gap == 0.0 {
                0.0
            } else {
                placement.cost / gap
            };
            let links = self.config.links.iter().enumerate();
            StaticPlacementResult {
                cost: floor.cost + (no_cache.cost - floor.cost) * left,
                hit_ratio: floor.hit_ratio * placement.hit_ratio,
                shares: links
                    .map(|(n, link)| (link.name.clone(), placement.share(n)))
                    .collect(),
            }
        };
        sizes.iter().map(placed).collect()
    }

    pub fn outcome(&self, bill: &ReplayBill) -> ReplayResult {
        let (requested, mut missed) = (self.workload.total, Traffic::default());
        bill.traffic.iter().for_each(|&traffic| missed += traffic);
        let saved_fraction =
            |requested: u64, missed: u64| (requested - missed) as f64 / requested.max(1) as f64;
        let links = self
            .config
            .links
            .iter()
            .zip(bill.traffic.iter().zip(&bill.costs));
        let links = links.map(|(link, (traffic, cost))| LinkReplayResult {
            name: link.name.clone(),
            bytes: traffic.down,
            cost: cost.to_f64(),
        });
        ReplayResult {
            cost: bill.cost(),
            hit_ratio: saved_fraction(requested.requests, missed.requests),
            byte_hit_ratio: saved_fraction(requested.down, missed.down),
            bytes_over_cap: bill.over_cap,
            links: links.collect(),
        }
    }
}

impl MarginalPrices {
    /// The bill's marginal prices, which are what a cache saves by removing traffic.
    pub fn from_bill(bill: &ReplayBill, workload: &LogWorkload) -> Self {
        let price = |quote: &Quote| MissPrice {
            per_byte: quote.per_byte.to_f64(),
            per_request: quote.per_request.to_f64(),
        };
        let mean_size = workload.total.down / workload.total.requests;
        let cheapest = |links: &Arc<[LinkId]>| {
            let cost = |link: &&LinkId| bill.marginal[link.0].cost(mean_size);
            links.iter().min_by_key(cost).expect("a route has a link").0
        };
        Self {
            by_link: bill.marginal.iter().map(price).collect(),
            cheapest_link: workload.routes.iter().map(cheapest).collect(),
        }
    }

    fn link(&self, object: &WorkloadObject) -> usize {
        self.cheapest_link[object.route as usize]
    }
}
