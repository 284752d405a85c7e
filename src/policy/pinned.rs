//! Wraps a policy so that pinned items stay cached even when the policy evicts them.
//!
//! Invariant: such an item still counts against the capacity, so others are evicted instead.

use foldhash::{HashMap, HashSet};

use super::{Admission, Budget, Item, ItemId, MissPrice, Policy, Refusal, RouteId, Settings};

pub struct PinningPolicy {
    policy: Box<dyn Policy>,
    budget: Budget,
    /// The pinned items and their sizes, which should add up to less than the budget.
    pins: HashMap<ItemId, u64>,
    /// The pinned items that the policy has evicted, and the sum of their sizes.
    retained: HashSet<ItemId>,
    retained_bytes: u64,
}

impl PinningPolicy {
    pub fn new(settings: Settings, budget: Budget, seed: u64) -> Self {
        Self {
            policy: super::with_budget(settings, budget, seed),
            budget,
            pins: HashMap::default(),
            retained: HashSet::default(),
            retained_bytes: 0,
        }
    }

    /// Replaces the set of pins. Evicts items that were cached only because of a removed pin.
    pub fn pin(&mut self, pins: HashMap<ItemId, u64>, evicted: &mut Vec<ItemId>) {
        evicted.extend(self.retained.extract_if(|id| !pins.contains_key(id)));
        self.retained_bytes = self.retained.iter().map(|id| pins[id]).sum();
        self.pins = pins;
    }

    /// Whether the policy would keep an item cached without its pin.
    pub fn holds_without_pin(&self, id: ItemId) -> bool {
        self.policy.holds(id)
    }

    /// Runs a call that may evict, and evicts other items in place of pinned ones.
    fn with_pins_protected<T>(
        &mut self,
        evicted: &mut Vec<ItemId>,
        call: impl FnOnce(&mut dyn Policy, &mut Vec<ItemId>) -> T,
    ) -> T {
        if self.pins.is_empty() {
            return call(&mut *self.policy, evicted);
        }
        let mut victims = Vec::new();
        let outcome = call(&mut *self.policy, &mut victims);
        while let Some(victim) = victims.pop().or_else(|| self.evict_if_over_capacity()) {
            match self.pins.get(&victim) {
                Some(size) if self.retained.insert(victim) => self.retained_bytes += size,
                _ => evicted.push(victim),
            }
        }
        outcome
    }

    fn evict_if_over_capacity(&mut self) -> Option<ItemId> {
        let capacity = self.budget.item_capacity(self.budget.history_limit());
        let is_overfull = self.retained_bytes > 0 && self.used() > capacity;
        is_overfull.then(|| self.policy.evict_one())?
    }

    fn unpin(&mut self, id: ItemId) {
        if let Some(size) = self.pins.remove(&id)
            && self.retained.remove(&id)
        {
            self.retained_bytes -= size;
        }
    }
}

impl Policy for PinningPolicy {
    fn set_price(&mut self, route: RouteId, price: MissPrice) {
        self.policy.set_price(route, price);
    }

    fn hit(&mut self, id: ItemId) -> bool {
        self.policy.hit(id) || self.retained.contains(&id)
    }

    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        self.unpin(item.id);
        let admission =
            self.with_pins_protected(evicted, |policy, evicted| policy.miss(item, evicted));
        if admission == Admission::Admitted
            && self.retained_bytes > 0
            && !self.policy.holds(item.id)
        {
            evicted.retain(|&id| id != item.id);
            return Admission::Refused(Refusal::NotWorthIt);
        }
        admission
    }

    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>) {
        self.with_pins_protected(evicted, |policy, evicted| policy.resize(id, size, evicted));
    }

    fn restore(&mut self, item: Item, requests: u32, evicted: &mut Vec<ItemId>) {
        self.unpin(item.id);
        self.with_pins_protected(evicted, |policy, evicted| {
            policy.restore(item, requests, evicted)
        });
    }

    fn set_capacity(&mut self, capacity: u64, evicted: &mut Vec<ItemId>) {
        self.budget = self.budget.with_capacity(capacity);
        self.with_pins_protected(evicted, |policy, evicted| {
            policy.set_capacity(capacity, evicted)
        });
    }

    /// Ignores pins, because it is called when the cache has run out of space.
    fn evict_one(&mut self) -> Option<ItemId> {
        let retained = self.retained.iter().next().copied();
        let victim = retained.or_else(|| self.policy.evict_one())?;
        self.unpin(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ItemId) {
        self.unpin(id);
        self.policy.remove(id);
    }

    fn holds(&self, id: ItemId) -> bool {
        self.policy.holds(id) || self.retained.contains(&id)
    }

    fn used(&self) -> u64 {
        self.policy.used() + self.retained_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Kind;

    #[test]
    fn a_pinned_item_outlasts_a_flood_within_the_capacity_and_goes_with_its_pin() {
        for kind in Kind::ALL {
            let settings = Settings {
                kind,
                admit_rate: 1.0,
                ..Settings::default()
            };
            let mut policy = PinningPolicy::new(settings, Budget::new(1_000), 1);
            policy.set_price(RouteId(0), MissPrice::per_gb(1.0));
            let item = |id: u64| Item::new(ItemId(id.wrapping_mul(MIX)), 100, RouteId(0));
            let (pinned, mut evicted) = (item(1).id, Vec::new());
            policy.restore(item(1), 1, &mut evicted);
            policy.pin([(pinned, 100)].into_iter().collect(), &mut evicted);

            for request in 0..20_000 {
                let item = item(2 + request / 4);
                if !policy.hit(item.id) {
                    let is_admitted = policy.miss(item, &mut evicted) == Admission::Admitted;
                    assert_eq!(policy.holds(item.id), is_admitted);
                }
                assert!(policy.used() <= 1_000);
            }
            assert!(policy.holds(pinned) && !evicted.contains(&pinned));
            assert!(!policy.holds_without_pin(pinned), "{kind:?}");

            policy.pin(HashMap::default(), &mut evicted);
            assert!(!policy.holds(pinned) && evicted.contains(&pinned));
        }
    }

    const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
}
