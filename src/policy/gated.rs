//! The papers' policies: an admission filter in front of LRU eviction.
//!
//! An item is admitted with probability ψ·β. The [`AdmissionFilter`] gives ψ; β is the price
//! factor, or 1 for a policy that ignores prices. The filter applies even when there is free space.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::budget::Budget;
use super::price_factor::PriceFactor;
use super::prices::Prices;
use super::recency::Recency;
use super::{Admission, Item, ItemId, MissPrice, Policy, Refusal, RouteId};

/// The popularity half of an admission decision.
pub trait Gate: Send {
    /// The papers' ψ for a miss. `displaced` is the first item that would be evicted, if any.
    fn chance(&mut self, item: &Item, displaced: Option<&Item>) -> f64;

    /// Records a request for a cached item.
    fn hit(&mut self, _item: &Item) {}

    /// The bytes that the filter's request history takes.
    fn history(&self) -> u64 {
        0
    }
}

/// An LRU cache behind an admission filter.
pub struct Gated<G> {
    gate: G,
    factor: Option<PriceFactor>,
    prices: Prices,
    held: Recency,
    budget: Budget,
    rng: Xoshiro256PlusPlus,
}

impl<G: Gate> Gated<G> {
    pub fn new(gate: G, budget: Budget, seed: u64) -> Self {
        Self {
            gate,
            factor: None,
            prices: Prices::default(),
            held: Recency::new(),
            budget,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// Multiplies the filter's probability by the price factor.
    pub fn priced(mut self, kappa: f64) -> Self {
        self.factor = Some(PriceFactor::new(kappa));
        self
    }

    fn decide(&mut self, item: &Item) -> Admission {
        let beta = match &mut self.factor {
            Some(factor) => factor.observe(item, &self.prices),
            None => 1.0,
        };
        if item.size > self.room() {
            return Admission::Refused(Refusal::TooLarge);
        }
        if beta == 0.0 {
            return Admission::Refused(Refusal::Free);
        }
        let full = self.held.bytes() > self.room() - item.size;
        let chance = beta * self.gate.chance(item, self.held.oldest().filter(|_| full));
        if self.rng.random::<f64>() < chance {
            Admission::Admitted
        } else {
            Admission::Refused(Refusal::NotWorthIt)
        }
    }

    fn hold(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        let Some(rest) = self.room().checked_sub(item.size) else {
            return Admission::Refused(Refusal::TooLarge);
        };
        self.shrink_to(rest, evicted);
        self.held.push(item);
        Admission::Admitted
    }

    fn shrink_to(&mut self, bytes: u64, evicted: &mut Vec<ItemId>) {
        while self.held.bytes() > bytes
            && let Some(oldest) = self.held.pop_oldest()
        {
            evicted.push(oldest.id);
        }
    }

    fn room(&self) -> u64 {
        self.budget.room(self.gate.history())
    }
}

impl<G: Gate> Policy for Gated<G> {
    fn set_price(&mut self, route: RouteId, price: MissPrice) {
        if price == self.prices.get(route) {
            return;
        }
        self.prices.set(route, price);
        if let Some(factor) = &mut self.factor {
            factor.reprice(route, price);
        }
    }

    fn hit(&mut self, id: ItemId) -> bool {
        let item = self.held.touch(id);
        item.inspect(|item| self.gate.hit(item)).is_some()
    }

    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        if self.held.remove(item.id).is_some() {
            let admission = self.hold(item, evicted);
            evicted.extend((admission != Admission::Admitted).then_some(item.id));
            return admission;
        }
        let decision = self.decide(&item);
        // The filter's history may have grown.
        self.shrink_to(self.room(), evicted);
        match decision {
            Admission::Admitted => self.hold(item, evicted),
            refused => refused,
        }
    }

    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>) {
        if let Some(item) = self.held.remove(id)
            && self.hold(item.resized(size), evicted) != Admission::Admitted
        {
            evicted.push(id);
        }
    }

    fn restore(&mut self, item: Item, _requests: u32, evicted: &mut Vec<ItemId>) {
        self.held.remove(item.id);
        if self.hold(item, evicted) != Admission::Admitted {
            evicted.push(item.id);
        }
    }

    fn evict_one(&mut self) -> Option<ItemId> {
        self.held.pop_oldest().map(|item| item.id)
    }

    fn remove(&mut self, id: ItemId) {
        self.held.remove(id);
    }

    fn holds(&self, id: ItemId) -> bool {
        self.held.contains(id)
    }

    fn used(&self) -> u64 {
        self.held.bytes()
    }
}

/// Admits every miss with the same probability.
pub struct Uniform(pub f64);

impl Gate for Uniform {
    fn chance(&mut self, _item: &Item, _displaced: Option<&Item>) -> f64 {
        self.0
    }
}

/// Admits an item if an LRU cache of the same size would still hold it. Tracks that cache's ids.
pub struct TwoHit {
    names: Recency,
    budget: Budget,
}

impl TwoHit {
    pub fn new(budget: Budget) -> Self {
        Self {
            names: Recency::new(),
            budget,
        }
    }
}

impl Gate for TwoHit {
    fn chance(&mut self, item: &Item, _displaced: Option<&Item>) -> f64 {
        if self.names.touch(item.id).is_some() {
            return 1.0;
        }
        let rest = self.budget.room(0).saturating_sub(item.size);
        let most = self.budget.history_limit() / Recency::BYTES_PER_ITEM;
        while (self.names.bytes() > rest || self.names.count() >= most)
            && self.names.pop_oldest().is_some()
        {}
        self.names.push(*item);
        0.0
    }

    fn hit(&mut self, item: &Item) {
        self.names.touch(item.id);
    }

    fn history(&self) -> u64 {
        self.names.count() * Recency::BYTES_PER_ITEM
    }
}
