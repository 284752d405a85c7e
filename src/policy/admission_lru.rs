//! The papers' policies: an admission filter in front of LRU eviction.
//!
//! An item is admitted with probability ψ·β. The [`AdmissionFilter`] gives ψ; β is the price
//! factor, or 1 for a policy that ignores prices. The filter applies even when there is free space.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::budget::Budget;
use super::lru_list::LruList;
use super::price_factor::PriceFactor;
use super::prices::RoutePrices;
use super::{Admission, Item, ItemId, MissPrice, Policy, Refusal, RouteId};

/// The popularity half of an admission decision.
pub trait AdmissionFilter: Send {
    /// The papers' ψ for a miss. `displaced` is the first item that would be evicted, if any.
    fn admit_probability(&mut self, item: &Item, displaced: Option<&Item>) -> f64;

    /// Records a request for a cached item.
    fn hit(&mut self, _item: &Item) {}

    /// The bytes that the filter's request history takes.
    fn history_bytes(&self) -> u64 {
        0
    }
}

/// An LRU cache behind an admission filter.
pub struct AdmissionLru<G> {
    filter: G,
    factor: Option<PriceFactor>,
    prices: RoutePrices,
    resident: LruList,
    budget: Budget,
    rng: Xoshiro256PlusPlus,
}

impl<G: AdmissionFilter> AdmissionLru<G> {
    pub fn new(filter: G, budget: Budget, seed: u64) -> Self {
        Self {
            filter,
            factor: None,
            prices: RoutePrices::default(),
            resident: LruList::new(),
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
        if item.size > self.item_capacity() {
            return Admission::Refused(Refusal::TooLarge);
        }
        if beta == 0.0 {
            return Admission::Refused(Refusal::Free);
        }
        let full = self.resident.bytes() > self.item_capacity() - item.size;
        let chance = beta
            * self
                .filter
                .admit_probability(item, self.resident.oldest().filter(|_| full));
        if self.rng.random::<f64>() < chance {
            Admission::Admitted
        } else {
            Admission::Refused(Refusal::NotWorthIt)
        }
    }

    fn insert(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        let Some(rest) = self.item_capacity().checked_sub(item.size) else {
            return Admission::Refused(Refusal::TooLarge);
        };
        self.shrink_to(rest, evicted);
        self.resident.push(item);
        Admission::Admitted
    }

    fn shrink_to(&mut self, bytes: u64, evicted: &mut Vec<ItemId>) {
        while self.resident.bytes() > bytes
            && let Some(oldest) = self.resident.pop_oldest()
        {
            evicted.push(oldest.id);
        }
    }

    fn item_capacity(&self) -> u64 {
        self.budget.item_capacity(self.filter.history_bytes())
    }
}

impl<G: AdmissionFilter> Policy for AdmissionLru<G> {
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
        let item = self.resident.touch(id);
        item.inspect(|item| self.filter.hit(item)).is_some()
    }

    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        if self.resident.remove(item.id).is_some() {
            let admission = self.insert(item, evicted);
            evicted.extend((admission != Admission::Admitted).then_some(item.id));
            return admission;
        }
        let decision = self.decide(&item);
        // The filter's history may have grown.
        self.shrink_to(self.item_capacity(), evicted);
        match decision {
            Admission::Admitted => self.insert(item, evicted),
            refused => refused,
        }
    }

    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>) {
        if let Some(item) = self.resident.remove(id)
            && self.insert(item.resized(size), evicted) != Admission::Admitted
        {
            evicted.push(id);
        }
    }

    fn restore(&mut self, item: Item, _requests: u32, evicted: &mut Vec<ItemId>) {
        self.resident.remove(item.id);
        if self.insert(item, evicted) != Admission::Admitted {
            evicted.push(item.id);
        }
    }

    fn set_capacity(&mut self, capacity: u64, evicted: &mut Vec<ItemId>) {
        self.budget = self.budget.with_capacity(capacity);
        self.shrink_to(self.item_capacity(), evicted);
    }

    fn evict_one(&mut self) -> Option<ItemId> {
        self.resident.pop_oldest().map(|item| item.id)
    }

    fn remove(&mut self, id: ItemId) {
        self.resident.remove(id);
    }

    fn holds(&self, id: ItemId) -> bool {
        self.resident.contains(id)
    }

    fn used(&self) -> u64 {
        self.resident.bytes()
    }
}

/// Admits every miss with the same probability.
pub struct Uniform(pub f64);

impl AdmissionFilter for Uniform {
    fn admit_probability(&mut self, _item: &Item, _displaced: Option<&Item>) -> f64 {
        self.0
    }
}

/// Admits an item if an LRU cache of the same size would still hold it. Tracks that cache's ids.
pub struct TwoHit {
    ghosts: LruList,
    budget: Budget,
}

impl TwoHit {
    pub fn new(budget: Budget) -> Self {
        Self {
            ghosts: LruList::new(),
            budget,
        }
    }
}

impl AdmissionFilter for TwoHit {
    fn admit_probability(&mut self, item: &Item, _displaced: Option<&Item>) -> f64 {
        if self.ghosts.touch(item.id).is_some() {
            return 1.0;
        }
        let rest = self.budget.item_capacity(0).saturating_sub(item.size);
        let most = self.budget.history_limit() / LruList::BYTES_PER_ITEM;
        while (self.ghosts.bytes() > rest || self.ghosts.count() >= most)
            && self.ghosts.pop_oldest().is_some()
        {}
        self.ghosts.push(*item);
        0.0
    }

    fn hit(&mut self, item: &Item) {
        self.ghosts.touch(item.id);
    }

    fn history_bytes(&self) -> u64 {
        self.ghosts.count() * LruList::BYTES_PER_ITEM
    }
}
