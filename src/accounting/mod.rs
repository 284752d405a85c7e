//! Traffic and cost accounting: shares the current ledger between threads, gives it the time and
//! persists it.
//!
//! Routing and cache hits never take the ledger's lock. A [`UsageMeter`] takes it once for every
//! 256 KiB or so, or for every read under a budget or a quota. No file I/O happens under that lock.

mod fair_queue;
mod fetch_readers;
mod handover;
mod journal;
mod ledger_entry;
mod link_limits;
mod merge_patch;
mod pacer;
mod payer;
mod price_snapshot;
mod savings;
mod spenders;
mod state;
#[cfg(test)]
mod tests;
mod usage_meter;
mod usage_table;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;

pub use self::fetch_readers::FetchReaders;
use self::journal::Journal;
pub use self::journal::LedgerError;
pub use self::ledger_entry::{LedgerEntry, LedgerFeed, ReplicaId};
pub use self::pacer::ReadTurn;
pub use self::payer::{FetchRefusal, Payer};
use self::price_snapshot::PriceSnapshot;
pub use self::savings::SavingsCounter;
use self::spenders::TeamsByName;
pub use self::state::AccountingSnapshot;
use self::state::AccountingState;
use self::usage_meter::MeteredLink;
pub use self::usage_meter::UsageMeter;
use crate::billing::{
    self, CapReached, Ledger, LinkId, Money, NodeUsage, OwnUsage, Quote, Statement,
};
use crate::config::ProxyConfig;
use crate::policy::{GhostCosts, MissPrice};

/// The ledger, as seen through one config's [`LinkId`]s. Clones and reloads share the ledger.
#[derive(Clone)]
pub struct Accounting {
    state: Arc<Mutex<AccountingState>>,
    /// Locked before `state` where both are needed.
    journal: Arc<Mutex<Option<Journal>>>,
    links: Arc<[Arc<MeteredLink>]>,
    teams: Arc<TeamsByName>,
    second_of_waiting: Money,
}

/// A link that might carry a fetch, with its latency if that has been measured.
pub type LinkWithLatency = (LinkId, Option<Duration>);

impl Accounting {
    /// Loads the ledger from `state_dir`, if one is set, and locks it against other processes.
    pub fn open(config: &ProxyConfig) -> Result<Self, LedgerError> {
        Self::open_with(config, None)
    }

    fn open_with(config: &ProxyConfig, handed_over: Option<Ledger>) -> Result<Self, LedgerError> {
        let now = Timestamp::now();
        let journal = config.state_dir.as_deref().map(Journal::open).transpose()?;
        let stored = journal
            .as_ref()
            .map(|journal| journal.latest(now))
            .transpose()?;
        let latest = match (stored.flatten(), handed_over) {
            // The upgrade has moved to a `state_dir` that has a ledger of its own.
            (Some(stored), Some(other)) if stored.since > other.since => Some(stored),
            (stored, handed_over) => handed_over.or(stored),
        };
        let ledger = match latest {
            Some(ledger) if ledger.covers(now) => ledger,
            Some(ended) => ended.next(&config.billing, now),
            None => Ledger::new(&config.billing, now),
        };
        let unconfigured = Self {
            state: Arc::new(Mutex::new(AccountingState::new(ledger))),
            journal: Arc::new(Mutex::new(journal)),
            links: Arc::new([]),
            teams: Arc::default(),
            second_of_waiting: Money::ZERO,
        };
        let accounting = unconfigured.reload(config);
        // Fail at start-up if the folder is not writable, not after an hour's traffic.
        match accounting.flush() {
            Err(error) if !error.is_out_of_space() => Err(error),
            // The next tick logs that the disk is full, and each tick tries again.
            _ => Ok(accounting),
        }
    }

    /// Applies new tariffs, and returns the view for the new config's links. A link is identified
    /// by its name and keeps its usage. Older views and their usage meters stay valid.
    #[must_use]
    pub fn reload(&self, config: &ProxyConfig) -> Self {
        let mut state = self.state.lock();
        let teams = state.spenders.configure(config.teams.limits());
        let prices = state.configure(&config.billing, config.contracts(), Timestamp::now());
        let links = config.links.iter().zip(prices).map(|(link, prices)| {
            let limits = state.link_limits(&link.name);
            limits.queue.set_rate(link.capacity);
            Arc::new(MeteredLink {
                prices,
                limits,
                tables: state.usage.clone(),
                state: self.state.clone(),
            })
        });
        Self {
            links: links.collect(),
            teams: teams.into(),
            second_of_waiting: config.billing.second_of_waiting,
            ..self.clone()
        }
    }

    /// `team` is the name of a team in this view's config.
    pub fn payer(&self, address: IpAddr, user: Option<&str>, team: Option<&str>) -> Payer {
        let team = team
            .or(user.map(|_| ""))
            .and_then(|name| self.teams.get(name));
        team.map_or_else(
            || address.into(),
            |team| Payer::in_team(address, user, team),
        )
    }

    /// Starts counting one exchange or tunnel.
    pub fn start_usage(&self, link: LinkId, host: &str, payer: Option<&Payer>) -> UsageMeter {
        UsageMeter::open(&self.links[link.0], host, payer)
    }

    /// Whether the link is in a free hour, or never charges. Using up an allowance is not free.
    pub fn is_free_now(&self, link: LinkId) -> bool {
        self.links[link.0].limits.terms.lock().is_free_now
    }

    /// `Some` if the payer may not use the link now.
    pub fn refusal(&self, link: LinkId, payer: &Payer) -> Option<FetchRefusal> {
        self.links[link.0].refusal(payer)
    }

    /// Completes when someone has used up a budget or a quota. A tick should follow at once, so
    /// that a crash does not lift the limit.
    pub async fn limit_reached(&self) {
        let notify = self.state.lock().spenders.limit_reached.clone();
        notify.notified().await;
    }

    /// The counter for cache hits on a route that may use these links.
    pub fn savings(&self, links: &[LinkId]) -> SavingsCounter {
        let names = links
            .iter()
            .map(|link| self.links[link.0].prices.name.clone());
        self.state.lock().savings(names.collect())
    }

    pub fn set_down_links(&self, links: impl Iterator<Item = LinkId>) {
        let names = links.map(|link| self.links[link.0].prices.name.clone());
        let names = names.collect();
        self.state.lock().down_links = names;
    }

    /// A link's marginal prices now.
    pub fn quote(&self, link: LinkId) -> Result<Quote, CapReached> {
        self.links[link.0].prices.quote()
    }

    /// The links that are not stopped, cheapest first. Links with equal prices keep their order.
    pub fn order_by_price(
        &self,
        candidates: impl IntoIterator<Item = LinkWithLatency>,
    ) -> Vec<LinkId> {
        let ordered = self.cheapest_first(candidates, |prices| prices.quote().ok());
        ordered.into_iter().map(|(link, _)| link).collect()
    }

    /// The expected cost of an object's next miss, on the cheapest of these links.
    pub fn miss_price(&self, candidates: impl IntoIterator<Item = LinkWithLatency>) -> MissPrice {
        let ordered = self.cheapest_first(candidates, |prices| Some(prices.expected()));
        ordered
            .first()
            .map_or_else(MissPrice::default, |(_, quote)| MissPrice {
                per_byte: quote.per_byte.to_f64(),
                per_request: quote.per_request.to_f64(),
            })
    }

    fn cheapest_first(
        &self,
        candidates: impl IntoIterator<Item = LinkWithLatency>,
        price: impl Fn(&PriceSnapshot) -> Option<Quote>,
    ) -> Vec<(LinkId, Quote)> {
        let quoted = candidates.into_iter().filter_map(|(link, latency)| {
            let quote = price(&self.links[link.0].prices)?;
            Some((
                link,
                quote.with_wait(latency.unwrap_or_default(), self.second_of_waiting),
            ))
        });
        billing::cheapest_first(quoted, self.links[0].prices.mean_fetch_size())
    }

    /// Adds the ghost caches' miss costs since the last call.
    pub fn record_ghost_costs(&self, costs: GhostCosts) {
        let shadows = &mut self.state.lock().ledger.shadows;
        shadows.same += Money::from_f64(costs.same);
        shadows.lru += Money::from_f64(costs.lru);
        shadows.half += Money::from_f64(costs.half);
        shadows.twice += Money::from_f64(costs.twice);
    }

    /// This node's own usage, to send to the other nodes of the cluster.
    pub fn node_usage(&self) -> NodeUsage {
        let mut state = self.state.lock();
        state.flush_all(Timestamp::now());
        state.ledger.node_usage()
    }

    /// Merges another node's usage. `is_recent` means that its previous report was merged only
    /// seconds ago.
    pub fn merge_node_usage(&self, node_usage: &NodeUsage, is_recent: bool) {
        let mut state = self.state.lock();
        state.merge_node_usage(node_usage, is_recent, Timestamp::now());
        state.replicas.send(|| LedgerEntry::NodeUsage {
            usage: node_usage.clone(),
            is_recent,
        });
    }

    /// Totals since the process started, including bytes that were not yet flushed.
    pub fn snapshot(&self) -> AccountingSnapshot {
        let mut state = self.state.lock();
        state.flush_all(Timestamp::now());
        state.snapshot()
    }

    /// What a payer may see of the current period, as of the last tick or snapshot.
    pub fn own_usage(&self, payer: &Payer) -> OwnUsage {
        let (name, address) = (payer.name(), payer.address.to_string());
        OwnUsage::new(&self.state.lock().ledger, &name, &address, payer.limits())
    }

    pub fn current_statement(&self) -> Statement {
        self.state.lock().statement(Timestamp::now())
    }

    /// The statement for the current period, or for the period that starts in a month such as
    /// `2026-11`. Blocks.
    pub fn statement(&self, month: Option<&str>) -> Result<Statement, LedgerError> {
        let running = self.current_statement();
        let starts_in = |day: jiff::civil::Date, month| day.strftime("%Y-%m").to_string() == month;
        let Some(month) = month.filter(|month| !starts_in(running.period.first_day, *month)) else {
            return Ok(running);
        };
        let past = match &*self.journal.lock() {
            Some(journal) => journal.find(|ledger| starts_in(ledger.period.first_day, month))?,
            None => None,
        };
        let past = past.ok_or_else(|| LedgerError::NoSuchPeriod(month.to_owned()))?;
        Ok(Statement::closed(&past))
    }

    /// Flushes usage, updates prices and writes the ledger. Call it once a second. Blocks.
    ///
    /// A failed write is logged. The next successful write includes its data.
    pub fn tick(&self) {
        self.tick_at(Timestamp::now());
    }

    fn tick_at(&self, now: Timestamp) {
        let mut journal = self.journal.lock();
        self.state.lock().flush_all(now);
        if !self.state.lock().ledger.covers(now) {
            // If the clock was wrong for a while, it may now be back in a period that has a file.
            let stored = journal
                .as_ref()
                .and_then(|journal| journal.latest(now).ok()?);
            let stored = stored.filter(|ledger| ledger.covers(now));
            let ended = self.state.lock().roll_over_period(stored, now);
            if let Some(journal) = journal.as_mut() {
                journal.write_or_warn(ended);
            }
        }
        if let Some(journal) = journal.as_mut() {
            let ledger = self.state.lock().ledger.clone();
            journal.write_or_warn(ledger);
        }
    }

    /// Writes and syncs everything counted so far. Call it at shutdown. Blocks.
    pub fn flush(&self) -> Result<(), LedgerError> {
        let mut journal = self.journal.lock();
        let mut state = self.state.lock();
        state.flush_all(Timestamp::now());
        let ledger = state.ledger.clone();
        drop(state);
        journal
            .as_mut()
            .map_or(Ok(()), |journal| journal.write_and_sync(ledger))
    }
}
