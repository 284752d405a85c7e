//! `coa-learned`: caches the items with the highest score, which is the price of a miss per stored
//! byte times the hits expected per unit of time cached.
//!
//! Invariant: an item is evicted only for one with a higher score, or to stay within the budget.

mod forecast;
mod held;
mod history;
mod shift;
#[cfg(test)]
mod tests;
mod trail;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::{Admission, Budget, Item, ItemId, MissPrice, Policy, Prices, Refusal, RouteId};
use forecast::Forecast;
use held::{Entry, Held};
use history::History;
use shift::Shift;
use trail::Trail;

pub struct Learned {
    held: Held,
    history: History,
    forecast: Forecast,
    shift: Shift,
    prices: Prices,
    budget: Budget,
    /// The index of the lowest-scoring item found when a miss was last refused.
    weakest: Option<usize>,
    rng: Xoshiro256PlusPlus,
}

/// Ordered by money, then by hits, which decides among free items.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Worth {
    money: f64,
    hits: f32,
}

impl Policy for Learned {
    fn set_price(&mut self, route: RouteId, price: MissPrice) {
        self.prices.set(route, price);
    }

    fn hit(&mut self, id: ItemId) -> bool {
        let Some(at) = self.held.position(id) else {
            return false;
        };
        let trail = self.observe(Some(self.held.entries()[at].trail));
        self.held.set_trail(at, trail);
        true
    }

    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        self.shift.missed();
        let replaced = self.held.remove(item.id).map(|entry| entry.trail);
        let before = replaced.or_else(|| self.history.take(item.id));
        let trail = self.observe(before);
        let admission = self.offer(Entry { item, trail }, evicted);
        if replaced.is_some() && admission != Admission::Admitted {
            evicted.push(item.id);
        }
        admission
    }

    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>) {
        if let Some(Entry { item, trail }) = self.held.remove(id) {
            let item = item.resized(size);
            if self.offer(Entry { item, trail }, evicted) != Admission::Admitted {
                evicted.push(id);
            }
        }
    }

    fn restore(&mut self, item: Item, requests: u32, evicted: &mut Vec<ItemId>) {
        self.held.remove(item.id);
        self.history.take(item.id);
        let trail = self.forecast.restored(requests);
        if self.offer(Entry { item, trail }, evicted) != Admission::Admitted {
            evicted.push(item.id);
        }
    }

    fn evict_one(&mut self) -> Option<ItemId> {
        if self.held.entries().is_empty() {
            return None;
        }
        let (at, _) = self.find_weakest(self.held.len());
        Some(self.evict(at))
    }

    fn remove(&mut self, id: ItemId) {
        if let Some(entry) = self.held.remove(id) {
            self.remember(entry);
        }
    }

    fn holds(&self, id: ItemId) -> bool {
        self.held.position(id).is_some()
    }

    fn used(&self) -> u64 {
        self.held.bytes()
    }
}

impl Learned {
    pub fn new(budget: Budget, seed: u64) -> Self {
        Self {
            held: Held::default(),
            history: History::new(budget.history_limit().saturating_sub(Forecast::BYTES)),
            forecast: Forecast::new(),
            shift: Shift::default(),
            prices: Prices::default(),
            budget,
            weakest: None,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// Learns from a request for an item, and returns its new stats. `before` is `None` if it is
    /// new.
    fn observe(&mut self, mut before: Option<Trail>) -> Trail {
        let (now, held) = (self.forecast.now(), self.held.len());
        if before.is_some_and(|trail| self.shift.repeated(trail, &self.forecast, held)) {
            self.start_afresh();
            before = None;
        }
        if now.is_multiple_of(CENSUS_EVERY) {
            let mut count = |(trail, items): (Trail, usize)| {
                self.forecast
                    .waited(trail, items as f64 * f64::from(CENSUS_EVERY));
            };
            self.held.census().for_each(&mut count);
            self.history.census().for_each(&mut count);
        }
        self.forecast.requested(before, held)
    }

    /// Forgets all popularity. Cached items stay until items with higher scores replace them.
    fn start_afresh(&mut self) {
        self.forecast = Forecast::new();
        self.history.clear();
        self.held.set_trails(Trail::first(self.forecast.now()));
    }

    fn offer(&mut self, entry: Entry, evicted: &mut Vec<ItemId>) -> Admission {
        let mut admission = self.make_room(&entry, evicted);
        match admission {
            Admission::Admitted => self.held.insert(entry),
            Admission::Refused(_) => self.remember(entry),
        }
        // The history may have grown.
        while self.held.bytes() > self.room() {
            match self.evict_one() {
                Some(id) if id == entry.item.id => {
                    admission = Admission::Refused(Refusal::NotWorthIt)
                }
                other => evicted.extend(other),
            }
        }
        admission
    }

    /// Evicts enough to fit the candidate, or evicts nothing.
    fn make_room(&mut self, newcomer: &Entry, evicted: &mut Vec<ItemId>) -> Admission {
        let Some(rest) = self.room().checked_sub(newcomer.item.size) else {
            return Admission::Refused(Refusal::TooLarge);
        };
        let worth = self.worth(newcomer, NEWCOMER);
        if worth.money < 0.0 {
            return Admission::Refused(Refusal::Free);
        }
        // Victims are moved to the end, so that the search for the next victim skips them.
        let (mut kept, mut kept_bytes) = (self.held.len(), self.held.bytes());
        while kept_bytes > rest {
            let (at, least) = self.find_weakest(kept);
            if least >= worth {
                let last = self.held.len() - 1;
                self.weakest = Some(if kept > last { at } else { last });
                let free = worth.money == 0.0 && least.money > 0.0;
                return Admission::Refused(if free {
                    Refusal::Free
                } else {
                    Refusal::NotWorthIt
                });
            }
            kept -= 1;
            kept_bytes -= self.held.entries()[at].item.size;
            self.held.swap(at, kept);
        }
        for at in (kept..self.held.len()).rev() {
            evicted.push(self.evict(at));
        }
        Admission::Admitted
    }

    /// The lowest score in a sample of the first `among` entries. Most misses are refused, so the
    /// item found by the last refusal is reused, and compared with only a few more.
    fn find_weakest(&mut self, among: usize) -> (usize, Worth) {
        let known = self.weakest.take().filter(|&at| at < among);
        let draws = if known.is_some() { 1 } else { DRAWS };
        let (entries, runs) = (&self.held.entries()[..among], among.div_ceil(RUN));
        let first = known.unwrap_or(among - 1);
        let mut weakest = (first, self.worth(&entries[first], 1.0));
        for draw in 0..draws.min(runs) {
            let run = if runs <= draws {
                draw
            } else {
                self.rng.random_range(0..runs)
            };
            for (at, entry) in entries.iter().enumerate().skip(run * RUN).take(RUN) {
                let worth = self.worth(entry, 1.0);
                if worth < weakest.1 {
                    weakest = (at, worth);
                }
            }
        }
        weakest
    }

    fn worth(&self, entry: &Entry, discount: f32) -> Worth {
        let hits = self.forecast.hit_density(entry.trail) * discount;
        let price = self.prices.per_stored_byte(&entry.item);
        let money = (f64::from(hits) + self.forecast.doubt()) * price;
        Worth { money, hits }
    }

    fn evict(&mut self, at: usize) -> ItemId {
        let id = self.held.entries()[at].item.id;
        self.remove(id);
        id
    }

    fn remember(&mut self, Entry { item, trail }: Entry) {
        self.history
            .insert(item.id, trail, |trail| self.forecast.hit_density(trail));
    }

    fn room(&self) -> u64 {
        self.budget.room(self.history.bytes() + Forecast::BYTES)
    }
}

/// A candidate's hits are discounted, so that near ties do not churn the cache.
const NEWCOMER: f32 = 0.9;
/// A search draws this many runs of adjacent entries: a run costs one memory access.
const DRAWS: usize = 6;
const RUN: usize = 4;
/// The requests between two samples of waiting time.
const CENSUS_EVERY: u32 = 4;
