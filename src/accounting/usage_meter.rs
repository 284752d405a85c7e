//! Counts the traffic of one exchange or tunnel.
//!
//! Invariant: each byte counted reaches the ledger once: at the flush threshold, at the next tick,
//! or when the last clone is dropped.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::price_snapshot::PriceSnapshot;
use super::savings::TrafficCounters;
use super::state::{AccountingState, OpenUsage, UsageId};
use crate::billing::CapReached;

#[derive(Clone)]
pub struct UsageMeter(Option<Arc<UsageHandle>>);

struct UsageHandle {
    id: UsageId,
    counters: Arc<TrafficCounters>,
    prices: Arc<PriceSnapshot>,
    state: Arc<Mutex<AccountingState>>,
}

impl UsageMeter {
    /// A meter that counts nothing, for traffic that is not billed.
    pub const UNBILLED: Self = Self(None);

    pub(super) fn open(
        state: &Arc<Mutex<AccountingState>>,
        prices: &Arc<PriceSnapshot>,
        host: &str,
        client: Option<IpAddr>,
    ) -> Self {
        let usage = OpenUsage {
            link: prices.name.clone(),
            origin: host[..host.floor_char_boundary(MAX_HOST_LEN)].to_owned(),
            client: client.map(|address| address.to_canonical().to_string()),
            ..OpenUsage::default()
        };
        let counters = usage.counters.clone();
        let id = state.lock().register_usage(usage);
        Self(Some(Arc::new(UsageHandle {
            id,
            counters,
            prices: prices.clone(),
            state: state.clone(),
        })))
    }

    /// Counts bytes read from the link's socket.
    pub fn record_down(&self, bytes: u64) {
        self.count(|counters| &counters.down, bytes);
    }

    /// Counts bytes written to the link's socket.
    pub fn record_up(&self, bytes: u64) {
        self.count(|counters| &counters.up, bytes);
    }

    fn count(&self, counter: impl Fn(&TrafficCounters) -> &AtomicU64, bytes: u64) {
        let Some(usage) = &self.0 else { return };
        let before = counter(&usage.counters).fetch_add(bytes, Relaxed);
        if before.saturating_add(bytes) > usage.prices.flush_threshold() {
            usage.state.lock().flush_usage(usage.id, Timestamp::now());
        }
    }

    pub fn record_request(&self) {
        if let Some(usage) = &self.0 {
            usage.counters.requests.fetch_add(1, Relaxed);
        }
    }

    /// `Some` if the link has reached its cap. Cheap enough to call on every read.
    pub fn stopped(&self) -> Option<CapReached> {
        self.0.as_ref()?.prices.quote().err()
    }

    /// Sets the miss reason. Bytes counted before any reason was set go to the first reason.
    pub fn set_miss_reason(&self, reason: &'static str) {
        self.update(|usage| usage.reason = Some(reason));
    }

    /// Counts the whole exchange against the saving, as for a revalidation.
    pub fn mark_overhead(&self) {
        self.record_unread(u64::MAX);
    }

    /// Counts bytes that were fetched, but that no client read, against the saving.
    pub fn record_unread(&self, bytes: u64) {
        self.update(|usage| usage.unread = usage.unread.saturating_add(bytes));
    }

    fn update(&self, change: impl FnOnce(&mut OpenUsage)) {
        if let Some(usage) = &self.0 {
            usage.state.lock().update_usage(usage.id, change);
        }
    }
}

impl Drop for UsageHandle {
    fn drop(&mut self) {
        self.state.lock().close_usage(self.id, Timestamp::now());
    }
}

const MAX_HOST_LEN: usize = 255;
