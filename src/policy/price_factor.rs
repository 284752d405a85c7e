//! The price factor β of Araldo, Rossi and Martignon's cost-aware caching.
//!
//! Invariant: β averages 1 over the misses seen, free ones included, so it changes which items
//! are admitted and not how many.

use super::prices::RoutePrices;
use super::{Item, MissPrice, RouteId};

/// β = price^κ / mean price^κ.
pub struct PriceFactor {
    kappa: f64,
    /// The price that counts as 1, so that a large κ does not round tiny prices to zero.
    unit: Option<f64>,
    routes: Vec<MissTotals>,
    all: MissTotals,
}

#[derive(Clone, Copy, Default)]
struct MissTotals {
    count: f64,
    bytes: f64,
    /// The sum of price^κ.
    weight: f64,
}

impl PriceFactor {
    pub fn new(kappa: f64) -> Self {
        Self {
            kappa,
            unit: None,
            routes: Vec::new(),
            all: MissTotals::default(),
        }
    }

    /// Counts a miss and returns its β, which is zero if the price is zero or negative.
    pub fn observe(&mut self, item: &Item, prices: &RoutePrices) -> f64 {
        let bytes = item.transfer.max(1) as f64;
        let weight = self.weight(prices.get(item.route), bytes);
        let index = item.route.0 as usize;
        if index >= self.routes.len() {
            self.routes.resize(index + 1, MissTotals::default());
        }
        for misses in [&mut self.routes[index], &mut self.all] {
            misses.count += 1.0;
            misses.bytes += bytes;
            misses.weight += weight;
        }
        if weight > 0.0 {
            weight * self.all.count / self.all.weight
        } else {
            0.0
        }
    }

    /// Counts the route's past misses at its new price, so that the mean is right at once.
    pub fn reprice(&mut self, route: RouteId, price: MissPrice) {
        let index = route.0 as usize;
        if let Some(&misses) = self.routes.get(index).filter(|misses| misses.count > 0.0) {
            let weight = self.weight(price, misses.bytes / misses.count);
            self.routes[index].weight = misses.count * weight;
            self.all.weight = self.routes.iter().map(|misses| misses.weight).sum();
        }
    }

    fn weight(&mut self, price: MissPrice, bytes: f64) -> f64 {
        let per_byte = price.per_byte + price.per_request / bytes;
        if per_byte > 0.0 {
            let relative = per_byte / *self.unit.get_or_insert(per_byte);
            relative.powf(self.kappa).clamp(1e-200, 1e200)
        } else {
            0.0
        }
    }
}
