//! One link's usage in one period, with its cost so far and its forecast cost.
//!
//! Invariant: `cost` is what the invoice would say if the link carried nothing more. A byte keeps
//! the price at which it was fetched; the monthly charges follow the latest tariff.

use serde::{Deserialize, Serialize};

use super::amount::{Money, Traffic};
use super::percentile::{PercentileSamples, free_samples};
use super::period::PeriodTime;
use super::quote::{CapReached, Quote};
use super::tariff::{Percentile, Tariff};

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct LinkMeter {
    pub traffic: Traffic,
    /// The bytes that the allowance, the tiers and the cap measure.
    pub counted: u64,
    /// The cost of bytes and requests.
    pub metered: Money,
    /// The monthly fee and the commit.
    pub fixed: Money,
    /// The cost of the 95th percentile, above the commit.
    pub burst: Money,
    pub samples: PercentileSamples,
}

/// The part of a meter that can be summed over ledgers.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct LinkUsage {
    pub traffic: Traffic,
    pub counted: u64,
    pub metered: Money,
}

impl LinkUsage {
    pub fn minus(self, other: Self) -> Self {
        Self {
            traffic: self.traffic - other.traffic,
            counted: self.counted.saturating_sub(other.counted),
            metered: self.metered - other.metered,
        }
    }
}

impl LinkMeter {
    /// Returns what the bytes and requests cost. Empty traffic brings the meter up to date.
    pub fn record(&mut self, tariff: &Tariff, traffic: Traffic, at: &PeriodTime) -> Money {
        let mut cost = untiered_cost(tariff, traffic);
        if let Some(per_byte) = tariff.price_at(at.time) {
            let bytes = match tariff.upload_per_byte {
                Some(_) => traffic.down,
                None => traffic.bytes(),
            };
            let counted = self.counted.saturating_add(bytes);
            cost += tariff.cost_between(self.counted, counted, per_byte);
            self.counted = counted;
        }
        self.traffic += traffic;
        self.metered += cost;
        (self.fixed, self.burst) = (tariff.per_month, Money::ZERO);
        if let Some(terms) = tariff.percentile {
            self.samples.record(traffic, at.slot());
            let billed = self.samples.after_dropping(free_samples(&at.period));
            self.fixed += terms.cost(terms.commit);
            self.burst = terms.cost(billed.saturating_sub(terms.commit));
        }
        cost
    }

    pub fn cost(&self) -> Money {
        self.metered + self.fixed + self.burst
    }

    /// The prices now, leaving out any percentile charge, which depends on the other links.
    pub fn quote(&self, tariff: &Tariff, at: &PeriodTime) -> Result<Quote, CapReached> {
        let per_byte = match (tariff.price_at(at.time), tariff.cap) {
            (None, _) => Money::ZERO,
            (Some(_), Some(cap)) if self.counted >= cap => {
                let until = at.period.end;
                return Err(CapReached { cap, until });
            }
            (Some(per_byte), _) => tariff.price_after(self.counted, per_byte),
        };
        Ok(Quote {
            per_byte,
            per_request: tariff.per_request,
        })
    }

    /// The period's cost if the counted bytes reach `counted` and other usage keeps its rate.
    pub fn forecast_cost(&self, tariff: &Tariff, counted: u64, at: &PeriodTime) -> Money {
        let counted = counted.min(tariff.cap.unwrap_or(u64::MAX));
        let volume = tariff.cost_between(self.counted, counted, tariff.mean_price().0);
        let untiered = untiered_cost(tariff, self.traffic).scaled(at.remaining_ratio());
        let burst = tariff.percentile.map_or(Money::ZERO, |terms| {
            terms.cost(self.forecast_billed_sample(at).saturating_sub(terms.commit))
        });
        self.metered + volume + untiered + self.fixed + burst
    }

    /// The prices to expect at some later time in this period or the next.
    ///
    /// A byte that is not fetched reduces the period's final volume, so its price is that of the
    /// tier in which the period will end. On a capped link, `scarcity` is added to the price,
    /// weighted by the chance of reaching the cap.
    pub fn expected(&self, tariff: &Tariff, scarcity: Money, at: &PeriodTime) -> Quote {
        let counted = self.forecast_counted(at);
        let (mean, free_share) = tariff.mean_price();
        let mut per_byte = tariff
            .price_after(counted.max(tariff.allowance), mean)
            .scaled(chance_of_reaching(counted, tariff.allowance));
        if let Some(cap) = tariff.cap {
            per_byte += scarcity.scaled(chance_of_reaching(counted, cap));
        }
        per_byte = per_byte.scaled(1.0 - free_share);
        if let Some(terms) = tariff.percentile {
            per_byte += self.expected_percentile_price(terms, at);
        }
        Quote {
            per_byte,
            per_request: tariff.per_request,
        }
    }

    /// The percentile charge, spread over the bytes that the link will carry.
    fn expected_percentile_price(&self, terms: Percentile, at: &PeriodTime) -> Money {
        let billed = self.forecast_billed_sample(at);
        let mean = self.traffic.bytes() / at.slots_metered();
        let peak_to_mean = (billed as f64 / mean.max(1) as f64).clamp(1.0, 20.0);
        let full_use_price = terms.per_mbps / Percentile::MBPS / at.period.slots();
        full_use_price.scaled(peak_to_mean * chance_of_reaching(billed, terms.commit))
    }

    pub fn forecast_counted(&self, at: &PeriodTime) -> u64 {
        let to_come = self.counted as f64 * at.remaining_ratio();
        self.counted.saturating_add(to_come as u64)
    }

    /// The sample that will be billed, if the free samples continue to be used at an even rate.
    fn forecast_billed_sample(&self, at: &PeriodTime) -> u64 {
        let used = free_samples(&at.period) as f64 / (1.0 + at.remaining_ratio());
        self.samples.after_dropping(used.ceil() as usize)
    }
}

/// The cost that tiers and hours do not affect: requests, and uploads with their own price.
fn untiered_cost(tariff: &Tariff, traffic: Traffic) -> Money {
    tariff.per_request * traffic.requests + tariff.upload_per_byte.unwrap_or_default() * traffic.up
}

/// A rough probability that usage passes `limit`. Never zero: forecasts can be wrong, and the cache
/// must not treat a link that is free today as always free.
fn chance_of_reaching(forecast: u64, limit: u64) -> f64 {
    if forecast >= limit {
        return 1.0;
    }
    (forecast as f64 / limit as f64).powi(2).max(0.1)
}
