//! The cached items, in a vector that can be sampled.
//!
//! Invariant: `positions` gives the index of each entry, and `bytes` the sum of their sizes.

use foldhash::HashMap;

use super::access_stats::AccessStats;
use crate::policy::{Item, ItemId};

#[derive(Default)]
pub struct ResidentSet {
    entries: Vec<ResidentEntry>,
    positions: HashMap<ItemId, usize>,
    bytes: u64,
    sample_cursor: usize,
}

#[derive(Clone, Copy)]
pub struct ResidentEntry {
    pub item: Item,
    pub stats: AccessStats,
}

impl ResidentSet {
    pub fn insert(&mut self, entry: ResidentEntry) {
        self.positions.insert(entry.item.id, self.entries.len());
        self.entries.push(entry);
        self.bytes += entry.item.size;
    }

    pub fn remove(&mut self, id: ItemId) -> Option<ResidentEntry> {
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

    pub fn set_stats(&mut self, at: usize, stats: AccessStats) {
        self.entries[at].stats = stats;
    }

    pub fn set_all_stats(&mut self, stats: AccessStats) {
        self.entries
            .iter_mut()
            .for_each(|entry| entry.stats = stats);
    }

    /// The stats of the next few entries, round-robin, each with the number of items it represents.
    pub fn next_sample(&mut self) -> impl Iterator<Item = (AccessStats, usize)> {
        let parts = self.entries.len().div_ceil(SAMPLE_SIZE);
        self.sample_cursor = if self.sample_cursor + 1 < parts {
            self.sample_cursor + 1
        } else {
            0
        };
        let part = self
            .entries
            .chunks(SAMPLE_SIZE)
            .nth(self.sample_cursor)
            .unwrap_or_default();
        part.iter().map(move |entry| (entry.stats, parts))
    }

    pub fn position(&self, id: ItemId) -> Option<usize> {
        self.positions.get(&id).copied()
    }

    pub fn entries(&self) -> &[ResidentEntry] {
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
const SAMPLE_SIZE: usize = 16;
