//! Traffic and cost accounting: shares the current ledger between threads, gives it the time and
//! persists it.
//!
//! Routing and cache hits take no lock. Fetches take one briefly, to open and flush a
//! [`UsageMeter`]. No file I/O happens under that lock.

mod board;
mod journal;
mod patch;
mod savings;
mod state;
mod tab;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;

use self::board::Board;
pub use self::journal::BooksError;
use self::journal::Journal;
pub use self::savings::Savings;
pub use self::state::Snapshot;
use self::state::State;
pub use self::tab::Tab;
use crate::config::Config;
use crate::money::{self, Contribution, Ledger, LinkId, Money, Quote, Statement, Stopped};
use crate::policy::{MissPrice, ShadowCosts};

/// The ledger, as seen through one config's [`LinkId`]s. Clones and reloads share the ledger.
#[derive(Clone)]
pub struct Books {
    state: Arc<Mutex<State>>,
    /// Locked before `state` where both are needed.
    journal: Arc<Mutex<Option<Journal>>>,
    boards: Arc<[Arc<Board>]>,
    second_of_waiting: Money,
}

/// A link that might carry a fetch, with its latency if that has been measured.
pub type Candidate = (LinkId, Option<Duration>);

impl Books {
    /// Loads the ledger from `state_dir`, if one is set, and locks it against other processes.
    pub fn open(config: &Config) -> Result<Self, BooksError> {
        let now = Timestamp::now();
        let journal = config.state_dir.as_deref().map(Journal::open).transpose()?;
        let stored = journal
            .as_ref()
            .map(|journal| journal.latest(now))
            .transpose()?;
        let ledger = match stored.flatten() {
            Some(ledger) if ledger.covers(now) => ledger,
            Some(ended) => ended.next(&config.billing, now),
            None => Ledger::new(&config.billing, now),
        };
        let unconfigured = Self {
            state: Arc::new(Mutex::new(State::new(ledger))),
            journal: Arc::new(Mutex::new(journal)),
            boards: Arc::new([]),
            second_of_waiting: Money::ZERO,
        };
        let books = unconfigured.reload(config);
        // Fail at start-up if the folder is not writable, not after an hour's traffic.
        books.flush()?;
        Ok(books)
    }

    /// Applies new tariffs, and returns the view for the new config's links. A link is identified
    /// by its name and keeps its usage. Older views and their usage meters stay valid.
    #[must_use]
    pub fn reload(&self, config: &Config) -> Self {
        let mut state = self.state.lock();
        Self {
            boards: state.configure(&config.billing, config.contracts(), Timestamp::now()),
            second_of_waiting: config.billing.second_of_waiting,
            ..self.clone()
        }
    }

    /// Starts counting one exchange or tunnel.
    pub fn tab(&self, link: LinkId, host: &str, client: Option<IpAddr>) -> Tab {
        Tab::open(&self.state, &self.boards[link.0], host, client)
    }

    /// The counter for cache hits on a route that may use these links.
    pub fn savings(&self, links: &[LinkId]) -> Savings {
        let names = links.iter().map(|link| self.boards[link.0].name.clone());
        self.state.lock().savings(names.collect())
    }

    /// A link's marginal prices now.
    pub fn quote(&self, link: LinkId) -> Result<Quote, Stopped> {
        self.boards[link.0].quote()
    }

    /// The links that are not stopped, cheapest first. Links with equal prices keep their order.
    pub fn order(&self, candidates: impl IntoIterator<Item = Candidate>) -> Vec<LinkId> {
        let ordered = self.cheapest_first(candidates, |board| board.quote().ok());
        ordered.into_iter().map(|(link, _)| link).collect()
    }

    /// The expected cost of an object's next miss, on the cheapest of these links.
    pub fn miss_price(&self, candidates: impl IntoIterator<Item = Candidate>) -> MissPrice {
        let ordered = self.cheapest_first(candidates, |board| Some(board.expected()));
        ordered
            .first()
            .map_or_else(MissPrice::default, |(_, quote)| MissPrice {
                per_byte: quote.per_byte.to_f64(),
                per_request: quote.per_request.to_f64(),
            })
    }

    fn cheapest_first(
        &self,
        candidates: impl IntoIterator<Item = Candidate>,
        price: impl Fn(&Board) -> Option<Quote>,
    ) -> Vec<(LinkId, Quote)> {
        let quoted = candidates.into_iter().filter_map(|(link, latency)| {
            let quote = price(&self.boards[link.0])?;
            Some((
                link,
                quote.with_wait(latency.unwrap_or_default(), self.second_of_waiting),
            ))
        });
        money::cheapest_first(quoted, self.boards[0].mean_fetch())
    }

    /// Adds the ghost caches' miss costs since the last call.
    pub fn record_shadows(&self, costs: ShadowCosts) {
        let shadows = &mut self.state.lock().ledger.shadows;
        shadows.same += Money::from_f64(costs.same);
        shadows.lru += Money::from_f64(costs.lru);
        shadows.half += Money::from_f64(costs.half);
        shadows.twice += Money::from_f64(costs.twice);
    }

    /// This node's own usage, to send to the other nodes of the cluster.
    pub fn contribution(&self) -> Contribution {
        let mut state = self.state.lock();
        state.settle_all(Timestamp::now());
        state.ledger.contribution()
    }

    /// Merges another node's usage. `is_recent` means that its previous report was merged only
    /// seconds ago.
    pub fn absorb(&self, news: &Contribution, is_recent: bool) {
        self.state.lock().absorb(news, is_recent, Timestamp::now());
    }

    /// Totals since the process started, including bytes that were not yet flushed.
    pub fn snapshot(&self) -> Snapshot {
        let mut state = self.state.lock();
        state.settle_all(Timestamp::now());
        state.snapshot()
    }

    pub fn running(&self) -> Statement {
        self.state.lock().statement(Timestamp::now())
    }

    /// The statement for the current period, or for the period that starts in a month such as
    /// `2026-11`. Blocks.
    pub fn statement(&self, month: Option<&str>) -> Result<Statement, BooksError> {
        let running = self.running();
        let starts_in = |day: jiff::civil::Date, month| day.strftime("%Y-%m").to_string() == month;
        let Some(month) = month.filter(|month| !starts_in(running.period.first_day, *month)) else {
            return Ok(running);
        };
        let past = match &*self.journal.lock() {
            Some(journal) => journal.find(|ledger| starts_in(ledger.period.first_day, month))?,
            None => None,
        };
        let past = past.ok_or_else(|| BooksError::NoSuchPeriod(month.to_owned()))?;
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
        self.state.lock().settle_all(now);
        if !self.state.lock().ledger.covers(now) {
            // If the clock was wrong for a while, it may now be back in a period that has a file.
            let stored = journal
                .as_ref()
                .and_then(|journal| journal.latest(now).ok()?);
            let stored = stored.filter(|ledger| ledger.covers(now));
            let ended = self.state.lock().turn_period(stored, now);
            if let Some(journal) = journal.as_mut() {
                journal.write_or_warn(&ended);
            }
        }
        if let Some(journal) = journal.as_mut() {
            let ledger = self.state.lock().ledger.clone();
            journal.write_or_warn(&ledger);
        }
    }

    /// Writes and syncs everything counted so far. Call it at shutdown. Blocks.
    pub fn flush(&self) -> Result<(), BooksError> {
        let mut journal = self.journal.lock();
        let mut state = self.state.lock();
        state.settle_all(Timestamp::now());
        let ledger = state.ledger.clone();
        drop(state);
        journal
            .as_mut()
            .map_or(Ok(()), |journal| journal.write_and_sync(&ledger))
    }
}
