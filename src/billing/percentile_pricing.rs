//! Prices the next byte on the links that are billed by the 95th percentile.
//!
//! These links are priced together. Bandwidth that is already paid for is free. Above that, in the
//! busiest slots, one link spends a free sample and carries the whole peak. In any other slot a
//! byte raises the bill, and costs its share of that rise.

use super::amount::Money;
use super::meter::LinkMeter;
use super::percentile::{DemandHistory, PercentileSamples, free_samples};
use super::period::PeriodTime;
use super::tariff::{Contract, Percentile};

pub struct PercentilePricing<'a> {
    links: Vec<PercentileLink<'a>>,
    demand: &'a DemandHistory,
    at: &'a PeriodTime,
    /// The bytes that fetches in progress may add to a link after routing stops choosing it.
    overshoot: u64,
}

struct PercentileLink<'a> {
    name: &'a str,
    terms: Percentile,
    samples: &'a PercentileSamples,
    /// The sample that is paid for, however little the link carries from now on.
    paid: u64,
}

impl<'a> PercentilePricing<'a> {
    pub fn new(
        links: impl Iterator<Item = (&'a Contract, &'a LinkMeter)>,
        demand: &'a DemandHistory,
        at: &'a PeriodTime,
    ) -> Self {
        let links = links.filter_map(|(contract, meter)| {
            let terms = contract.tariff.percentile?;
            Some(PercentileLink {
                name: &contract.name,
                terms,
                samples: &meter.samples,
                paid: terms
                    .commit
                    .max(meter.samples.nth_highest(free_samples(&at.period))),
            })
        });
        Self {
            links: links.collect(),
            demand,
            at,
            overshoot: demand.p90_slot_bytes() / 20,
        }
    }

    /// Zero for a link with no percentile charge.
    pub fn price(&self, name: &str) -> Money {
        let Some(link) = self.links.iter().find(|link| link.name == name) else {
            return Money::ZERO;
        };
        let for_one_slot = link.terms.per_mbps / Percentile::MBPS;
        if for_one_slot <= Money::ZERO {
            for_one_slot / self.at.period.slots()
        } else if self.has_headroom(link) {
            Money::ZERO
        } else if self.burst_link() == Some(name) {
            // Free, but use paid-for bandwidth first: unlike a free sample, it cannot be saved.
            Money::MIN_POSITIVE
        } else {
            // A higher level is paid for once, so spread its cost over the later slots that reach
            // it.
            let slots = self.demand.share_reaching_now() * self.at.slots_left() as f64;
            for_one_slot.scaled(1.0 / slots.max(1.0))
        }
    }

    fn has_headroom(&self, link: &PercentileLink) -> bool {
        // Filling the link gradually over the slot leaves room for traffic with no other uplink.
        let by_now = 0.25 + 0.75 * self.at.slot_progress();
        (link.samples.current() as f64) < self.fill_level(link) as f64 * by_now
    }

    /// The level up to which routing fills a link. It leaves a margin below the paid level, or each
    /// overshoot would raise that level, repeatedly, all month.
    fn fill_level(&self, link: &PercentileLink) -> u64 {
        let cheapest = self.links.iter().min_by_key(|link| link.terms.per_mbps);
        let mut margin = self.overshoot;
        if cheapest.is_some_and(|cheapest| cheapest.name != link.name) {
            // A more expensive link's level must not creep up, however large the overshoot.
            margin = margin.max((link.paid - link.terms.commit) / 2);
        }
        link.paid.saturating_sub(margin).max(link.terms.commit)
    }

    /// The link that should spend a free sample on this slot, if the slot is so busy that the
    /// remaining free samples cover every equally busy slot until the period ends.
    fn burst_link(&self) -> Option<&str> {
        let left = self
            .links
            .iter()
            .map(|link| (self.samples_left(link), link.name));
        let (most, name) = left.clone().rev().max_by_key(|(left, _)| *left)?;
        let in_all: usize = left.map(|(left, _)| left).sum();
        let as_busy = self.demand.share_as_busy(self.at) * self.at.slots_left() as f64;
        (most > 0 && (as_busy <= in_all as f64 || !self.demand.is_known())).then_some(name)
    }

    /// The free samples that a link may still spend.
    fn samples_left(&self, link: &PercentileLink) -> usize {
        if link.terms.per_mbps <= Money::ZERO {
            return 0;
        }
        let free = free_samples(&self.at.period);
        // Until there is a day of history to recognise peaks by, spend only a day's share.
        let budget = if self.demand.is_known() {
            free
        } else {
            free / 30
        };
        let burst = self
            .fill_level(link)
            .saturating_add(self.overshoot + self.overshoot / 4);
        budget.saturating_sub(link.samples.count_above(burst))
    }
}
