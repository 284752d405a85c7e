//! Every link's meter, and the marginal prices that follow from them all.
//!
//! Percentile links are priced together. Up to the sample that is already paid for, a byte is
//! free. Beyond it, in the busiest slots, one link spends a free sample and takes the whole
//! peak. In any other slot a byte raises the bill, and costs its share of that rise.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::amount::{GB, Money, Traffic};
use super::meter::Meter;
use super::percentile::{Demand, free_samples};
use super::period::Moment;
use super::quote::{Quote, Stopped};
use super::tariff::{Contract, Percentile};

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Meters {
    pub links: BTreeMap<Arc<str>, Meter>,
    demand: Demand,
}

impl Meters {
    /// Returns what the bytes and requests cost.
    pub fn record(&mut self, link: &Contract, traffic: Traffic, at: &Moment) -> Money {
        self.demand.record(traffic, at.slot());
        let meter = self.links.entry(link.name.clone()).or_default();
        meter.record(&link.tariff, traffic, at)
    }

    /// Brings samples and monthly charges up to date.
    pub fn advance(&mut self, links: &[Contract], at: &Moment) {
        for link in links {
            self.record(link, Traffic::default(), at);
        }
    }

    /// Meters at zero, which remember the demand.
    pub fn for_next_period(&self) -> Self {
        Self {
            links: BTreeMap::new(),
            demand: self.demand.clone(),
        }
    }

    pub fn cost(&self, link: &str) -> Money {
        self.links.get(link).map_or(Money::ZERO, Meter::cost)
    }

    /// The price of the next byte and request on each link.
    pub fn quotes(&self, links: &[Contract], at: &Moment) -> Vec<Result<Quote, Stopped>> {
        let bursting = self.bursting(links, at);
        let quote = |link: &Contract| {
            let Some(meter) = self.links.get(&link.name) else {
                return Meter::default().quote(&link.tariff, at);
            };
            let mut quote = meter.quote(&link.tariff, at)?;
            if let Some(terms) = link.tariff.percentile {
                let bursts = bursting == Some(&link.name);
                quote.per_byte += self.percentile_price(meter, terms, bursts, at);
            }
            Ok(quote)
        };
        links.iter().map(quote).collect()
    }

    fn percentile_price(
        &self,
        meter: &Meter,
        terms: Percentile,
        bursts: bool,
        at: &Moment,
    ) -> Money {
        let one_slot = terms.per_mbps / Percentile::MBPS;
        if one_slot <= Money::ZERO {
            one_slot / at.period.slots()
        } else if meter.samples.current() < meter.paid_sample(terms, at) {
            Money::ZERO
        } else if bursts {
            // Free, but after the room that is paid for, which cannot be saved for later.
            Money::LEAST
        } else {
            // A higher level is paid for once, and serves each later slot that gets this far.
            let slots = self.demand.share_reaching_now() * at.slots_left() as f64;
            one_slot.scaled(1.0 / slots.max(1.0))
        }
    }

    /// The link that should spend a free sample on this slot, if the slot is busy enough that
    /// the samples left will just cover those like it until the period ends.
    fn bursting<'a>(&self, links: &'a [Contract], at: &Moment) -> Option<&'a Arc<str>> {
        let left = links
            .iter()
            .map(|link| (self.samples_left(link, at), &link.name));
        let (most, name) = left.clone().rev().max_by_key(|(left, _)| *left)?;
        let in_all: usize = left.map(|(left, _)| left).sum();
        let as_busy = self.demand.share_as_busy(at) * at.slots_left() as f64;
        (most > 0 && (as_busy <= in_all as f64 || !self.demand.is_known())).then_some(name)
    }

    /// The free samples that a link may still spend.
    fn samples_left(&self, link: &Contract, at: &Moment) -> usize {
        let (Some(terms), Some(meter)) = (link.tariff.percentile, self.links.get(&link.name))
        else {
            return 0;
        };
        // A download that runs a little past the paid level is not a burst.
        let level = meter
            .paid_sample(terms, at)
            .saturating_add(self.demand.busy_slot() / 20);
        let free = free_samples(&at.period);
        // Until a day has shown what a peak is, risk only a day's share.
        let budget = if self.demand.is_known() {
            free
        } else {
            free / 30
        };
        budget.saturating_sub(meter.samples.above(level))
    }

    /// The prices that each link is expected to have when an object is next wanted.
    pub fn expected(&self, links: &[Contract], at: &Moment) -> Vec<Quote> {
        let unused = Meter::default();
        let with_scarcity = |scarcity| {
            let unused = &unused;
            links.iter().map(move |link| {
                let meter = self.links.get(&link.name).unwrap_or(unused);
                meter.expected(&link.tariff, scarcity, at)
            })
        };
        // To be stopped is worse than to pay any link's price.
        let dearest = with_scarcity(Money::ZERO).map(|quote| quote.per_byte).max();
        let dearest = dearest.filter(|price| *price > Money::ZERO);
        with_scarcity(dearest.map_or(Money::ONE / GB, |price| price * 2)).collect()
    }

    /// The size to assume for a fetch, when a price per request is weighed against one per byte.
    pub fn mean_fetch(&self) -> u64 {
        let mut all = Traffic {
            down: 100_000,
            up: 0,
            requests: 1,
        };
        self.links.values().for_each(|meter| all += meter.traffic);
        (all.bytes() / all.requests).max(1)
    }
}
