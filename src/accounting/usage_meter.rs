//! Counts the traffic of one exchange or tunnel.
//!
//! Invariant: each byte counted reaches the ledger once: at the flush threshold, at the next tick,
//! or when the last clone is dropped.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::link_limits::LinkLimits;
use super::pacer::{Pacer, ReadTurn};
use super::payer::{FetchRefusal, Payer};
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
    link: Arc<LinkLimits>,
    /// `None` for the proxy's own traffic, which has no limits.
    payer: Option<(Payer, Mutex<Pacer>)>,
    state: Arc<Mutex<AccountingState>>,
}

impl UsageMeter {
    /// A meter that counts nothing, for traffic that is not billed.
    pub const UNBILLED: Self = Self(None);

    pub(super) fn open(
        state: &Arc<Mutex<AccountingState>>,
        prices: &Arc<PriceSnapshot>,
        link: &Arc<LinkLimits>,
        host: &str,
        payer: Option<&Payer>,
    ) -> Self {
        let usage = OpenUsage {
            link: prices.name.clone(),
            origin: host[..host.floor_char_boundary(MAX_HOST_LEN)].to_owned(),
            client: payer.map(|payer| payer.address.to_string()),
            spender: payer.map(Payer::name).unwrap_or_default(),
            ..OpenUsage::default()
        };
        let counters = usage.counters.clone();
        let id = state.lock().register_usage(usage);
        Self(Some(Arc::new(UsageHandle {
            id,
            counters,
            prices: prices.clone(),
            link: link.clone(),
            payer: payer.map(|payer| (payer.clone(), Pacer::new(&link.queue, payer).into())),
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
        if before.saturating_add(bytes) > usage.flush_threshold() {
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

    /// `Some` if the payer may not use the link now. Cheap enough to call on every read.
    pub fn refusal(&self) -> Option<FetchRefusal> {
        let usage = self.0.as_ref()?;
        let ((payer, _), terms) = (usage.payer.as_ref()?, *usage.link.terms.lock());
        payer.refusal(usage.prices.quote().ok()?, terms)
    }

    /// When the socket may next be read, given the payer's rate and the link's capacity.
    pub fn read_turn(&self) -> ReadTurn {
        match self.0.as_deref() {
            Some(UsageHandle {
                link,
                payer: Some((payer, pacer)),
                ..
            }) => pacer.lock().turn(&link.queue, payer),
            _ => ReadTurn::Now(u64::MAX),
        }
    }

    /// Counts bytes that were read in a turn that [`Self::read_turn`] gave.
    pub fn record_read(&self, bytes: u64) {
        self.record_down(bytes);
        if let Some(UsageHandle {
            link,
            payer: Some((payer, pacer)),
            ..
        }) = self.0.as_deref()
        {
            pacer.lock().record_read(&link.queue, payer, bytes);
        }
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

    /// Counts bytes that a client got, and that a delta kept off the link.
    pub fn record_delta_saving(&self, bytes: u64) {
        self.update(|usage| usage.delta_saving += bytes);
    }

    fn update(&self, change: impl FnOnce(&mut OpenUsage)) {
        if let Some(usage) = &self.0 {
            usage.state.lock().update_usage(usage.id, change);
        }
    }
}

impl UsageHandle {
    /// Under a budget or a quota every read is flushed, so that no number of open meters can hold
    /// back bytes that would exceed it.
    fn flush_threshold(&self) -> u64 {
        match &self.payer {
            Some((payer, _)) if payer.limits().has_budget_or_quota() => 0,
            _ => self.prices.flush_threshold(),
        }
    }
}

impl Drop for UsageHandle {
    fn drop(&mut self) {
        self.state.lock().close_usage(self.id, Timestamp::now());
    }
}

const MAX_HOST_LEN: usize = 255;
