//! Caches that evict the item with the lowest priority: `lfuda`, `greedy-dual` and `optimum`.
//!
//! Invariant: each cached item is in the queue once, with at most its current priority. A hit does
//! not update the queue; an item that reaches the front with an outdated priority is reinserted.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use crate::policy::{Item, ItemId};

pub struct Keyed {
    key: Key,
    value: Box<dyn Fn(&Item) -> f64 + Send>,
    held: HashMap<ItemId, Entry>,
    queue: BinaryHeap<Reverse<(Rank, ItemId)>>,
    room: u64,
    capacity: u64,
    last_evicted_key: f64,
    requests: u64,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Key {
    /// Priority = last evicted priority + requests while cached × value. Every item with a positive
    /// value is admitted.
    Aging,
    /// Priority = value. An item is admitted only by evicting items of lower value.
    Fixed,
}

struct Entry {
    size: u64,
    value: f64,
    requests: f64,
    rank: Rank,
}

/// The bits of a positive `f64` priority, which sort in the same order as the priority; then the
/// time of the last request.
type Rank = (u64, u64);

impl Keyed {
    pub fn new(key: Key, value: Box<dyn Fn(&Item) -> f64 + Send>, capacity: u64) -> Self {
        Self {
            key,
            value,
            held: HashMap::default(),
            queue: BinaryHeap::new(),
            room: capacity,
            capacity,
            last_evicted_key: 0.0,
            requests: 0,
        }
    }

    pub fn hit(&mut self, id: ItemId) -> bool {
        let Some(entry) = self.held.get_mut(&id) else {
            return false;
        };
        if self.key == Key::Aging {
            self.requests += 1;
            entry.requests += 1.0;
            let key = self.last_evicted_key + entry.requests * entry.value;
            entry.rank = (key.to_bits(), self.requests);
        }
        true
    }

    pub fn offer(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> bool {
        let value = (self.value)(&item);
        if value <= 0.0 || item.size > self.capacity {
            return false;
        }
        while self.room < item.size
            && let Some(&Reverse((rank, id))) = self.queue.peek()
        {
            if self.key == Key::Fixed && rank.0 >= value.to_bits() {
                return false;
            }
            self.queue.pop();
            let entry = &self.held[&id];
            if entry.rank != rank {
                self.queue.push(Reverse((entry.rank, id)));
                continue;
            }
            if self.key == Key::Aging {
                self.last_evicted_key = f64::from_bits(rank.0);
            }
            self.room += entry.size;
            self.held.remove(&id);
            evicted.push(id);
        }
        self.requests += 1;
        self.room -= item.size;
        let rank = ((self.last_evicted_key + value).to_bits(), self.requests);
        self.queue.push(Reverse((rank, item.id)));
        self.held.insert(
            item.id,
            Entry {
                size: item.size,
                value,
                requests: 1.0,
                rank,
            },
        );
        true
    }

    pub fn holds(&self, id: ItemId) -> bool {
        self.held.contains_key(&id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::object::item;

    #[test]
    fn aging_lets_cheap_items_outlast_a_dear_one_that_is_not_asked_for() {
        // Object 0 is free, 1 costs 3 and the others 1. The priorities of 2, 3, 4 are 1, 2, 3.
        let hits = replay(Key::Aging, &[0, 0, 1, 2, 3, 4, 5, 4, 1]);
        assert_eq!(hits, [7]);
    }

    #[test]
    fn a_fixed_key_keeps_the_best_for_good() {
        assert_eq!(replay(Key::Fixed, &[2, 3, 1, 4, 5, 6, 7, 1, 3]), [7, 8]);
    }

    /// The positions of the hits, in a cache that fits two objects.
    fn replay(key: Key, numbers: &[u64]) -> Vec<usize> {
        let price = |item: &Item| [0.0, 3.0, 1.0][item.route.0 as usize];
        let mut cache = Keyed::new(key, Box::new(price), 2);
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
