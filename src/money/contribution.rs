//! Lets several ledgers meter the same links, as a cluster's do.
//!
//! Each ledger states its own running totals, and takes in the growth of the others'. Its meters
//! then show whole links, so allowances, tiers, caps and percentiles come out right.
//!
//! Invariant: a contribution may arrive late, twice or out of order, and is counted once.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::amount::{Money, Traffic};
use super::ledger::Ledger;
use super::meter::Meter;
use super::meters::Meters;
use super::percentile::Samples;
use super::period::Moment;
use super::tally::Account;

/// What one ledger has entered by itself in one period.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Contribution {
    /// The start of the period.
    pub period: Timestamp,
    /// When the ledger began, which tells it from the others.
    pub ledger: Timestamp,
    totals: Totals,
    /// Of the whole links, real and without a cache, for a ledger that was not there to see them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    samples: BTreeMap<Arc<str>, [Samples; 2]>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct Totals {
    links: BTreeMap<Arc<str>, LinkTotals>,
    served: Traffic,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
struct LinkTotals {
    real: Usage,
    without_cache: Usage,
    overhead: Account,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct Usage {
    pub traffic: Traffic,
    pub counted: u64,
    pub metered: Money,
}

impl Ledger {
    pub fn contribution(&self) -> Contribution {
        let others = self.others.values();
        let link = |name: &Arc<str>| LinkTotals {
            real: Usage::on(&self.meters, name),
            without_cache: Usage::on(&self.without_cache, name),
            overhead: (self.details.get(name)).map_or_else(Account::default, |it| it.overhead),
        };
        let names = self.meters.links.keys();
        let whole = Totals {
            links: names.map(|name| (name.clone(), link(name))).collect(),
            served: self.served,
        };
        let samples = self.meters.links.iter().filter_map(|(name, meter)| {
            let imagined = self.without_cache.links.get(name)?;
            let both = [meter.samples.clone(), imagined.samples.clone()];
            (meter.samples.after_dropping(0) > 0).then(|| (name.clone(), both))
        });
        Contribution {
            period: self.period.start,
            ledger: self.since,
            totals: others.fold(whole, |rest, other| rest.less(other)),
            samples: samples.collect(),
        }
    }

    /// Takes in another ledger's news. `at` is given if that is all of the last few seconds, and
    /// so belongs in the running percentile sample.
    pub fn absorb(&mut self, news: &Contribution, at: Option<&Moment>) {
        if news.period != self.period.start || news.ledger == self.since {
            return;
        }
        let known = self.others.entry(news.ledger).or_default();
        if news.totals.progress() > known.progress() {
            let growth = news.totals.clone().less(known);
            known.clone_from(&news.totals);
            self.served += growth.served;
            for (name, link) in growth.links {
                self.meters.absorb(&name, link.real, at);
                self.without_cache.absorb(&name, link.without_cache, at);
                self.details.entry(name).or_default().overhead += link.overhead;
            }
        }
        for (name, both) in &news.samples {
            let meters = [&mut self.meters, &mut self.without_cache];
            for (meters, samples) in meters.into_iter().zip(both) {
                let meter = meters.links.entry(name.clone()).or_default();
                meter.samples.raise_to(samples);
            }
        }
    }
}

impl Contribution {
    /// Small enough to send each second.
    pub fn without_samples(&self) -> Self {
        let (samples, totals) = (BTreeMap::new(), self.totals.clone());
        Self {
            samples,
            totals,
            ..*self
        }
    }
}

impl Totals {
    /// It only rises.
    fn progress(&self) -> u128 {
        let bought = self.links.values().map(|link| link.real.traffic);
        let all = bought.chain([self.served]);
        all.map(|it| u128::from(it.bytes()) + u128::from(it.requests))
            .sum()
    }

    fn less(mut self, other: &Self) -> Self {
        self.served = self.served - other.served;
        for (name, link) in &mut self.links {
            let theirs = other.links.get(name).copied().unwrap_or_default();
            link.real = link.real.less(theirs.real);
            link.without_cache = link.without_cache.less(theirs.without_cache);
            link.overhead.traffic = link.overhead.traffic - theirs.overhead.traffic;
            link.overhead.cost = link.overhead.cost - theirs.overhead.cost;
        }
        self
    }
}

impl Usage {
    fn on(meters: &Meters, link: &str) -> Self {
        let usage = |meter: &Meter| Self {
            traffic: meter.traffic,
            counted: meter.counted,
            metered: meter.metered,
        };
        meters.links.get(link).map(usage).unwrap_or_default()
    }

    fn less(self, other: Self) -> Self {
        Self {
            traffic: self.traffic - other.traffic,
            counted: self.counted.saturating_sub(other.counted),
            metered: self.metered - other.metered,
        }
    }
}
