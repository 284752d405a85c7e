//! Ghost caches store only item ids, to estimate what another policy or size would have cost.
//!
//! They see the requests for a fixed sample of the items, and are smaller in the same
//! proportion. One of them mirrors the real cache: compare the others with it, not with the
//! real bill, and most of the sampling error cancels.

use super::{Budget, Item, ItemId, Kind, MissPrice, Policy, RoutePrices, Settings};

pub struct GhostCaches {
    sample: GhostSample,
    prices: RoutePrices,
    /// LRU, then the configured policy at half, the same and twice the size.
    caches: [Box<dyn Policy>; 4],
    costs: GhostCosts,
    evicted: Vec<ItemId>,
}

/// Which items the ghost caches track. Keep a copy outside their lock, and check it before locking.
#[derive(Clone, Copy, Debug)]
pub struct GhostSample {
    /// A power of two.
    one_in: u64,
}

/// What the misses would have cost, scaled up from the sample to all items.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GhostCosts {
    pub lru: f64,
    pub half: f64,
    pub same: f64,
    pub twice: f64,
}

impl GhostCaches {
    pub fn new(settings: Settings, capacity: u64, seed: u64) -> Self {
        let one_in = 1
            << (capacity / MIN_GHOST_CAPACITY)
                .clamp(1, MAX_SAMPLING_DIVISOR)
                .ilog2();
        let shadow = |kind, capacity| {
            let budget = Budget::new(capacity).divided_by(one_in);
            super::with_budget(Settings { kind, ..settings }, budget, seed)
        };
        Self {
            sample: GhostSample { one_in },
            prices: RoutePrices::default(),
            caches: [
                shadow(Kind::Lru, capacity),
                shadow(settings.kind, capacity / 2),
                shadow(settings.kind, capacity),
                shadow(settings.kind, capacity.saturating_mul(2)),
            ],
            costs: GhostCosts::default(),
            evicted: Vec::new(),
        }
    }

    pub fn sample(&self) -> GhostSample {
        self.sample
    }

    /// Records a cacheable request, whether the real cache hit or missed.
    pub fn request(&mut self, item: Item, price: MissPrice) {
        if !self.sample.includes(item.id) {
            return;
        }
        if price != self.prices.get(item.route) {
            self.prices.set(item.route, price);
            for cache in &mut self.caches {
                cache.set_price(item.route, price);
            }
        }
        let cost = self.prices.cost(&item) * self.sample.one_in as f64;
        let GhostCosts {
            lru,
            half,
            same,
            twice,
        } = &mut self.costs;
        for (cache, total) in self.caches.iter_mut().zip([lru, half, same, twice]) {
            if !cache.hit(item.id) {
                cache.miss(item, &mut self.evicted);
                *total += cost;
            }
        }
        self.evicted.clear();
    }

    /// Drops an item that no cache could serve any more: purged, or changed at the origin.
    pub fn remove(&mut self, id: ItemId) {
        for cache in &mut self.caches {
            cache.remove(id);
        }
    }

    /// The costs since this was last called.
    pub fn take_costs(&mut self) -> GhostCosts {
        std::mem::take(&mut self.costs)
    }
}

impl GhostSample {
    pub fn includes(self, id: ItemId) -> bool {
        // The low bits, because the history places an item by its high bits.
        id.0 & (self.one_in - 1) == 0
    }
}

/// A ghost cache is not scaled below this, so that it still holds a fair number of slices.
const MIN_GHOST_CAPACITY: u64 = 16 << 20;
/// Sparser samples would save little more, and miss too many of the expensive items.
const MAX_SAMPLING_DIVISOR: u64 = 64;

#[cfg(test)]
mod tests {
    use super::super::tests::{item, of, per_byte, priced, request, zipf};
    use super::*;

    #[test]
    fn a_small_cache_is_simulated_exactly() {
        let (shadowed, real) = compare(1 << 20, 10_000, 10_000);
        assert_eq!(shadowed, real);
    }

    #[test]
    fn a_sample_gives_each_cost_relative_to_the_mirror() {
        let (shadowed, real) = compare(64 << 20, 50_000, 60_000);
        for (estimate, truth) in shadowed.into_iter().zip(real) {
            let error = (estimate / shadowed[2]) / (truth / real[2]) - 1.0;
            assert!(error.abs() < 0.04, "{shadowed:?} for {real:?}");
            assert!(
                (estimate / truth - 1.0).abs() < 0.1,
                "{shadowed:?} for {real:?}"
            );
        }
    }

    #[test]
    fn what_is_purged_is_paid_for_again_and_costs_are_taken_once() {
        let mut shadows = GhostCaches::new(Settings::default(), 1_000, 1);
        let logo = item(1, 100, 0);
        shadows.request(logo, per_byte(2.0));
        shadows.request(logo, per_byte(2.0));
        assert_eq!(shadows.take_costs().lru, 200.0);
        shadows.remove(logo.id);
        shadows.request(logo, per_byte(3.0));
        assert_eq!(shadows.take_costs().same, 300.0);
    }

    /// The ghost caches' costs, and those of full-size caches that see every request.
    fn compare(capacity: u64, size: u64, requests: usize) -> ([f64; 4], [f64; 4]) {
        let prices = [0.0, 1.0, 10.0];
        let mut shadows = GhostCaches::new(Settings::default(), capacity, 1);
        let mut whole = [
            priced(of(Kind::Lru), capacity, &prices),
            priced(Settings::default(), capacity / 2, &prices),
            priced(Settings::default(), capacity, &prices),
            priced(Settings::default(), capacity * 2, &prices),
        ];
        let mut real = [0.0; 4];
        for rank in zipf(20_000, 1).take(requests) {
            let (item, price) = (item(rank, size, rank as u32 % 3), prices[rank as usize % 3]);
            shadows.request(item, per_byte(price));
            for (cache, cost) in whole.iter_mut().zip(&mut real) {
                if !request(cache.as_mut(), item) {
                    *cost += price * size as f64;
                }
            }
        }
        let costs = shadows.take_costs();
        ([costs.lru, costs.half, costs.same, costs.twice], real)
    }
}
