//! `coa-learned`: holds the items with the highest popularity × price.

use std::time::Duration;

use foldhash::HashMap;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::budget::Budget;
use super::prices::Prices;
use super::{Admission, Item, ItemId, MissPrice, Policy, Refusal, RouteId};

pub struct Learned {
    held: Vec<(Item, Count)>,
    index: HashMap<ItemId, usize>,
    history: Vec<(ItemId, Count)>,
    used: u64,
    clock: u64,
    prices: Prices,
    budget: Budget,
    rng: Xoshiro256PlusPlus,
}

/// A request count that decays.
#[derive(Clone, Copy, Default)]
struct Count {
    value: f64,
    at: u64,
}

impl Count {
    fn plus(self, requests: f64, now: u64) -> Self {
        let value = self.value * (-((now - self.at) as f64) / HALF_LIFE).exp2() + requests;
        Self { value, at: now }
    }
}

impl Learned {
    pub fn new(budget: Budget, seed: u64) -> Self {
        Self {
            held: Vec::new(),
            index: HashMap::default(),
            history: vec![Default::default(); REMEMBERED],
            used: 0,
            clock: 0,
            prices: Prices::default(),
            budget,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    fn offer(&mut self, item: Item, count: Count, evicted: &mut Vec<ItemId>) -> Admission {
        let Some(rest) = self.budget.room(0).checked_sub(item.size) else {
            return Admission::Refused(Refusal::TooLarge);
        };
        if self.prices.cost(&item) < 0.0 {
            return Admission::Refused(Refusal::Free);
        }
        while self.used > rest {
            let mut least = self.held[self.rng.random_range(0..self.held.len())];
            for _ in 1..SAMPLES {
                let other = self.held[self.rng.random_range(0..self.held.len())];
                if self.worth(other) < self.worth(least) {
                    least = other;
                }
            }
            if self.worth(least) > self.worth((item, count)) {
                return Admission::Refused(Refusal::NotWorthIt);
            }
            self.remove(least.0.id);
            evicted.push(least.0.id);
        }
        self.index.insert(item.id, self.held.len());
        self.held.push((item, count));
        self.used += item.size;
        Admission::Admitted
    }

    fn worth(&self, (item, count): (Item, Count)) -> (f64, f64) {
        let rate = count.plus(0.0, self.clock).value;
        (rate * self.prices.per_stored_byte(&item), rate)
    }

    fn take(&mut self, id: ItemId) -> Option<(Item, Count)> {
        let at = self.index.remove(&id)?;
        let (item, count) = self.held.swap_remove(at);
        if let Some((moved, _)) = self.held.get(at) {
            self.index.insert(moved.id, at);
        }
        self.used -= item.size;
        self.history[id.0 as usize % REMEMBERED] = (id, count);
        Some((item, count))
    }
}

impl Policy for Learned {
    fn set_price(&mut self, route: RouteId, price: MissPrice) {
        self.prices.set(route, price);
    }

    fn hit(&mut self, id: ItemId, _now: Duration) -> bool {
        let Some(&at) = self.index.get(&id) else {
            return false;
        };
        self.clock += 1;
        self.held[at].1 = self.held[at].1.plus(1.0, self.clock);
        true
    }

    fn miss(&mut self, item: Item, _now: Duration, evicted: &mut Vec<ItemId>) -> Admission {
        self.clock += 1;
        let was_held = self.take(item.id).is_some();
        let slot = &mut self.history[item.id.0 as usize % REMEMBERED];
        let before = if slot.0 == item.id {
            slot.1
        } else {
            Count::default()
        };
        let count = before.plus(1.0, self.clock);
        *slot = (item.id, count);
        let admission = self.offer(item, count, evicted);
        evicted.extend((was_held && admission != Admission::Admitted).then_some(item.id));
        admission
    }

    fn resize(&mut self, id: ItemId, size: u64, _now: Duration, evicted: &mut Vec<ItemId>) {
        if let Some((item, count)) = self.take(id)
            && self.offer(item.resized(size), count, evicted) != Admission::Admitted
        {
            evicted.push(id);
        }
    }

    fn remove(&mut self, id: ItemId) {
        self.take(id);
    }

    fn holds(&self, id: ItemId) -> bool {
        self.index.contains_key(&id)
    }

    fn used(&self) -> u64 {
        self.used
    }
}

const SAMPLES: usize = 32;
const HALF_LIFE: f64 = 200_000.0;
const REMEMBERED: usize = 1 << 15;
