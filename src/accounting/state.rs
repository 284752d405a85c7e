//! The state behind the accounting lock: the ledger, open usage meters and totals for metrics.
//!
//! Invariant: whenever the lock is free, each `PriceSnapshot` has the prices that follow from the
//! ledger.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::ledger_entry::{LedgerEntry, Replicas};
use super::link_limits::LinkLimits;
use super::price_snapshot::PriceSnapshot;
use super::savings::{SavingsCounter, TrafficCounters};
use super::spenders::Spenders;
use crate::billing::{
    Account, Billing, Charge, ChargeCause, Contract, Ledger, Money, NodeUsage, PeriodTime,
    RecentRate, SpenderName, Statement, Tariff, Traffic,
};

pub struct AccountingState {
    pub ledger: Ledger,
    /// Every change that this process makes to `ledger` is also sent to these.
    pub replicas: Replicas,
    pub spenders: Spenders,
    billing: Billing,
    /// The links of the latest config.
    contracts: Vec<Contract>,
    /// Every link of any config so far: a usage meter may outlive its link's removal.
    links: BTreeMap<Arc<str>, LinkAccount>,
    open_usage: HashMap<UsageId, OpenUsage>,
    next_usage_id: UsageId,
    /// Keyed by the names of a route's links.
    savings: BTreeMap<Vec<Arc<str>>, SavingsCounter>,
    /// Added to the ledger's saving to give the saving since the process started.
    saved_offset: Money,
}

struct LinkAccount {
    contract: Contract,
    prices: Arc<PriceSnapshot>,
    limits: Arc<LinkLimits>,
    /// Since the process started, as are `cost` and `revenue`.
    traffic: Traffic,
    cost: Money,
    revenue: Money,
    /// The period's cost when `cost` and `revenue` were last updated.
    last_period_cost: Money,
    rate: RecentRate,
}

pub type UsageId = u64;

#[derive(Default)]
pub struct OpenUsage {
    pub counters: Arc<TrafficCounters>,
    pub link: Arc<str>,
    pub origin: String,
    pub client: Option<String>,
    pub spender: SpenderName,
    pub reason: Option<&'static str>,
    /// The bytes that no client read, and that are not yet recorded as overhead.
    pub unread: u64,
    /// Flushed traffic that is not overhead.
    pub useful: Account,
    /// Flushed traffic that is not yet attributed to a miss reason.
    pub unattributed: Account,
}

/// Totals since the process started, in the config's currency.
pub struct AccountingSnapshot {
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
    /// How long each limit lasts at the recent rate, if it runs out within the period.
    pub allowance_lasts: Option<Duration>,
    pub cap_lasts: Option<Duration>,
}

impl AccountingState {
    pub fn new(ledger: Ledger) -> Self {
        Self {
            saved_offset: Money::ZERO - ledger.saved(),
            ledger,
            replicas: Replicas::default(),
            spenders: Spenders::default(),
            billing: Billing::default(),
            contracts: Vec::new(),
            links: BTreeMap::new(),
            open_usage: HashMap::new(),
            next_usage_id: 0,
            savings: BTreeMap::new(),
        }
    }

    /// Returns the links' price snapshots, in the order of `contracts`.
    pub fn configure(
        &mut self,
        billing: &Billing,
        contracts: Vec<Contract>,
        now: Timestamp,
    ) -> Arc<[Arc<PriceSnapshot>]> {
        self.flush_all(now);
        if self.ledger.covers(now) {
            self.ledger.apply_billing(billing, now);
        }
        self.billing = billing.clone();
        let at = self.period_time(now);
        let mut prices = Vec::new();
        for contract in &contracts {
            let cost = self.ledger.meters.cost(&contract.name);
            let link = self.links.entry(contract.name.clone());
            let link = link.or_insert_with(|| LinkAccount::new(contract, cost));
            link.contract = contract.clone();
            self.ledger.advance(std::slice::from_ref(contract), &at);
            // When the new tariff lowers a fee, the difference is not revenue.
            link.last_period_cost = link
                .last_period_cost
                .min(self.ledger.meters.cost(&contract.name));
            prices.push(link.prices.clone());
        }
        self.contracts = contracts;
        self.flush_all(now);
        prices.into()
    }

    /// `link` must have been configured.
    pub fn link_limits(&self, link: &str) -> Arc<LinkLimits> {
        self.links[link].limits.clone()
    }

    /// Switches to `stored`, or else to a new ledger. Returns the ledger that has ended.
    pub fn roll_over_period(&mut self, stored: Option<Ledger>, now: Timestamp) -> Ledger {
        let next = stored.unwrap_or_else(|| self.ledger.next(&self.billing, now));
        self.saved_offset += self.ledger.saved() - next.saved();
        for (name, link) in &mut self.links {
            link.last_period_cost = next.meters.cost(name);
        }
        let ended = std::mem::replace(&mut self.ledger, next);
        self.spenders.roll_over_period();
        self.flush_all(now);
        ended
    }

    /// Merges another node's usage. The totals for metrics exclude it, so that metrics can be
    /// summed over a cluster.
    pub fn merge_node_usage(&mut self, node_usage: &NodeUsage, is_recent: bool, now: Timestamp) {
        let (at, ledger) = (self.period_time(now), &mut self.ledger);
        let costs = self.links.keys().map(|name| ledger.meters.cost(name));
        let (costs, saved): (Vec<_>, _) = (costs.collect(), ledger.saved());
        ledger.merge_node_usage(node_usage, is_recent.then_some(&at));
        self.saved_offset += saved - ledger.saved();
        for ((name, link), before) in self.links.iter_mut().zip(costs) {
            link.last_period_cost += ledger.meters.cost(name) - before;
        }
        self.publish_prices(&at);
        self.spenders.read_ledger(&self.ledger);
    }

    /// Applies a change that the other process of an upgrade has made to its copy of the ledger.
    pub fn apply(&mut self, entry: LedgerEntry, now: Timestamp) {
        let at = self.period_time(now);
        match entry {
            LedgerEntry::Charge {
                link,
                origin,
                client,
                spender,
                account,
            } => {
                let charge = Charge {
                    link: &self.contract_for(&link, account),
                    origin: &origin,
                    client: client.as_deref(),
                    spender: &spender,
                    traffic: account.traffic,
                };
                let account = self.ledger.charge(&charge, &self.contracts, &at);
                self.spenders
                    .add_spent(&spender, charge.spent(account, &at));
                if let Some(known) = self.links.get_mut(&link) {
                    known.traffic += account.traffic;
                }
                self.publish_prices(&at);
            }
            LedgerEntry::Miss {
                link,
                reason,
                account,
            } => {
                let cause = ChargeCause::Miss(reason.as_deref());
                self.ledger.attribute(&link, cause, account);
            }
            LedgerEntry::Overhead { link, account } => {
                self.ledger.attribute(&link, ChargeCause::Overhead, account);
            }
            LedgerEntry::Saving {
                spender,
                route,
                served,
            } => {
                (self.ledger).credit_saving(&spender, &route, served, &self.contracts, &at);
            }
            LedgerEntry::NodeUsage { usage, is_recent } => {
                self.merge_node_usage(&usage, is_recent, now);
            }
        }
    }

    /// The link's contract. For a link that only the other process has, one under which `account`
    /// costs what that process says, and the monthly charges stay as they are.
    fn contract_for(&self, link: &Arc<str>, account: Account) -> Contract {
        if let Some(known) = self.links.get(link) {
            return known.contract.clone();
        }
        let meter = self.ledger.meters.links.get(link);
        let mut tariff = Tariff {
            per_month: meter.map_or(Money::ZERO, |meter| meter.fixed + meter.burst),
            ..Tariff::default()
        };
        match account.traffic.bytes() {
            0 => tariff.per_request = account.cost / account.traffic.requests.max(1),
            bytes => tariff.per_byte = account.cost / bytes,
        }
        Contract {
            name: link.clone(),
            tariff,
            alternatives: Vec::new(),
        }
    }

    pub fn savings(&mut self, route: Vec<Arc<str>>) -> SavingsCounter {
        let new = |route: &Vec<_>| SavingsCounter::new(route.clone());
        self.savings.entry(route).or_insert_with_key(new).clone()
    }

    pub fn register_usage(&mut self, usage: OpenUsage) -> UsageId {
        self.next_usage_id += 1;
        self.open_usage.insert(self.next_usage_id, usage);
        self.next_usage_id
    }

    pub fn update_usage(&mut self, id: UsageId, update: impl FnOnce(&mut OpenUsage)) {
        self.open_usage.get_mut(&id).map(update);
    }

    pub fn flush_usage(&mut self, id: UsageId, now: Timestamp) {
        if let Some(mut usage) = self.open_usage.remove(&id) {
            let at = self.period_time(now);
            self.flush(&mut usage, &at);
            self.open_usage.insert(id, usage);
            self.publish_prices(&at);
        }
    }

    pub fn close_usage(&mut self, id: UsageId, now: Timestamp) {
        self.flush_usage(id, now);
        if let Some(usage) = self.open_usage.remove(&id) {
            self.attribute(&usage.link, ChargeCause::Miss(None), usage.unattributed);
        }
    }

    /// Moves all counted traffic into the ledger, and updates the prices.
    pub fn flush_all(&mut self, now: Timestamp) {
        let at = self.period_time(now);
        self.ledger.advance(&self.contracts, &at);
        let mut usages = std::mem::take(&mut self.open_usage);
        usages.values_mut().for_each(|usage| self.flush(usage, &at));
        self.open_usage = usages;
        self.flush_savings(&at);
        self.ledger.record_history(now);
        self.publish_prices(&at);
        self.spenders.read_ledger(&self.ledger);
        let meters = &self.ledger.meters;
        for (contract, expected) in self
            .contracts
            .iter()
            .zip(meters.expected(&self.contracts, &at))
        {
            if let Some(link) = self.links.get_mut(&contract.name) {
                link.update_totals(meters.cost(&contract.name));
                link.rate.record(meters.meter(contract).counted, now);
                *link.limits.terms.lock() = contract.tariff.terms(&at);
                link.prices
                    .publish_expected(expected, meters.mean_fetch_size());
            }
        }
    }

    fn flush_savings(&mut self, at: &PeriodTime) {
        let mut credit = |spender: &SpenderName, route: &SavingsCounter, served: Traffic| {
            if !served.is_empty() {
                (self.ledger).credit_saving(spender, route.links(), served, &self.contracts, at);
                self.replicas.send(|| LedgerEntry::Saving {
                    spender: spender.clone(),
                    route: route.links().to_vec(),
                    served,
                });
            }
        };
        for route in self.savings.values() {
            credit(&SpenderName::default(), route, route.take());
        }
        self.spenders.take_savings(credit);
    }

    fn flush(&mut self, usage: &mut OpenUsage, at: &PeriodTime) {
        let traffic = usage.counters.take();
        if let Some(link) = self
            .links
            .get_mut(&usage.link)
            .filter(|_| !traffic.is_empty())
        {
            let charge = Charge {
                link: &link.contract,
                origin: &usage.origin,
                client: usage.client.as_deref(),
                spender: &usage.spender,
                traffic,
            };
            let account = self.ledger.charge(&charge, &self.contracts, at);
            self.spenders
                .add_spent(charge.spender, charge.spent(account, at));
            self.replicas.send(|| LedgerEntry::Charge {
                link: usage.link.clone(),
                origin: usage.origin.clone(),
                client: usage.client.clone(),
                spender: usage.spender.clone(),
                account,
            });
            link.traffic += traffic;
            link.update_totals(self.ledger.meters.cost(&usage.link));
            usage.useful += account;
            usage.unattributed += account;
        }
        if usage.unread > 0 && !usage.useful.traffic.is_empty() {
            let overhead = usage.useful.split_off(usage.unread);
            usage.unread = usage.unread.saturating_sub(overhead.traffic.down);
            self.attribute(&usage.link, ChargeCause::Overhead, overhead);
        }
        if usage.reason.is_some() && !usage.unattributed.traffic.is_empty() {
            let account = std::mem::take(&mut usage.unattributed);
            self.attribute(&usage.link, ChargeCause::Miss(usage.reason), account);
        }
    }

    fn attribute(&mut self, link: &Arc<str>, cause: ChargeCause, account: Account) {
        self.ledger.attribute(link, cause, account);
        self.replicas.send(|| match cause {
            ChargeCause::Miss(reason) => LedgerEntry::Miss {
                link: link.clone(),
                reason: reason.map(str::to_owned),
                account,
            },
            ChargeCause::Overhead => LedgerEntry::Overhead {
                link: link.clone(),
                account,
            },
        });
    }

    fn publish_prices(&self, at: &PeriodTime) {
        let meters = &self.ledger.meters;
        for (contract, quote) in self
            .contracts
            .iter()
            .zip(meters.quotes(&self.contracts, at))
        {
            let counted = meters.meter(contract).counted;
            let left = contract.tariff.cap.map(|cap| cap.saturating_sub(counted));
            self.links[&contract.name].prices.publish(quote, left);
        }
    }

    fn period_time(&self, now: Timestamp) -> PeriodTime {
        self.ledger.period_time(&self.billing, now)
    }

    pub fn statement(&mut self, now: Timestamp) -> Statement {
        self.flush_all(now);
        let (limits, at) = (&self.spenders.limits, self.period_time(now));
        Statement::running(&self.ledger, &self.contracts, limits, &at)
    }

    pub fn snapshot(&self) -> AccountingSnapshot {
        let at = self.period_time(Timestamp::now());
        let lasts = |link: &LinkAccount, limit| {
            let counted = self.ledger.meters.meter(&link.contract).counted;
            link.rate.time_left(counted, limit, &at)
        };
        let link = |link: &LinkAccount| LinkSnapshot {
            name: link.contract.name.clone(),
            traffic: link.traffic,
            cost: link.cost.to_f64(),
            revenue: link.revenue.to_f64(),
            price_per_gb: link.prices.quote().ok().map(|quote| quote.per_gb()),
            allowance_lasts: lasts(link, link.contract.tariff.allowance),
            cap_lasts: link.contract.tariff.cap.and_then(|cap| lasts(link, cap)),
        };
        AccountingSnapshot {
            links: self
                .contracts
                .iter()
                .map(|contract| link(&self.links[&contract.name]))
                .collect(),
            saved: (self.saved_offset + self.ledger.saved()).to_f64(),
        }
    }
}

impl LinkAccount {
    fn new(contract: &Contract, cost_so_far: Money) -> Self {
        Self {
            contract: contract.clone(),
            prices: Arc::new(PriceSnapshot::new(contract.name.clone())),
            limits: Arc::default(),
            traffic: Traffic::default(),
            cost: Money::ZERO,
            revenue: Money::ZERO,
            last_period_cost: cost_so_far,
            rate: RecentRate::default(),
        }
    }

    /// Adds a rise in the period's cost to `cost` and a fall to `revenue`, so both only increase.
    fn update_totals(&mut self, period_cost: Money) {
        let change = period_cost - std::mem::replace(&mut self.last_period_cost, period_cost);
        if change >= Money::ZERO {
            self.cost += change;
        } else {
            self.revenue += change.abs();
        }
    }
}
