//! The cached items, in a vector that can be sampled.
//!
//! Invariant: `positions` gives the index of each entry, and `bytes` the sum of their sizes.

use foldhash::HashMap;

use super::trail::Trail;
use crate::policy::{Item, ItemId};

#[derive(Default)]
pub struct Held {
    entries: Vec<Entry>,
    positions: HashMap<ItemId, usize>,
    bytes: u64,
    census_at: usize,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub item: Item,
    pub trail: Trail,
}

impl Held {
    pub fn insert(&mut self, entry: Entry) {
        self.positions.insert(entry.item.id, self.entries.len());
        self.entries.push(entry);
        self.bytes += entry.item.size;
    }

    pub fn remove(&mut self, id: ItemId) -> Option<Entry> {
        let at = self.positions.remove(&id)?;
        let entry = self.entries.swap_remove(at);
        if let Some(moved) = self.entries.get(at) {
            self.positions.insert(moved.item.id, at);
        }
        self.bytes -= entry.item.size;
        Some(entry)
    }

    pub fn swap(&mut self, a: usize, b: usize) {
        self.entries.swap(a, b);
        for at in [a, b] {
            self.positions.insert(self.entries[at].item.id, at);
        }
    }

    pub fn set_trail(&mut self, at: usize, trail: Trail) {
        self.entries[at].trail = trail;
    }

    pub fn set_trails(&mut self, trail: Trail) {
        self.entries
            .iter_mut()
            .for_each(|entry| entry.trail = trail);
    }

    /// The stats of the next few entries, round-robin, each with the number of items it represents.
    pub fn census(&mut self) -> impl Iterator<Item = (Trail, usize)> {
        let parts = self.entries.len().div_ceil(CENSUS);
        self.census_at = if self.census_at + 1 < parts {
            self.census_at + 1
        } else {
            0
        };
        let part = self
            .entries
            .chunks(CENSUS)
            .nth(self.census_at)
            .unwrap_or_default();
        part.iter().map(move |entry| (entry.trail, parts))
    }

    pub fn position(&self, id: ItemId) -> Option<usize> {
        self.positions.get(&id).copied()
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The sum of the items' sizes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

/// The entries in one sample.
const CENSUS: usize = 16;
