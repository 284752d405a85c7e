//! What a miss costs, by route.

use super::{Item, MissPrice, RouteId};

/// The price of each route. A route that was never given a price is free.
#[derive(Clone, Debug, Default)]
pub struct RoutePrices(Vec<MissPrice>);

impl RoutePrices {
    pub fn set(&mut self, route: RouteId, price: MissPrice) {
        let index = route.0 as usize;
        if index >= self.0.len() {
            self.0.resize(index + 1, MissPrice::default());
        }
        self.0[index] = price;
    }

    pub fn get(&self, route: RouteId) -> MissPrice {
        self.0.get(route.0 as usize).copied().unwrap_or_default()
    }

    /// What fetching the item costs.
    pub fn cost(&self, item: &Item) -> f64 {
        let price = self.get(item.route);
        price.per_byte * item.transfer as f64 + price.per_request
    }

    /// What fetching the item costs, per byte that it takes in the cache.
    pub fn per_stored_byte(&self, item: &Item) -> f64 {
        self.cost(item) / item.size.max(1) as f64
    }
}
