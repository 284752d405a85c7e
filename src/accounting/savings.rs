//! Counts what a route serves without fetching.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::billing::Traffic;

/// Lock-free: `Accounting` collects and prices the counts at each tick. It counts for clients with
/// no team and no user; the others have counts of their own for each route.
#[derive(Clone)]
pub struct SavingsCounter(Arc<RouteSavings>);

struct RouteSavings {
    /// The names of the links that the route may use.
    links: Vec<Arc<str>>,
    counters: TrafficCounters,
}

impl SavingsCounter {
    pub(super) fn new(links: Vec<Arc<str>>) -> Self {
        let counters = TrafficCounters::default();
        Self(Arc::new(RouteSavings { links, counters }))
    }

    pub(super) fn links(&self) -> &[Arc<str>] {
        &self.0.links
    }

    pub(super) fn record(&self, served: Traffic) {
        self.0.counters.down.fetch_add(served.down, Relaxed);
        self.0.counters.requests.fetch_add(served.requests, Relaxed);
    }

    pub(super) fn take(&self) -> Traffic {
        self.0.counters.take()
    }
}

impl PartialEq for SavingsCounter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Traffic that is not yet in the ledger.
#[derive(Default)]
pub struct TrafficCounters {
    pub down: AtomicU64,
    pub up: AtomicU64,
    pub requests: AtomicU64,
}

impl TrafficCounters {
    pub fn add(&self, traffic: Traffic) {
        self.down.fetch_add(traffic.down, Relaxed);
        self.up.fetch_add(traffic.up, Relaxed);
        self.requests.fetch_add(traffic.requests, Relaxed);
    }

    pub fn bytes(&self) -> u64 {
        (self.down.load(Relaxed)).saturating_add(self.up.load(Relaxed))
    }

    pub fn take(&self) -> Traffic {
        Traffic {
            down: self.down.swap(0, Relaxed),
            up: self.up.swap(0, Relaxed),
            requests: self.requests.swap(0, Relaxed),
        }
    }
}
