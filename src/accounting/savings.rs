//! Counts what a route serves without fetching.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::billing::Traffic;

/// Lock-free: `Accounting` collects and prices the counts at each tick.
#[derive(Clone, Default)]
pub struct SavingsCounter(Arc<TrafficCounters>);

impl SavingsCounter {
    /// Counts one response, headers and body, that a client got without a fetch of its own.
    pub fn record_response(&self, bytes: u64) {
        self.0.down.fetch_add(bytes, Relaxed);
        self.0.requests.fetch_add(1, Relaxed);
    }

    /// Counts further bytes of a response that were served without a fetch.
    pub fn record_bytes(&self, bytes: u64) {
        self.0.down.fetch_add(bytes, Relaxed);
    }

    pub(super) fn take(&self) -> Traffic {
        self.0.take()
    }
}

/// Traffic that is not yet in the ledger.
#[derive(Default)]
pub(super) struct TrafficCounters {
    pub down: AtomicU64,
    pub up: AtomicU64,
    pub requests: AtomicU64,
}

impl TrafficCounters {
    pub fn take(&self) -> Traffic {
        Traffic {
            down: self.down.swap(0, Relaxed),
            up: self.up.swap(0, Relaxed),
            requests: self.requests.swap(0, Relaxed),
        }
    }
}
