//! Merges usage between the ledgers of a cluster, whose nodes meter the same links.
//!
//! Each ledger reports its own running totals, and adds the increase in the other ledgers' totals.
//! Its meters then show each link's whole usage, so allowances, tiers, caps and percentiles are
//! correct.
//!
//! Invariant: a [`NodeUsage`] may arrive late, twice or out of order, and is counted once.

use std::sync::Arc;

use super::contribution::{Contribution, LinkTotals, Totals};
use super::ledger::Ledger;
use super::period::Moment;
use super::tally::Account;

impl Ledger {
    pub fn contribution(&self) -> Contribution {
        let others = self.others.values();
        let link = |name: &Arc<str>| LinkTotals {
            real: self.meters.usage(name),
            without_cache: self.without_cache.usage(name),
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

    /// Merges another ledger's usage. `at` is given if all the new usage is from the last few
    /// seconds, and so belongs in the current percentile sample.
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
