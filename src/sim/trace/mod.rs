//! Replays recorded requests from a cold start, with no warm-up.

pub mod read;
#[cfg(test)]
mod tests;

use std::io::BufRead;
use std::sync::Arc;

use foldhash::HashMap;
use rayon::prelude::*;

use super::cache::{SimCache, SimCacheConfig};
use super::memory::{self, InsufficientMemory};
use super::object;
use super::sim_policy::SimPolicy;
use super::stats::SimStats;
use crate::policy::{Item, MissPrice};
use read::{TraceReadError, TraceRow, TraceRows};

/// A trace in memory. An object is identified by its host, object number and size.
pub struct Trace {
    objects: Vec<Item>,
    /// Indexes into `objects`.
    requests: Vec<u32>,
    links: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error(transparent)]
    Read(#[from] TraceReadError),
    #[error("the trace has a header and no requests")]
    Empty,
    #[error("the trace is too long: {0}")]
    TooLong(#[from] InsufficientMemory),
    #[error("the trace has over four billion objects")]
    TooManyObjects,
}

impl Trace {
    /// An object's link is its host modulo `links`, or its number if there is only one host.
    pub fn read(input: impl BufRead, links: usize) -> Result<Self, TraceError> {
        let (mut numbers, mut objects, mut requests) = (HashMap::default(), Vec::new(), Vec::new());
        for row in TraceRows::new(input)? {
            let TraceRow {
                host, object, size, ..
            } = row?;
            let next = u32::try_from(objects.len()).map_err(|_| TraceError::TooManyObjects)?;
            requests.push(*numbers.entry((host, object, size)).or_insert_with(|| {
                objects.push((host, object, size));
                next
            }));
            if requests.len().is_multiple_of(1 << 22) {
                // Enough for each of the three collections to double.
                memory::check(requests.len() as f64 * 8.0 + objects.len() as f64 * 128.0)?;
            }
        }
        let first_host = objects.first().ok_or(TraceError::Empty)?.0;
        let one_host = objects.iter().all(|object| object.0 == first_host);
        let objects = (0..).zip(objects).map(|(number, (host, object, size))| {
            let link = if one_host { object } else { host } % links as u64;
            object::item(number, size, link as usize)
        });
        Ok(Self {
            objects: objects.collect(),
            requests,
            links,
        })
    }

    pub fn requests(&self) -> usize {
        self.requests.len()
    }

    pub fn objects(&self) -> usize {
        self.objects.len()
    }

    /// Returns one result for each policy. The ideal policies know each object's request count.
    pub fn run_all(
        &self,
        policies: &[SimPolicy],
        setup: SimCacheConfig,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Vec<SimStats>, InsufficientMemory> {
        let (requests, objects) = (self.requests() as f64, self.objects() as f64);
        let bytes: f64 = self.objects.iter().map(|item| item.size as f64).sum();
        let cached = objects * (setup.capacity as f64 / bytes).min(1.0);
        let concurrent = policies.len().min(rayon::current_num_threads()) as f64;
        let gaps = f64::from(policies.contains(&SimPolicy::Optimum)) * requests * 32.0;
        memory::check(
            memory::estimate_for_cache(setup.capacity, cached, objects) * concurrent + gaps,
        )?;

        let mut counts = vec![0.0; self.objects.len()];
        self.requests
            .iter()
            .for_each(|&number| counts[number as usize] += 1.0);
        let setup = SimCacheConfig {
            popularity: Arc::new(move |number| counts[number as usize]),
            ..setup
        };
        let run = |&policy: &SimPolicy| match policy {
            SimPolicy::Optimum => {
                progress(self.requests.len() as u64);
                self.cost_lower_bound(setup.capacity, &setup.prices)
            }
            _ => self.replay(SimCache::new(policy, &setup), progress),
        };
        Ok(policies.par_iter().map(run).collect())
    }

    /// The result with an unlimited cache: only the first request for each object misses.
    pub fn compulsory_misses(&self) -> SimStats {
        let mut seen = vec![false; self.objects.len()];
        let mut outcome = SimStats::new(self.links);
        for &number in &self.requests {
            let again = std::mem::replace(&mut seen[number as usize], true);
            outcome.count(&self.objects[number as usize], again);
        }
        outcome
    }

    fn replay(&self, mut cache: SimCache, progress: &dyn Fn(u64)) -> SimStats {
        let mut outcome = SimStats::new(self.links);
        for batch in self.requests.chunks(1 << 16) {
            for &number in batch {
                let item = self.objects[number as usize];
                outcome.count(&item, cache.request(item));
            }
            progress(batch.len() as u64);
        }
        outcome
    }

    /// A lower bound on the bill of any policy. A hit uses the object's size multiplied by the time
    /// since its last request. This picks the most valuable hits until the cache is full on
    /// average, whereas a real cache must also be within its capacity at every moment.
    fn cost_lower_bound(&self, capacity: u64, prices: &[MissPrice]) -> SimStats {
        let mut outcome = SimStats::new(self.links);
        let mut last_seen = vec![None; self.objects.len()];
        let mut hits = Vec::new();
        for (now, &number) in self.requests.iter().enumerate() {
            let item = &self.objects[number as usize];
            let price = prices[item.route.0 as usize];
            let saving = price.per_byte * item.transfer as f64 + price.per_request;
            match last_seen[number as usize].replace(now) {
                Some(then) if item.size <= capacity && saving >= 0.0 => {
                    let space = item.size as f64 * (now - then) as f64;
                    hits.push((saving / space.max(1.0), space, number));
                }
                _ => outcome.count(item, false),
            }
        }
        hits.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.total_cmp(&b.1)));
        let mut space_left = capacity as f64 * self.requests.len() as f64;
        for (_, space, number) in hits {
            // Count the hit that only partly fits, or the result would not be a lower bound.
            outcome.count(
                &self.objects[number as usize],
                space_left > 0.0 || space == 0.0,
            );
            space_left -= space;
        }
        outcome
    }
}
