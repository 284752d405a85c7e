//! Merges usage between the ledgers of a cluster, whose nodes meter the same links.
//!
//! Each ledger reports its own running totals, and adds the increase in the other ledgers' totals.
//! Its meters then show each link's whole usage, so allowances, tiers, caps and percentiles are
//! correct.
//!
//! Invariant: a [`NodeUsage`] may arrive late, twice or out of order, and is counted once.

use std::sync::Arc;

use super::ledger::Ledger;
use super::node_usage::{LinkTotals, NodeTotals, NodeUsage};
use super::period::PeriodTime;
use super::top_n::Account;

impl Ledger {
    pub fn node_usage(&self) -> NodeUsage {
        let others = self.others.values();
        let link = |name: &Arc<str>| LinkTotals {
            real: self.meters.usage(name),
            without_cache: self.without_cache.usage(name),
            overhead: (self.details.get(name)).map_or_else(Account::default, |it| it.overhead),
        };
        let names = self.meters.links.keys();
        let whole = NodeTotals {
            links: names.map(|name| (name.clone(), link(name))).collect(),
            served: self.served,
            deltas: self.deltas,
            chargeback: self.chargeback.clone(),
        };
        let samples = self.meters.links.iter().filter_map(|(name, meter)| {
            let uncached = self.without_cache.links.get(name)?;
            let both = [meter.samples.clone(), uncached.samples.clone()];
            (meter.samples.after_dropping(0) > 0).then(|| (name.clone(), both))
        });
        NodeUsage {
            period: self.period.start,
            ledger: self.since,
            totals: others.fold(whole, |rest, other| rest.minus(other)),
            samples: samples.collect(),
        }
    }

    /// Merges another ledger's usage. `at` is given if all the new usage is from the last few
    /// seconds, and so belongs in the current percentile sample.
    pub fn merge_node_usage(&mut self, node_usage: &NodeUsage, at: Option<&PeriodTime>) {
        if node_usage.period != self.period.start || node_usage.ledger == self.since {
            return;
        }
        let known = self.others.entry(node_usage.ledger).or_default();
        if node_usage.totals.progress() > known.progress() {
            let growth = node_usage.totals.clone().minus(known);
            known.clone_from(&node_usage.totals);
            self.served += growth.served;
            self.deltas += growth.deltas;
            self.chargeback.add(&growth.chargeback);
            for (name, link) in growth.links {
                self.meters.merge_usage(&name, link.real, at);
                self.without_cache
                    .merge_usage(&name, link.without_cache, at);
                self.details.entry(name).or_default().overhead += link.overhead;
            }
        }
        for (name, both) in &node_usage.samples {
            let meters = [&mut self.meters, &mut self.without_cache];
            for (meters, samples) in meters.into_iter().zip(both) {
                let meter = meters.links.entry(name.clone()).or_default();
                meter.samples.merge_max(samples);
            }
        }
    }
}
