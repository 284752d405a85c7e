//! The usage that is not yet in the ledger, in a table for each thread.
//!
//! Small exchanges that have ended are summed here, so that the ledger is locked and priced once
//! for many of them.
//!
//! Invariant: locks are taken in this order: the ledger, a thread's table, a usage's progress.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::savings::TrafficCounters;
use crate::billing::{Account, SpenderName};

#[derive(Default)]
pub struct UsageTable {
    /// By address.
    open: HashMap<usize, Arc<Usage>>,
    closed: HashMap<UsageLabels, Vec<Arc<Usage>>>,
    closed_bytes: u64,
}

/// The traffic of one exchange or tunnel, or the sum of several that have ended.
pub struct Usage {
    pub labels: UsageLabels,
    pub counters: TrafficCounters,
    pub progress: Mutex<UsageProgress>,
}

/// The rows of the ledger that the traffic goes to.
#[derive(Clone, Eq, Hash, PartialEq)]
pub struct UsageLabels {
    pub link: Arc<str>,
    pub origin: Box<str>,
    pub client: Option<IpAddr>,
    pub spender: SpenderName,
}

#[derive(Default, PartialEq)]
pub struct UsageProgress {
    pub reason: Option<&'static str>,
    /// The bytes that no client read, and that are not yet recorded as overhead.
    pub unread: u64,
    /// The bytes that a delta kept off the link, and that are not yet recorded as a saving.
    pub delta_saving: u64,
    /// Flushed traffic that is not overhead.
    pub useful: Account,
    /// Flushed traffic that is not yet attributed to a miss reason.
    pub unattributed: Account,
}

impl UsageTable {
    pub fn open(&mut self, usage: &Arc<Usage>) {
        self.open.insert(Arc::as_ptr(usage).addr(), usage.clone());
    }

    /// Returns whether the closed usage must be flushed now. Up to `max_bytes` of it may wait.
    #[must_use]
    pub fn close(&mut self, usage: &Arc<Usage>, max_bytes: u64) -> bool {
        self.open.remove(&Arc::as_ptr(usage).addr());
        self.closed_bytes = self.closed_bytes.saturating_add(usage.counters.bytes());
        let progress = usage.progress.lock();
        let can_be_summed = progress.has_only_a_reason();
        let same_labels = match self.closed.get_mut(&usage.labels) {
            Some(same_labels) => same_labels,
            None => self.closed.entry(usage.labels.clone()).or_default(),
        };
        let sum = (same_labels.iter()).find(|it| can_be_summed && *it.progress.lock() == *progress);
        match sum {
            Some(sum) => sum.counters.add(usage.counters.take()),
            None => same_labels.push(usage.clone()),
        }
        !can_be_summed || self.closed_bytes > max_bytes
    }

    pub fn iter_open(&self) -> impl Iterator<Item = &Usage> {
        self.open.values().map(Arc::as_ref)
    }

    pub fn take_closed(&mut self) -> impl Iterator<Item = Arc<Usage>> {
        self.closed_bytes = 0;
        std::mem::take(&mut self.closed).into_values().flatten()
    }
}

impl UsageProgress {
    fn has_only_a_reason(&self) -> bool {
        let reason = self.reason;
        *self
            == Self {
                reason,
                ..Self::default()
            }
    }
}
