//! `coa-learned`: caches the items with the highest score, which is the price of a miss per stored
//! byte times the hits expected per unit of time cached.
//!
//! Invariant: an item is evicted only for one with a higher score, or to stay within the budget.

mod access_stats;
mod forecast;
mod history;
mod resident_set;
mod shift;
#[cfg(test)]
mod tests;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::{Admission, Budget, Item, ItemId, MissPrice, Policy, Refusal, RouteId, RoutePrices};
use access_stats::AccessStats;
use forecast::ReuseModel;
use history::AccessHistory;
use resident_set::{ResidentEntry, ResidentSet};
use shift::ShiftDetector;

pub struct LearnedPolicy {
    resident: ResidentSet,
    history: AccessHistory,
    model: ReuseModel,
    shift: ShiftDetector,
    prices: RoutePrices,
    budget: Budget,
    /// The index of the lowest-scoring item found when a miss was last refused.
    victim_hint: Option<usize>,
    rng: Xoshiro256PlusPlus,
}

/// Ordered by money, then by hits, which decides among free items.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Score {
    money: f64,
    hits: f32,
}

impl Policy for LearnedPolicy {
    fn set_price(&mut self, route: RouteId, price: MissPrice) {
        self.prices.set(route, price);
    }

    fn hit(&mut self, id: ItemId) -> bool {
        let Some(at) = self.resident.position(id) else {
            return false;
        };
        let stats = self.observe(Some(self.resident.entries()[at].stats));
        self.resident.set_stats(at, stats);
        true
    }

    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission {
        self.shift.record_miss();
        let replaced = self.resident.remove(item.id).map(|entry| entry.stats);
        let before = replaced.or_else(|| self.history.take(item.id));
        let stats = self.observe(before);
        let admission = self.try_admit(ResidentEntry { item, stats }, evicted);
        if replaced.is_some() && admission != Admission::Admitted {
            evicted.push(item.id);
        }
        admission
    }

    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>) {
        if let Some(ResidentEntry { item, stats }) = self.resident.remove(id) {
            let item = item.resized(size);
            if self.try_admit(ResidentEntry { item, stats }, evicted) != Admission::Admitted {
                evicted.push(id);
            }
        }
    }

    fn restore(&mut self, item: Item, requests: u32, evicted: &mut Vec<ItemId>) {
        self.resident.remove(item.id);
        self.history.take(item.id);
        let stats = self.model.restored_stats(requests);
        if self.try_admit(ResidentEntry { item, stats }, evicted) != Admission::Admitted {
            evicted.push(item.id);
        }
    }

    fn set_capacity(&mut self, capacity: u64, evicted: &mut Vec<ItemId>) {
        self.budget = self.budget.with_capacity(capacity);
        while self.resident.bytes() > self.item_capacity() {
            evicted.extend(self.evict_one());
        }
    }

    fn evict_one(&mut self) -> Option<ItemId> {
        if self.resident.entries().is_empty() {
            return None;
        }
        let (at, _) = self.find_victim(self.resident.len());
        Some(self.evict(at))
    }

    fn remove(&mut self, id: ItemId) {
        if let Some(entry) = self.resident.remove(id) {
            self.add_to_history(entry);
        }
    }

    fn holds(&self, id: ItemId) -> bool {
        self.resident.position(id).is_some()
    }

    fn used(&self) -> u64 {
        self.resident.bytes()
    }
}

impl LearnedPolicy {
    pub fn new(budget: Budget, seed: u64) -> Self {
        Self {
            resident: ResidentSet::default(),
            history: AccessHistory::new(budget.history_limit().saturating_sub(ReuseModel::BYTES)),
            model: ReuseModel::new(),
            shift: ShiftDetector::default(),
            prices: RoutePrices::default(),
            budget,
            victim_hint: None,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// Learns from a request for an item, and returns its new stats. `before` is `None` if it is
    /// new.
    fn observe(&mut self, mut before: Option<AccessStats>) -> AccessStats {
        let (now, resident) = (self.model.now(), self.resident.len());
        if before.is_some_and(|stats| self.shift.record_repeat(stats, &self.model, resident)) {
            self.reset_popularity();
            before = None;
        }
        if now.is_multiple_of(SAMPLE_INTERVAL) {
            let mut count = |(stats, items): (AccessStats, usize)| {
                self.model
                    .record_wait(stats, items as f64 * f64::from(SAMPLE_INTERVAL));
            };
            self.resident.next_sample().for_each(&mut count);
            self.history.next_sample().for_each(&mut count);
        }
        self.model.record_request(before, resident)
    }

    /// Forgets all popularity. Cached items stay until items with higher scores replace them.
    fn reset_popularity(&mut self) {
        self.model = ReuseModel::new();
        self.history.clear();
        self.resident
            .set_all_stats(AccessStats::first(self.model.now()));
    }

    fn try_admit(&mut self, entry: ResidentEntry, evicted: &mut Vec<ItemId>) -> Admission {
        let mut admission = self.make_room(&entry, evicted);
        match admission {
            Admission::Admitted => self.resident.insert(entry),
            Admission::Refused(_) => self.add_to_history(entry),
        }
        // The history may have grown.
        while self.resident.bytes() > self.item_capacity() {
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
    fn make_room(&mut self, candidate: &ResidentEntry, evicted: &mut Vec<ItemId>) -> Admission {
        let Some(rest) = self.item_capacity().checked_sub(candidate.item.size) else {
            return Admission::Refused(Refusal::TooLarge);
        };
        let score = self.score(candidate, CANDIDATE_DISCOUNT);
        if score.money < 0.0 {
            return Admission::Refused(Refusal::Free);
        }
        // Victims are moved to the end, so that the search for the next victim skips them.
        let (mut kept, mut kept_bytes) = (self.resident.len(), self.resident.bytes());
        while kept_bytes > rest {
            let (at, least) = self.find_victim(kept);
            if least >= score {
                let last = self.resident.len() - 1;
                self.victim_hint = Some(if kept > last { at } else { last });
                let free = score.money == 0.0 && least.money > 0.0;
                return Admission::Refused(if free {
                    Refusal::Free
                } else {
                    Refusal::NotWorthIt
                });
            }
            kept -= 1;
            kept_bytes -= self.resident.entries()[at].item.size;
            self.resident.swap(at, kept);
        }
        for at in (kept..self.resident.len()).rev() {
            evicted.push(self.evict(at));
        }
        Admission::Admitted
    }

    /// The lowest score in a sample of the first `among` entries. Most misses are refused, so the
    /// item found by the last refusal is reused, and compared with only a few more.
    fn find_victim(&mut self, among: usize) -> (usize, Score) {
        let known = self.victim_hint.take().filter(|&at| at < among);
        let draws = if known.is_some() { 1 } else { DRAWS };
        let (entries, runs) = (&self.resident.entries()[..among], among.div_ceil(RUN_LEN));
        let first = known.unwrap_or(among - 1);
        let mut victim = (first, self.score(&entries[first], 1.0));
        for draw in 0..draws.min(runs) {
            let run = if runs <= draws {
                draw
            } else {
                self.rng.random_range(0..runs)
            };
            for (at, entry) in entries.iter().enumerate().skip(run * RUN_LEN).take(RUN_LEN) {
                let score = self.score(entry, 1.0);
                if score < victim.1 {
                    victim = (at, score);
                }
            }
        }
        victim
    }

    fn score(&self, entry: &ResidentEntry, discount: f32) -> Score {
        let hits = self.model.hit_density(entry.stats) * discount;
        let price = self.prices.per_stored_byte(&entry.item);
        let money = (f64::from(hits) + self.model.density_offset()) * price;
        Score { money, hits }
    }

    fn evict(&mut self, at: usize) -> ItemId {
        let id = self.resident.entries()[at].item.id;
        self.remove(id);
        id
    }

    fn add_to_history(&mut self, ResidentEntry { item, stats }: ResidentEntry) {
        self.history
            .insert(item.id, stats, |stats| self.model.hit_density(stats));
    }

    fn item_capacity(&self) -> u64 {
        self.budget
            .item_capacity(self.history.bytes() + ReuseModel::BYTES)
    }
}

/// A candidate's hits are discounted, so that near ties do not churn the cache.
const CANDIDATE_DISCOUNT: f32 = 0.9;
/// A search draws this many runs of adjacent entries: a run costs one memory access.
const DRAWS: usize = 6;
const RUN_LEN: usize = 4;
/// The requests between two samples of waiting time.
const SAMPLE_INTERVAL: u32 = 4;
