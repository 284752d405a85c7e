//! The state behind the accounting lock: the ledger, the spenders and totals for metrics.
//!
//! Invariant: whenever the lock is free, each `PriceSnapshot` has the prices that follow from the
//! ledger.

mod link_account;
mod replica;
mod usage;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use jiff::Timestamp;

use self::link_account::{LinkAccount, LinkSnapshot};
use super::ledger_entry::{LedgerEntry, Replicas};
use super::link_limits::LinkLimits;
use super::price_snapshot::PriceSnapshot;
use super::savings::SavingsCounter;
use super::spenders::Spenders;
use super::usage_table::UsageTable;
use crate::billing::{
    Billing, Contract, Ledger, Money, NodeUsage, PeriodTime, SpenderName, Statement, Traffic,
};
use crate::sharded::Sharded;

pub struct AccountingState {
    pub ledger: Ledger,
    /// Every change that this process makes to `ledger` is also sent to these.
    pub replicas: Replicas,
    pub spenders: Spenders,
    pub usage: Arc<Sharded<UsageTable>>,
    /// A hit is not valued at the price of a link that could not have fetched it.
    pub down_links: HashSet<Arc<str>>,
    billing: Billing,
    /// The links of the latest config.
    contracts: Vec<Contract>,
    /// Every link of any config so far: a usage meter may outlive its link's removal.
    links: BTreeMap<Arc<str>, LinkAccount>,
    /// Keyed by the names of a route's links.
    savings: BTreeMap<Vec<Arc<str>>, SavingsCounter>,
    /// Added to the ledger's saving to give the saving since the process started.
    saved_offset: Money,
}

/// Totals since the process started, in the config's currency.
pub struct AccountingSnapshot {
    pub links: Vec<LinkSnapshot>,
    /// Net of overhead, so it may decrease.
    pub saved: f64,
}

impl AccountingState {
    pub fn new(ledger: Ledger) -> Self {
        Self {
            saved_offset: Money::ZERO - ledger.saved(),
            ledger,
            replicas: Replicas::default(),
            spenders: Spenders::default(),
            down_links: HashSet::new(),
            billing: Billing::default(),
            contracts: Vec::new(),
            links: BTreeMap::new(),
            usage: Arc::default(),
            savings: BTreeMap::new(),
        }
    }

    /// Returns the links' price snapshots, in the order of `contracts`.
    pub fn configure(
        &mut self,
        billing: &Billing,
        contracts: Vec<Contract>,
        now: Timestamp,
    ) -> Vec<Arc<PriceSnapshot>> {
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
        prices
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

    pub fn savings(&mut self, route: Vec<Arc<str>>) -> SavingsCounter {
        let new = |route: &Vec<_>| SavingsCounter::new(route.clone());
        self.savings.entry(route).or_insert_with_key(new).clone()
    }

    /// Moves all counted traffic into the ledger, and updates the prices.
    pub fn flush_all(&mut self, now: Timestamp) {
        let at = self.period_time(now);
        self.ledger.advance(&self.contracts, &at);
        self.flush_all_usage(&at);
        self.flush_savings(&at);
        self.ledger.record_history(now);
        self.publish_prices(&at);
        self.spenders.read_ledger(&self.ledger);
        let meters = &self.ledger.meters;
        let mean_fetch_size = meters.mean_fetch_size();
        for (contract, expected) in self
            .contracts
            .iter()
            .zip(meters.expected(&self.contracts, &at))
        {
            if let Some(link) = self.links.get_mut(&contract.name) {
                link.update_totals(meters.cost(&contract.name));
                link.rate.record(meters.meter(contract).counted, now);
                *link.limits.terms.lock() = contract.tariff.terms(&at);
                link.prices.publish_expected(expected, mean_fetch_size);
            }
        }
    }

    fn flush_savings(&mut self, at: &PeriodTime) {
        let mut credit = |spender: &SpenderName, route: &SavingsCounter, served: Traffic| {
            if !served.is_empty() {
                let mut links = route.links().to_vec();
                if links.iter().any(|link| !self.down_links.contains(link)) {
                    links.retain(|link| !self.down_links.contains(link));
                }
                (self.ledger).credit_saving(spender, &links, served, &self.contracts, at);
                self.replicas.send(|| LedgerEntry::Saving {
                    spender: spender.clone(),
                    route: links,
                    served,
                });
            }
        };
        for route in self.savings.values() {
            credit(&SpenderName::default(), route, route.take());
        }
        self.spenders.take_savings(credit);
    }

    fn publish_prices(&self, at: &PeriodTime) {
        let meters = &self.ledger.meters;
        for (contract, quote) in self
            .contracts
            .iter()
            .zip(meters.quotes(&self.contracts, at))
        {
            let counted = meters.meter(contract).counted;
            let left = contract.tariff.bytes_until_next_step(counted);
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
        let link = |contract: &Contract| {
            let counted = self.ledger.meters.meter(contract).counted;
            self.links[&contract.name].snapshot(counted, &at)
        };
        AccountingSnapshot {
            links: self.contracts.iter().map(link).collect(),
            saved: (self.saved_offset + self.ledger.saved()).to_f64(),
        }
    }
}
