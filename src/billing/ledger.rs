//! The record of one billing period: what was fetched, for whom and why, and what was saved.
//!
//! The saving is the difference between two bills. A second set of meters runs the same tariffs
//! as if there were no cache, so that tiers, allowances and percentiles come out right.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::amount::{Money, Traffic};
use super::chargeback::{Chargeback, SpenderName};
use super::history::{BillHistory, BillSample};
use super::meters::LinkMeters;
use super::node_usage::NodeTotals;
use super::period::{Billing, Period, PeriodTime};
use super::quote::{CapReached, Quote, cheapest_first};
use super::tariff::Contract;
use super::top_n::{Account, TopN};

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Ledger {
    pub period: Period,
    /// When metering began in this period.
    pub since: Timestamp,
    pub currency: String,
    pub meters: LinkMeters,
    pub(super) without_cache: LinkMeters,
    pub(super) details: BTreeMap<Arc<str>, LinkDetails>,
    #[serde(default, skip_serializing_if = "Chargeback::is_empty")]
    pub(super) chargeback: Chargeback,
    /// What was served without being fetched.
    pub(super) served: Traffic,
    /// The part of `served` that deltas kept off a link, and what it would have cost.
    #[serde(default)]
    pub(super) deltas: Account,
    pub shadows: GhostCostTotals,
    #[serde(default)]
    pub(super) history: BillHistory,
    /// The usage merged into the fields above from other nodes' ledgers, keyed by their `since`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) others: BTreeMap<Timestamp, NodeTotals>,
}

/// One link's traffic by origin, client and miss reason.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct LinkDetails {
    pub origins: TopN,
    pub clients: TopN,
    pub reasons: TopN,
    pub overhead: Account,
}

/// Traffic to be charged to the ledger.
pub struct Charge<'a> {
    pub link: &'a Contract,
    pub origin: &'a str,
    pub client: Option<&'a str>,
    pub spender: &'a SpenderName,
    pub traffic: Traffic,
}

/// Why traffic that is already in the ledger was fetched.
#[derive(Clone, Copy, Debug)]
pub enum ChargeCause<'a> {
    /// For a miss, with its reason if one was given.
    Miss(Option<&'a str>),
    /// For the cache's own needs: without a cache, it would not have been fetched.
    Overhead,
}

/// What the misses of the sampled ghost caches have cost.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct GhostCostTotals {
    /// The configured policy at the real capacity, which shows the sampling error.
    pub same: Money,
    pub lru: Money,
    pub half: Money,
    pub twice: Money,
}

impl Ledger {
    pub fn new(billing: &Billing, now: Timestamp) -> Self {
        Self {
            period: billing.period(now),
            since: now,
            currency: billing.currency.clone(),
            meters: LinkMeters::default(),
            without_cache: LinkMeters::default(),
            details: BTreeMap::new(),
            chargeback: Chargeback::default(),
            served: Traffic::default(),
            deltas: Account::default(),
            shadows: GhostCostTotals::default(),
            history: BillHistory::default(),
            others: BTreeMap::new(),
        }
    }

    /// An empty ledger for the period that contains `now`. The demand history carries over.
    pub fn next(&self, billing: &Billing, now: Timestamp) -> Self {
        Self {
            meters: self.meters.for_next_period(),
            without_cache: self.without_cache.for_next_period(),
            ..Self::new(billing, now)
        }
    }

    /// Separates the rows of teams and people from the rest.
    pub fn split_chargeback(mut self) -> (Self, Chargeback) {
        let chargeback = std::mem::take(&mut self.chargeback);
        (self, chargeback)
    }

    /// Whether `now` is in this period. A clock set back a little does not reopen the previous one.
    pub fn covers(&self, now: Timestamp) -> bool {
        now < self.period.end
            && self.period.start.duration_since(now) < SignedDuration::from_hours(1)
    }

    /// Applies a new billing day, time zone or currency. Recorded usage is kept.
    pub fn apply_billing(&mut self, billing: &Billing, now: Timestamp) {
        self.period = billing.period(now.max(self.period.start));
        self.currency.clone_from(&billing.currency);
    }

    pub fn period_time(&self, billing: &Billing, now: Timestamp) -> PeriodTime {
        PeriodTime {
            now,
            time: billing.time_zone.to_datetime(now).time(),
            period: self.period,
            since: self.since,
        }
    }

    /// Brings samples and monthly charges up to date.
    pub fn advance(&mut self, links: &[Contract], at: &PeriodTime) {
        self.meters.advance(links, at);
        self.without_cache.advance(links, at);
    }

    pub fn charge(&mut self, charge: &Charge, links: &[Contract], at: &PeriodTime) -> Account {
        let Charge { link, traffic, .. } = *charge;
        let instead = self.link_without_cache(link, links, at).unwrap_or(link);
        self.without_cache.record(instead, traffic, at);
        let cost = self.meters.record(link, traffic, at);
        let account = Account { traffic, cost };
        let details = self.details.entry(link.name.clone()).or_default();
        details.origins.add(Some(charge.origin), account);
        details.clients.add(charge.client, account);
        let usage = self.chargeback.usage_mut(charge.spender, &link.name);
        usage.fetched += account;
        usage.quota_bytes =
            (usage.quota_bytes).saturating_add(link.tariff.quota_bytes(traffic, at));
        let usage = self.chargeback.usage_mut(charge.spender, &instead.name);
        usage.without_cache += instead.tariff.at_list_price(traffic, at);
        account
    }

    /// The link that a fetch would have used without a cache, if `used` would then have had a
    /// different price by now.
    fn link_without_cache<'a>(
        &self,
        used: &Contract,
        links: &'a [Contract],
        at: &PeriodTime,
    ) -> Option<&'a Contract> {
        let index = links.iter().position(|link| link.name == used.name)?;
        let real = self.meters.quotes(links, at);
        let uncached = self.without_cache.quotes(links, at);
        if real[index] == uncached[index] {
            return None;
        }
        // A cheaper link that was not used must have been down, or not allowed for the origin.
        let bytes = self.meters.mean_fetch_size();
        let paid = real[index].ok()?.cost(bytes);
        let usable =
            (0..links.len()).filter(|&n| real[n].is_ok_and(|quote| quote.cost(bytes) >= paid));
        self.cheapest(std::iter::once(index).chain(usable), &uncached)
            .map(|n| &links[n])
    }

    /// Records traffic served without a fetch, for a route that may use the links named.
    pub fn credit_saving(
        &mut self,
        spender: &SpenderName,
        route: &[Arc<str>],
        traffic: Traffic,
        links: &[Contract],
        at: &PeriodTime,
    ) {
        self.served += traffic;
        let usable = route
            .iter()
            .filter_map(|name| links.iter().position(|link| link.name == *name));
        if let Some(index) = self.cheapest(usable, &self.without_cache.quotes(links, at)) {
            let link = &links[index];
            self.without_cache.record(link, traffic, at);
            let listed = link.tariff.at_list_price(traffic, at);
            let usage = self.chargeback.usage_mut(spender, &link.name);
            usage.served += listed;
            usage.without_cache += listed;
        } else if let Some(link) = route.first() {
            // Without a cache, every link would have reached its cap, and this would have failed.
            self.chargeback.usage_mut(spender, link).served.traffic += traffic;
        }
    }

    /// Records traffic that a delta kept off `link`.
    pub fn credit_delta(
        &mut self,
        spender: &SpenderName,
        link: &Arc<str>,
        traffic: Traffic,
        links: &[Contract],
        at: &PeriodTime,
    ) {
        let before = self.without_cache.cost(link);
        self.credit_saving(spender, std::slice::from_ref(link), traffic, links, at);
        let cost = self.without_cache.cost(link) - before;
        self.deltas += Account { traffic, cost };
    }

    fn cheapest(
        &self,
        usable: impl Iterator<Item = usize>,
        quotes: &[Result<Quote, CapReached>],
    ) -> Option<usize> {
        let running = usable.filter_map(|n| Some((n, quotes[n].ok()?)));
        let ordered = cheapest_first(running, self.meters.mean_fetch_size());
        ordered.first().map(|(n, _)| *n)
    }

    pub fn attribute(&mut self, link: &Arc<str>, cause: ChargeCause, account: Account) {
        let details = self.details.entry(link.clone()).or_default();
        match cause {
            ChargeCause::Miss(reason) => details.reasons.add(reason, account),
            ChargeCause::Overhead => details.overhead += account,
        }
    }

    /// Adds the current cost and saving to the history.
    pub fn record_history(&mut self, now: Timestamp) {
        let (cost, saved) = (self.cost(), self.saved());
        let now = now.min(self.period.end);
        self.history
            .record(self.since, now, BillSample { cost, saved });
    }

    pub fn cost(&self) -> Money {
        self.meters.links.values().map(|meter| meter.cost()).sum()
    }

    /// The bill without a cache, minus the real bill. May be negative.
    pub fn saved(&self) -> Money {
        let uncached = self.without_cache.links.values().map(|meter| meter.cost());
        uncached.sum::<Money>() - self.overhead() - self.cost()
    }

    pub(super) fn overhead(&self) -> Money {
        let links = self.details.iter();
        links
            .map(|(link, details)| self.avoidable_cost(link, details.overhead))
            .sum()
    }

    /// An account's cost, with its share of the link's percentile charge above the commit.
    pub(super) fn avoidable_cost(&self, link: &str, account: Account) -> Money {
        let burst = self.meters.links.get(link).map_or(Money::ZERO, |meter| {
            meter
                .burst
                .share(account.traffic.bytes(), meter.traffic.bytes())
        });
        account.cost + burst
    }
}
