//! Counts responses for the metrics, with no lock that threads share unless a request fails.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::cache_status::{CacheStatus, Outcome};
use super::failures::Failures;
use crate::sharded::Sharded;

#[derive(Default)]
pub struct ResponseMetrics {
    counts: Sharded<ResponseCounts>,
    pub failures: Failures,
}

#[derive(Default)]
pub struct ResponseCounts {
    /// By outcome and reason. Both come from the code, so there are only so many.
    pub responses: HashMap<(Outcome, &'static str), Responses>,
    /// Bodies that ended early because the origin's did.
    pub broken: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Responses {
    pub count: u64,
    pub bytes: u64,
    /// The time to the response headers: the sum, and a histogram by `LATENCY_BOUNDS`.
    pub latency: Duration,
    pub latencies: [u64; LATENCY_BOUNDS.len() + 1],
}

/// In seconds.
pub const LATENCY_BOUNDS: [f64; 13] = [
    0.0001, 0.0005, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
];

impl ResponseMetrics {
    pub fn count(&self, cache: &CacheStatus, latency: Duration, bytes: u64, is_broken: bool) {
        let seconds = latency.as_secs_f64();
        let mut counts = self.counts.local();
        counts.broken += u64::from(is_broken);
        let responses = counts
            .responses
            .entry((cache.outcome, cache.reason()))
            .or_default();
        responses.count += 1;
        responses.bytes += bytes;
        responses.latency += latency;
        responses.latencies[LATENCY_BOUNDS.partition_point(|&bound| bound < seconds)] += 1;
    }

    /// The number of requests that have ended, apart from the probes of other nodes.
    pub fn requests(&self) -> u64 {
        let responses = self.sum().responses.into_iter();
        let requests = responses.filter(|(kind, _)| *kind != (Outcome::Local, "probe"));
        requests.map(|(_, it)| it.count).sum()
    }

    /// Call it each second, so that recent failures can be told from old ones.
    pub fn sample(&self) {
        self.failures.sample(self.requests(), Instant::now());
    }

    pub fn sum(&self) -> ResponseCounts {
        let mut sum = ResponseCounts::default();
        for counts in self.counts.all() {
            sum.broken += counts.broken;
            for (kind, responses) in &counts.responses {
                sum.responses.entry(*kind).or_default().add(responses);
            }
        }
        sum
    }
}

impl Responses {
    pub fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.bytes += other.bytes;
        self.latency += other.latency;
        for (ours, theirs) in self.latencies.iter_mut().zip(other.latencies) {
            *ours += theirs;
        }
    }
}
