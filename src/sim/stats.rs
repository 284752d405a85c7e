//! The statistics of one simulation run, and the mean over several runs.

use crate::policy::{Item, MissPrice};

/// Requests and misses by link. Prices are applied afterwards, so a cache can be configured with
/// one price and billed at another.
#[derive(Clone, Debug, PartialEq)]
pub struct SimStats {
    pub requested: Vec<LinkLoad>,
    pub missed: Vec<LinkLoad>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LinkLoad {
    pub requests: f64,
    pub bytes: f64,
}

impl SimStats {
    pub fn new(links: usize) -> Self {
        Self {
            requested: vec![LinkLoad::default(); links],
            missed: vec![LinkLoad::default(); links],
        }
    }

    pub fn count(&mut self, item: &Item, hit: bool) {
        let (link, bytes) = (item.route.0 as usize, item.transfer as f64);
        let missed = f64::from(!hit);
        self.requested[link].requests += 1.0;
        self.requested[link].bytes += bytes;
        self.missed[link].requests += missed;
        self.missed[link].bytes += missed * bytes;
    }

    /// The bill divided by the bill with no cache. NaN if the latter is zero.
    pub fn cost_fraction(&self, prices: &[MissPrice]) -> f64 {
        cost(&self.missed, prices) / cost(&self.requested, prices)
    }

    pub fn hit_ratio(&self) -> f64 {
        self.hit_share(|load| load.requests)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        self.hit_share(|load| load.bytes)
    }

    fn hit_share(&self, of: fn(&LinkLoad) -> f64) -> f64 {
        let [requested, missed] =
            [&self.requested, &self.missed].map(|loads| loads.iter().map(of).sum::<f64>());
        (requested - missed) / requested.max(1.0)
    }
}

/// The total cost of the given load on each link.
pub fn cost(loads: &[LinkLoad], prices: &[MissPrice]) -> f64 {
    let each = loads.iter().zip(prices);
    each.map(|(load, price)| load.bytes * price.per_byte + load.requests * price.per_request)
        .sum()
}

/// Builds miss prices with a per-byte cost and no per-request cost.
pub fn per_byte(prices: &[f64]) -> Vec<MissPrice> {
    prices
        .iter()
        .map(|&per_byte| MissPrice {
            per_byte,
            per_request: 0.0,
        })
        .collect()
}

/// A mean, and half the width of its 95% confidence interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// Zero for a single sample.
    pub margin: f64,
}

impl Estimate {
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples: Vec<f64> = samples.into_iter().collect();
        let n = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / n;
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let margin = match samples.len() {
            0 | 1 => 0.0,
            count => student_t(count - 1) * (squares / (n - 1.0) / n).sqrt(),
        };
        Self { mean, margin }
    }
}

/// The 97.5th percentile of Student's t: exact for few degrees of freedom, then by the
/// Cornish-Fisher series, which is within 0.1%.
fn student_t(freedom: usize) -> f64 {
    let v = freedom as f64;
    let series = 1.96 + 2.372 / v + 2.822 / (v * v) + 2.556 / (v * v * v);
    [12.706, 4.303, 3.182, 2.776]
        .get(freedom - 1)
        .copied()
        .unwrap_or(series)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::object::item;

    #[test]
    fn a_bill_weighs_misses_by_size_and_price() {
        let mut stats = SimStats::new(2);
        stats.count(&item(1, 100, 0), false);
        stats.count(&item(2, 30, 1), false);
        stats.count(&item(2, 30, 1), true);
        stats.count(&item(2, 30, 1), true);
        assert_eq!(stats.cost_fraction(&per_byte(&[1.0, 10.0])), 0.4);
        assert_eq!(stats.hit_ratio(), 0.5);
        assert_eq!(stats.byte_hit_ratio(), 60.0 / 190.0);
    }

    #[test]
    fn intervals_match_the_tables() {
        let estimate = Estimate::of([1.0, 2.0, 3.0]);
        assert_eq!(estimate.mean, 2.0);
        assert!((estimate.margin - 2.484).abs() < 0.001);
        for (freedom, t) in [(5, 2.571), (19, 2.093), (120, 1.980)] {
            assert!((student_t(freedom) / t - 1.0).abs() < 0.0015);
        }
    }
}
