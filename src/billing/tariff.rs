//! What a link charges under its contract.

use std::sync::Arc;

use jiff::civil::Time;

use super::amount::{GB, Money};

/// A link's index in the config's list.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct LinkId(pub usize);

/// The part of a link's config that billing needs.
#[derive(Clone, Debug)]
pub struct Contract {
    pub name: Arc<str>,
    pub tariff: Tariff,
    /// The other links that are allowed for every origin that may use this link.
    pub alternatives: Vec<LinkId>,
}

/// The charges add up. A negative price is paid to us. The default is free.
///
/// The allowance, the tiers and the cap measure *counted* bytes: those of the period in both
/// directions, apart from those of free hours and from uploads that have their own price.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tariff {
    pub per_month: Money,
    pub per_request: Money,
    /// Between the allowance and the first tier.
    pub per_byte: Money,
    pub upload_per_byte: Option<Money>,
    /// The counted bytes that cost nothing.
    pub allowance: u64,
    /// In rising order, all above the allowance.
    pub tiers: Vec<Tier>,
    /// The counted bytes at which the link stops.
    pub cap: Option<u64>,
    /// No two overlap.
    pub hours: Vec<Hours>,
    pub percentile: Option<Percentile>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tier {
    pub above: u64,
    pub per_byte: Money,
}

/// A part of each day with its own price in place of `per_byte`. It may span midnight.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hours {
    pub from: Time,
    pub to: Time,
    pub per_byte: Money,
}

/// A charge on the 95th percentile of the period's five-minute samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Percentile {
    pub per_mbps: Money,
    /// The bytes in a sample at the rate that is paid for whether it is used or not.
    pub commit: u64,
}

impl Tariff {
    /// One price for each GB, in either direction.
    pub fn per_gb(price: Money) -> Self {
        Self {
            per_byte: price / GB,
            ..Self::default()
        }
    }

    /// How many more bytes may be counted before the allowance ends, a tier begins or the link
    /// stops.
    pub fn bytes_until_next_step(&self, counted: u64) -> Option<u64> {
        let tiers = self.tiers.iter().map(|tier| tier.above);
        let ahead = tiers.chain([self.allowance]).filter(|&step| step > counted);
        let next = ahead.chain(self.cap).min()?;
        Some(next.saturating_sub(counted))
    }

    /// Whether a fetch never costs anything and never counts towards a cap.
    pub fn is_free(&self) -> bool {
        let prices = [self.per_byte, self.per_request].into_iter();
        let mut prices = prices
            .chain(self.tiers.iter().map(|tier| tier.per_byte))
            .chain(self.hours.iter().map(|hours| hours.per_byte))
            .chain(self.percentile.map(|terms| terms.per_mbps));
        self.cap.is_none() && prices.all(|price| price <= Money::ZERO)
    }

    /// The price that applies in place of `per_byte` at a time of day; `None` in a free hour.
    pub(super) fn price_at(&self, time: Time) -> Option<Money> {
        match self.hours.iter().find(|hours| hours.contains(time)) {
            Some(hours) => (hours.per_byte != Money::ZERO).then_some(hours.per_byte),
            None => Some(self.per_byte),
        }
    }

    /// The mean of [`Self::price_at`] outside the free hours, and their share of the day.
    pub(super) fn mean_price(&self) -> (Money, f64) {
        let (mut sum, mut ordinary, mut free) = (Money::ZERO, DAY_SECONDS, 0);
        for hours in &self.hours {
            sum += hours.per_byte * hours.seconds();
            ordinary = ordinary.saturating_sub(hours.seconds());
            if hours.per_byte == Money::ZERO {
                free += hours.seconds();
            }
        }
        let mean = (sum + self.per_byte * ordinary) / DAY_SECONDS.saturating_sub(free);
        (mean, free as f64 / DAY_SECONDS as f64)
    }

    /// The price of the byte that follows the first `counted`.
    pub(super) fn price_after(&self, counted: u64, per_byte: Money) -> Money {
        let reached = self.steps(per_byte).filter(|step| step.above <= counted);
        reached.last().map_or(Money::ZERO, |step| step.per_byte)
    }

    /// The cost of raising the counted bytes from `from` to `to`.
    pub(super) fn cost_between(&self, from: u64, to: u64, per_byte: Money) -> Money {
        let ends = self.tiers.iter().map(|tier| tier.above).chain([u64::MAX]);
        self.steps(per_byte)
            .zip(ends)
            .map(|(step, end)| step.per_byte * to.min(end).saturating_sub(from.max(step.above)))
            .sum()
    }

    fn steps(&self, per_byte: Money) -> impl Iterator<Item = Tier> {
        let above = self.allowance;
        std::iter::once(Tier { above, per_byte }).chain(self.tiers.iter().copied())
    }
}

impl Hours {
    pub fn contains(&self, time: Time) -> bool {
        if self.from < self.to {
            self.from <= time && time < self.to
        } else {
            self.from <= time || time < self.to
        }
    }

    fn seconds(&self) -> u64 {
        let seconds = self.to.duration_since(self.from).as_secs();
        seconds.rem_euclid(DAY_SECONDS as i64).unsigned_abs()
    }
}

impl Percentile {
    /// The bytes in a five-minute sample of 1 Mbit/s.
    pub const MBPS: u64 = 37_500_000;

    pub(super) fn cost(&self, sample: u64) -> Money {
        self.per_mbps.share(sample, Self::MBPS)
    }
}

const DAY_SECONDS: u64 = 86_400;
