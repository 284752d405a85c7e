//! Counts the traffic of one exchange or tunnel.
//!
//! Invariant: each byte counted reaches the ledger once: at the flush threshold, or at the next
//! tick.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::fair_queue::SharedQueue;
use super::fetch_readers::FetchReaders;
use super::link_limits::LinkLimits;
use super::pacer::{Pacer, ReadTurn};
use super::payer::{FetchRefusal, Payer};
use super::price_snapshot::PriceSnapshot;
use super::savings::TrafficCounters;
use super::state::AccountingState;
use super::usage_table::{Usage, UsageLabels, UsageProgress, UsageTable};
use crate::billing::CapReached;
use crate::sharded::Sharded;

#[derive(Clone)]
pub struct UsageMeter(Option<Arc<UsageHandle>>);

struct UsageHandle {
    usage: Arc<Usage>,
    /// Which of `link.tables` has `usage`.
    table: usize,
    link: Arc<MeteredLink>,
    /// `None` for the proxy's own traffic, which has no limits.
    payer: Option<(Payer, Mutex<Pacer>)>,
}

/// What the usage meters of one link share.
pub(super) struct MeteredLink {
    pub prices: Arc<PriceSnapshot>,
    pub limits: Arc<LinkLimits>,
    pub tables: Arc<Sharded<UsageTable>>,
    pub state: Arc<Mutex<AccountingState>>,
}

impl UsageMeter {
    /// A meter that counts nothing, for traffic that is not billed.
    pub const UNBILLED: Self = Self(None);

    pub(super) fn open(link: &Arc<MeteredLink>, host: &str, payer: Option<&Payer>) -> Self {
        let usage = Arc::new(Usage {
            labels: UsageLabels {
                link: link.prices.name.clone(),
                origin: host[..host.floor_char_boundary(MAX_HOST_LEN)].into(),
                client: payer.map(|payer| payer.address),
                spender: payer.map(Payer::name).unwrap_or_default(),
            },
            counters: TrafficCounters::default(),
            progress: Mutex::default(),
        });
        let table = link.tables.local_index();
        link.tables.get(table).open(&usage);
        let paced = |payer: &Payer| (payer.clone(), Pacer::new(&link.limits.queue, payer).into());
        Self(Some(Arc::new(UsageHandle {
            usage,
            table,
            link: link.clone(),
            payer: payer.map(paced),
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
        let Some(handle) = &self.0 else { return };
        let before = counter(&handle.usage.counters).fetch_add(bytes, Relaxed);
        if before.saturating_add(bytes) > handle.flush_threshold() {
            (handle.link.state.lock()).flush_usage(&handle.usage, Timestamp::now());
        }
    }

    pub fn record_request(&self) {
        if let Some(handle) = &self.0 {
            handle.usage.counters.requests.fetch_add(1, Relaxed);
        }
    }

    /// `Some` if the link has reached its cap. Cheap enough to call on every read.
    pub fn stopped(&self) -> Option<CapReached> {
        self.0.as_ref()?.link.prices.quote().err()
    }

    /// `Some` if the payer may not use the link now. Cheap enough to call on every read.
    pub fn refusal(&self) -> Option<FetchRefusal> {
        let handle = self.0.as_ref()?;
        handle.link.refusal(&handle.payer.as_ref()?.0)
    }

    /// When the socket may next be read, given the payer's rate and the link's capacity.
    pub fn read_turn(&self) -> ReadTurn {
        self.pace(Pacer::turn).unwrap_or(ReadTurn::Now(u64::MAX))
    }

    /// Counts bytes that were read in a turn that [`Self::read_turn`] gave.
    pub fn record_read(&self, bytes: u64) {
        self.record_down(bytes);
        self.pace(|pacer, link, payer| pacer.record_read(link, payer, bytes));
    }

    /// From now on, the fetch runs at the highest rate that any of `readers` has.
    pub fn share_with(&self, readers: Arc<FetchReaders>) {
        if let Some((_, pacer)) = self.0.as_ref().and_then(|handle| handle.payer.as_ref()) {
            pacer.lock().readers = Some(readers);
        }
    }

    /// Calls the pacer, unless neither the link nor the payer has a rate.
    fn pace<T>(&self, step: impl FnOnce(&mut Pacer, &SharedQueue, &Payer) -> T) -> Option<T> {
        let handle = self.0.as_ref()?;
        let ((payer, pacer), link) = (handle.payer.as_ref()?, &handle.link.limits.queue);
        (link.rate().or(payer.rate())).map(|_| step(&mut pacer.lock(), link, payer))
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

    fn update(&self, change: impl FnOnce(&mut UsageProgress)) {
        if let Some(handle) = &self.0 {
            change(&mut handle.usage.progress.lock());
        }
    }
}

impl MeteredLink {
    /// `Some` if the payer may not use the link now.
    pub fn refusal(&self, payer: &Payer) -> Option<FetchRefusal> {
        if !payer.may_be_refused() {
            return None;
        }
        let terms = *self.limits.terms.lock();
        payer.refusal(self.prices.quote().ok()?, terms)
    }
}

impl UsageHandle {
    /// Under a budget or a quota every read is flushed, so that no number of open meters can hold
    /// back bytes that would exceed it.
    fn flush_threshold(&self) -> u64 {
        match &self.payer {
            Some((payer, _)) if payer.limits().has_budget_or_quota() => 0,
            _ => self.link.prices.flush_threshold(),
        }
    }
}

impl Drop for UsageHandle {
    fn drop(&mut self) {
        let (MeteredLink { tables, state, .. }, max_bytes) = (&*self.link, self.flush_threshold());
        if tables.get(self.table).close(&self.usage, max_bytes) {
            let mut state = state.lock();
            state.flush_closed_usage(&mut tables.get(self.table), Timestamp::now());
        }
    }
}

const MAX_HOST_LEN: usize = 255;
