//! The state behind the accounting lock: the ledger, open usage meters and totals for metrics.
//!
//! Invariant: whenever the lock is free, each `PriceSnapshot` has the prices that follow from the
//! ledger.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;

use super::board::Board;
use super::savings::{Counters, Savings};
use crate::money::{
    Account, Billing, Contract, Contribution, Ledger, Moment, Money, Purchase, Purpose, Statement,
    Traffic,
};

pub struct State {
    pub ledger: Ledger,
    billing: Billing,
    /// The links of the latest config.
    contracts: Vec<Contract>,
    /// Every link of any config so far: a usage meter may outlive its link's removal.
    links: BTreeMap<Arc<str>, Link>,
    tabs: HashMap<TabId, OpenTab>,
    next_tab: TabId,
    /// Keyed by the names of a route's links.
    savings: BTreeMap<Vec<Arc<str>>, Savings>,
    /// Added to the ledger's saving to give the saving since the process started.
    saved_offset: Money,
}

struct Link {
    contract: Contract,
    board: Arc<Board>,
    /// Since the process started, as are `cost` and `revenue`.
    traffic: Traffic,
    cost: Money,
    revenue: Money,
    /// The period's cost when `cost` and `revenue` were last updated.
    followed: Money,
}

pub type TabId = u64;

#[derive(Default)]
pub struct OpenTab {
    pub counters: Arc<Counters>,
    pub link: Arc<str>,
    pub origin: String,
    pub client: Option<String>,
    pub reason: Option<&'static str>,
    /// The bytes that no client read, and that are not yet recorded as overhead.
    pub unread: u64,
    /// Flushed traffic that is not overhead.
    pub useful: Account,
    /// Flushed traffic that is not yet attributed to a miss reason.
    pub unexplained: Account,
}

/// Totals since the process started, in the config's currency.
pub struct Snapshot {
    pub links: Vec<LinkSnapshot>,
    /// Net of overhead, so it may decrease.
    pub saved: f64,
}

pub struct LinkSnapshot {
    pub name: Arc<str>,
    pub traffic: Traffic,
    /// What we owe. Never decreases.
    pub cost: f64,
    /// What we are owed. Never decreases.
    pub revenue: f64,
    /// The marginal price now; `None` if the link is stopped.
    pub price_per_gb: Option<f64>,
}

impl State {
    pub fn new(ledger: Ledger) -> Self {
        Self {
            saved_offset: Money::ZERO - ledger.saved(),
            ledger,
            billing: Billing::default(),
            contracts: Vec::new(),
            links: BTreeMap::new(),
            tabs: HashMap::new(),
            next_tab: 0,
            savings: BTreeMap::new(),
        }
    }

    /// Returns the links' price snapshots, in the order of `contracts`.
    pub fn configure(
        &mut self,
        billing: &Billing,
        contracts: Vec<Contract>,
        now: Timestamp,
    ) -> Arc<[Arc<Board>]> {
        self.settle_all(now);
        if self.ledger.covers(now) {
            self.ledger.adopt(billing, now);
        }
        self.billing = billing.clone();
        let at = self.moment(now);
        let mut boards = Vec::new();
        for contract in &contracts {
            let cost = self.ledger.meters.cost(&contract.name);
            let link = self.links.entry(contract.name.clone());
            let link = link.or_insert_with(|| Link::new(contract, cost));
            link.contract = contract.clone();
            self.ledger.advance(std::slice::from_ref(contract), &at);
            // When the new tariff lowers a fee, the difference is not revenue.
            link.followed = link.followed.min(self.ledger.meters.cost(&contract.name));
            boards.push(link.board.clone());
        }
        self.contracts = contracts;
        self.settle_all(now);
        boards.into()
    }

    /// Switches to `stored`, or else to a new ledger. Returns the ledger that has ended.
    pub fn turn_period(&mut self, stored: Option<Ledger>, now: Timestamp) -> Ledger {
        let next = stored.unwrap_or_else(|| self.ledger.next(&self.billing, now));
        self.saved_offset += self.ledger.saved() - next.saved();
        for (name, link) in &mut self.links {
            link.followed = next.meters.cost(name);
        }
        let ended = std::mem::replace(&mut self.ledger, next);
        self.settle_all(now);
        ended
    }

    /// Merges another node's usage. The totals for metrics exclude it, so that metrics can be
    /// summed over a cluster.
    pub fn absorb(&mut self, news: &Contribution, is_recent: bool, now: Timestamp) {
        let (at, ledger) = (self.moment(now), &mut self.ledger);
        let costs = self.links.keys().map(|name| ledger.meters.cost(name));
        let (costs, saved): (Vec<_>, _) = (costs.collect(), ledger.saved());
        ledger.absorb(news, is_recent.then_some(&at));
        self.saved_offset += saved - ledger.saved();
        for ((name, link), before) in self.links.iter_mut().zip(costs) {
            link.followed += ledger.meters.cost(name) - before;
        }
        self.post_prices(&at);
    }

    pub fn savings(&mut self, route: Vec<Arc<str>>) -> Savings {
        self.savings.entry(route).or_default().clone()
    }

    pub fn open_tab(&mut self, tab: OpenTab) -> TabId {
        self.next_tab += 1;
        self.tabs.insert(self.next_tab, tab);
        self.next_tab
    }

    pub fn amend_tab(&mut self, id: TabId, amend: impl FnOnce(&mut OpenTab)) {
        self.tabs.get_mut(&id).map(amend);
    }

    pub fn settle_tab(&mut self, id: TabId, now: Timestamp) {
        if let Some(mut tab) = self.tabs.remove(&id) {
            let at = self.moment(now);
            self.settle(&mut tab, &at);
            self.tabs.insert(id, tab);
            self.post_prices(&at);
        }
    }

    pub fn close_tab(&mut self, id: TabId, now: Timestamp) {
        self.settle_tab(id, now);
        if let Some(tab) = self.tabs.remove(&id) {
            self.ledger
                .explain(&tab.link, Purpose::Miss(None), tab.unexplained);
        }
    }

    /// Moves all counted traffic into the ledger, and updates the prices.
    pub fn settle_all(&mut self, now: Timestamp) {
        let at = self.moment(now);
        self.ledger.advance(&self.contracts, &at);
        let mut tabs = std::mem::take(&mut self.tabs);
        tabs.values_mut().for_each(|tab| self.settle(tab, &at));
        self.tabs = tabs;
        for (route, savings) in &self.savings {
            let served = savings.take();
            if !served.is_empty() {
                self.ledger.spare(route, served, &self.contracts, &at);
            }
        }
        self.ledger.take_reading(now);
        self.post_prices(&at);
        let meters = &self.ledger.meters;
        for (contract, expected) in self
            .contracts
            .iter()
            .zip(meters.expected(&self.contracts, &at))
        {
            if let Some(link) = self.links.get_mut(&contract.name) {
                link.follow(meters.cost(&contract.name));
                link.board.post_outlook(expected, meters.mean_fetch());
            }
        }
    }

    fn settle(&mut self, tab: &mut OpenTab, at: &Moment) {
        let traffic = tab.counters.take();
        if let Some(link) = self
            .links
            .get_mut(&tab.link)
            .filter(|_| !traffic.is_empty())
        {
            let purchase = Purchase {
                link: &link.contract,
                origin: &tab.origin,
                client: tab.client.as_deref(),
                traffic,
            };
            let account = self.ledger.buy(&purchase, &self.contracts, at);
            link.traffic += traffic;
            link.follow(self.ledger.meters.cost(&tab.link));
            tab.useful += account;
            tab.unexplained += account;
        }
        if tab.unread > 0 && !tab.useful.traffic.is_empty() {
            let overhead = tab.useful.split_off(tab.unread);
            tab.unread = tab.unread.saturating_sub(overhead.traffic.down);
            self.ledger.explain(&tab.link, Purpose::Overhead, overhead);
        }
        if tab.reason.is_some() && !tab.unexplained.traffic.is_empty() {
            let account = std::mem::take(&mut tab.unexplained);
            self.ledger
                .explain(&tab.link, Purpose::Miss(tab.reason), account);
        }
    }

    fn post_prices(&self, at: &Moment) {
        let meters = &self.ledger.meters;
        for (contract, quote) in self
            .contracts
            .iter()
            .zip(meters.quotes(&self.contracts, at))
        {
            let counted = meters.meter(contract).counted;
            let left = contract.tariff.cap.map(|cap| cap.saturating_sub(counted));
            self.links[&contract.name].board.post(quote, left);
        }
    }

    fn moment(&self, now: Timestamp) -> Moment {
        self.ledger.moment(&self.billing, now)
    }

    pub fn statement(&mut self, now: Timestamp) -> Statement {
        self.settle_all(now);
        Statement::running(&self.ledger, &self.contracts, &self.moment(now))
    }

    pub fn snapshot(&self) -> Snapshot {
        let link = |link: &Link| LinkSnapshot {
            name: link.contract.name.clone(),
            traffic: link.traffic,
            cost: link.cost.to_f64(),
            revenue: link.revenue.to_f64(),
            price_per_gb: link.board.quote().ok().map(|quote| quote.per_gb()),
        };
        Snapshot {
            links: self
                .contracts
                .iter()
                .map(|contract| link(&self.links[&contract.name]))
                .collect(),
            saved: (self.saved_offset + self.ledger.saved()).to_f64(),
        }
    }
}

impl Link {
    fn new(contract: &Contract, cost_so_far: Money) -> Self {
        Self {
            contract: contract.clone(),
            board: Arc::new(Board::new(contract.name.clone())),
            traffic: Traffic::default(),
            cost: Money::ZERO,
            revenue: Money::ZERO,
            followed: cost_so_far,
        }
    }

    /// Adds a rise in the period's cost to `cost` and a fall to `revenue`, so both only increase.
    fn follow(&mut self, period_cost: Money) {
        let change = period_cost - std::mem::replace(&mut self.followed, period_cost);
        if change >= Money::ZERO {
            self.cost += change;
        } else {
            self.revenue += change.abs();
        }
    }
}
