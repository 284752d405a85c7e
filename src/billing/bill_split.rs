//! Splits the bill and the saving between teams and people.
//!
//! Invariant: the parts add up to the whole, and do not depend on the order of the traffic. An
//! allowance or a cheap tier therefore benefits everyone, not only whoever came first.
//!
//! A ledger may hold traffic that has no row, because an older version recorded it. That traffic is
//! in no team, and takes its part in proportion to its bytes.

use std::collections::BTreeMap;

use super::amount::{Money, Traffic};
use super::chargeback::UsageByLink;
use super::ledger::Ledger;
use super::top_n::Account;

pub(super) struct BillSplit<'a> {
    /// The average prices of the bill without a cache.
    prices: BTreeMap<&'a str, AveragePrices>,
    /// The bill, and the sum of the weights by which it is split.
    bill: (f64, Weight),
    /// The same for the saving before overhead.
    saving: (f64, Weight),
}

#[derive(Clone, Copy, Default)]
struct AveragePrices {
    /// What is paid for each unit of money at list prices.
    per_list_cost: f64,
    /// The charges that depend on traffic but have no list price, such as a percentile charge.
    per_byte: f64,
    /// The monthly fee and the commit.
    fixed_per_byte: f64,
}

/// A cost without a cache. The bytes decide if everything would have been free.
#[derive(Clone, Copy, Default)]
struct Weight {
    cost: f64,
    bytes: f64,
}

impl<'a> BillSplit<'a> {
    pub fn new(ledger: &'a Ledger) -> Self {
        let mut recorded = BTreeMap::<&str, (Account, Account)>::new();
        for (link, usage) in ledger.chargeback.rows().flatten() {
            let (without_cache, served) = recorded.entry(link).or_default();
            *without_cache += usage.without_cache;
            *served += usage.served;
        }
        let (mut prices, mut bill, mut saving) =
            (BTreeMap::new(), Weight::default(), Weight::default());
        let mut uncached_bill = Money::ZERO;
        for (link, meter) in &ledger.without_cache.links {
            uncached_bill += meter.cost();
            let (without_cache, served) = recorded.get(&**link).copied().unwrap_or_default();
            let bytes = meter.traffic.bytes() as f64;
            let metered_per_byte = ratio(meter.metered.to_f64(), bytes);
            let recorded_cost = metered_per_byte * without_cache.traffic.bytes() as f64;
            let per_list_cost = ratio(recorded_cost, without_cache.cost.to_f64());
            let unlisted = if per_list_cost == 0.0 {
                metered_per_byte
            } else {
                0.0
            };
            let link_prices = AveragePrices {
                per_list_cost,
                per_byte: unlisted + ratio(meter.burst.to_f64(), bytes),
                fixed_per_byte: ratio(meter.fixed.to_f64(), bytes),
            };
            if bytes > 0.0 {
                bill.add(meter.cost().to_f64(), meter.traffic);
            }
            saving.add(link_prices.variable_cost(served), served.traffic);
            prices.insert(&**link, link_prices);
        }
        let recorded_hits = ratio(saving.bytes, ledger.served.bytes() as f64);
        let saved = (uncached_bill - ledger.cost()).to_f64() * recorded_hits;
        Self {
            prices,
            bill: (ledger.cost().to_f64(), bill),
            saving: (saved, saving),
        }
    }

    /// The part of the bill, in proportion to what the row would have paid without a cache.
    pub fn share(&self, links: &UsageByLink) -> f64 {
        let mut weight = Weight::default();
        for (link, usage) in links {
            let (prices, account) = (self.prices_of(link), usage.without_cache);
            let fixed = prices.fixed_per_byte * account.traffic.bytes() as f64;
            weight.add(prices.variable_cost(account) + fixed, account.traffic);
        }
        weight.part_of(self.bill)
    }

    /// The part of the saving, in proportion to what the row's hits would have cost.
    pub fn saved(&self, links: &UsageByLink) -> f64 {
        let mut weight = Weight::default();
        for (link, usage) in links {
            let cost = self.prices_of(link).variable_cost(usage.served);
            weight.add(cost, usage.served.traffic);
        }
        weight.part_of(self.saving)
    }

    fn prices_of(&self, link: &str) -> AveragePrices {
        self.prices.get(link).copied().unwrap_or_default()
    }
}

impl AveragePrices {
    fn variable_cost(self, listed: Account) -> f64 {
        self.per_list_cost * listed.cost.to_f64() + self.per_byte * listed.traffic.bytes() as f64
    }
}

impl Weight {
    fn add(&mut self, cost: f64, traffic: Traffic) {
        self.cost += cost;
        self.bytes += traffic.bytes() as f64;
    }

    fn part_of(self, (amount, whole): (f64, Self)) -> f64 {
        match whole.cost == 0.0 {
            true => amount * ratio(self.bytes, whole.bytes),
            false => amount * self.cost / whole.cost,
        }
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { part / whole }
}
