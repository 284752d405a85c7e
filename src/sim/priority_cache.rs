//! Caches that evict the item with the lowest priority: `lfuda`, `greedy-dual` and `optimum`.
//!
//! Invariant: each cached item is in the queue once, with at most its current priority. A hit does
//! not update the queue; an item that reaches the front with an outdated priority is reinserted.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use crate::policy::{Item, ItemId};

pub struct PriorityCache {
    mode: PriorityMode,
    value: Box<dyn Fn(&Item) -> f64 + Send>,
    entries: HashMap<ItemId, PriorityEntry>,
    queue: BinaryHeap<Reverse<(EvictionOrder, ItemId)>>,
    free_bytes: u64,
    capacity: u64,
    last_evicted_priority: f64,
    requests: u64,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum PriorityMode {
    /// Priority = last evicted priority + requests while cached × value. Every item with a positive
    /// value is admitted.
    Aging,
    /// Priority = value. An item is admitted only by evicting items of lower value.
    Fixed,
}

struct PriorityEntry {
    size: u64,
    value: f64,
    requests: f64,
    rank: EvictionOrder,
}

/// The bits of a positive `f64` priority, which sort in the same order as the priority; then the
/// time of the last request.
type EvictionOrder = (u64, u64);

impl PriorityCache {
    pub fn new(key: PriorityMode, value: Box<dyn Fn(&Item) -> f64 + Send>, capacity: u64) -> Self {
        Self {
            mode: key,
            value,
            entries: HashMap::default(),
            queue: BinaryHeap::new(),
            free_bytes: capacity,
            capacity,
            last_evicted_priority: 0.0,
            requests: 0,
        }
    }

    pub fn hit(&mut self, id: ItemId) -> bool {
        let Some(entry) = self.entries.get_mut(&id) else {
            return false;
        };
        if self.mode == PriorityMode::Aging {
            self.requests += 1;
            entry.requests += 1.0;
            let key = self.last_evicted_priority + entry.requests * entry.value;
            entry.rank = (key.to_bits(), self.requests);
        }
        true
    }

    pub fn offer(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> bool {
        let value = (self.value)(&item);
        if value <= 0.0 || item.size > self.capacity {
            return false;
        }
        while self.free_bytes < item.size
            && let Some(&Reverse((rank, id))) = self.queue.peek()
        {
            if self.mode == PriorityMode::Fixed && rank.0 >= value.to_bits() {
                return false;
            }
            self.queue.pop();
            let entry = &self.entries[&id];
            if entry.rank != rank {
                self.queue.push(Reverse((entry.rank, id)));
                continue;
            }
            if self.mode == PriorityMode::Aging {
                self.last_evicted_priority = f64::from_bits(rank.0);
            }
            self.free_bytes += entry.size;
            self.entries.remove(&id);
            evicted.push(id);
        }
        self.requests += 1;
        self.free_bytes -= item.size;
        let rank = (
            (self.last_evicted_priority + value).to_bits(),
            self.requests,
        );
        self.queue.push(Reverse((rank, item.id)));
        self.entries.insert(
            item.id,
            PriorityEntry {
                size: item.size,
                value,
                requests: 1.0,
                rank,
            },
        );
        true
    }

    pub fn contains(&self, id: ItemId) -> bool {
        self.entries.contains_key(&id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::object::item;

    #[test]
    fn aging_evicts_an_expensive_item_that_is_no_longer_requested() {
        // Object 0 is free, 1 costs 3 and the others 1. The priorities of 2, 3, 4 are 1, 2, 3.
        let hits = replay(PriorityMode::Aging, &[0, 0, 1, 2, 3, 4, 5, 4, 1]);
        assert_eq!(hits, [7]);
    }

    #[test]
    fn fixed_priority_never_evicts_the_best_items() {
        assert_eq!(
            replay(PriorityMode::Fixed, &[2, 3, 1, 4, 5, 6, 7, 1, 3]),
            [7, 8]
        );
    }

    /// The positions of the hits, in a cache that fits two objects.
    fn replay(key: PriorityMode, numbers: &[u64]) -> Vec<usize> {
        let price = |item: &Item| [0.0, 3.0, 1.0][item.route.0 as usize];
        let mut cache = PriorityCache::new(key, Box::new(price), 2);
        let hit = |&at: &usize| {
            let item = item(numbers[at], 1, numbers[at].min(2) as usize);
            let hit = cache.hit(item.id);
            if !hit {
                cache.offer(item, &mut Vec::new());
            }
            hit
        };
        (0..numbers.len()).filter(hit).collect()
    }
}
