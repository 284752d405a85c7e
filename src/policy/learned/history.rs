//! A set-associative table of access stats for items that are not cached.
//!
//! Invariant: the table takes no more than its limit. It grows as it fills; at the limit, a new
//! entry replaces the entry with the lowest priority in its set.

use super::access_stats::AccessStats;
use crate::policy::ItemId;

pub struct AccessHistory {
    sets: Vec<HistorySet>,
    max_sets: usize,
    filled: usize,
    sample_cursor: usize,
}

#[derive(Clone, Copy, Default)]
struct HistorySet {
    /// The high half of each item's id, or `VACANT`. Items with the same tag share their stats.
    tags: [u32; WAYS],
    stats: [AccessStats; WAYS],
}

impl AccessHistory {
    pub fn new(limit: u64) -> Self {
        Self {
            sets: vec![HistorySet::default()],
            max_sets: (limit / size_of::<HistorySet>() as u64).clamp(1, 1 << 24) as usize,
            filled: 0,
            sample_cursor: 0,
        }
    }

    pub fn take(&mut self, id: ItemId) -> Option<AccessStats> {
        let set = self.set(tag(id));
        let way = set.tags.iter().position(|&other| other == tag(id))?;
        set.tags[way] = VACANT;
        let stats = set.stats[way];
        self.filled -= 1;
        Some(stats)
    }

    pub fn insert(
        &mut self,
        id: ItemId,
        stats: AccessStats,
        priority: impl Fn(AccessStats) -> f32,
    ) {
        if self.filled * 3 > self.sets.len() * WAYS * 2 && self.sets.len() < self.max_sets {
            self.grow(&priority);
        }
        self.place(tag(id), stats, &priority);
    }

    pub fn clear(&mut self) {
        (self.sets, self.filled) = (vec![HistorySet::default()], 0);
    }

    /// The stats in the next set, round-robin, each with the number of items it represents.
    pub fn next_sample(&mut self) -> impl Iterator<Item = (AccessStats, usize)> {
        let parts = self.sets.len();
        self.sample_cursor = if self.sample_cursor + 1 < parts {
            self.sample_cursor + 1
        } else {
            0
        };
        self.sets[self.sample_cursor]
            .filled()
            .map(move |(_, stats)| (stats, parts))
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(self.sets.as_slice()) as u64
    }

    fn grow(&mut self, priority: &impl Fn(AccessStats) -> f32) {
        let sets = (self.sets.len() * 3).div_ceil(2).min(self.max_sets);
        let old = std::mem::replace(&mut self.sets, vec![HistorySet::default(); sets]);
        self.filled = 0;
        for (tag, stats) in old.iter().flat_map(HistorySet::filled) {
            self.place(tag, stats, priority);
        }
    }

    fn place(&mut self, tag: u32, stats: AccessStats, priority: &impl Fn(AccessStats) -> f32) {
        let set = self.set(tag);
        let vacant = set.tags.iter().position(|&other| other == VACANT);
        let way = vacant.unwrap_or_else(|| {
            // The bits of positive floats sort as the floats do.
            (0..WAYS)
                .min_by_key(|&way| priority(set.stats[way]).to_bits())
                .unwrap_or(0)
        });
        (set.tags[way], set.stats[way]) = (tag, stats);
        self.filled += usize::from(vacant.is_some());
    }

    fn set(&mut self, tag: u32) -> &mut HistorySet {
        let at = (u64::from(tag) * self.sets.len() as u64) >> 32;
        &mut self.sets[at as usize]
    }
}

impl HistorySet {
    fn filled(&self) -> impl Iterator<Item = (u32, AccessStats)> {
        self.tags
            .into_iter()
            .zip(self.stats)
            .filter(|&(tag, _)| tag != VACANT)
    }
}

fn tag(id: ItemId) -> u32 {
    ((id.0 >> 32) as u32).max(VACANT + 1)
}

const WAYS: usize = 16;
const VACANT: u32 = 0;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::item;

    #[test]
    fn history_keeps_nearly_all_while_growing_and_the_highest_priority_at_its_limit() {
        let mut history = AccessHistory::new(100_000);
        let priority = |stats: AccessStats| stats.age(u32::MAX) as f32;
        for number in 0..100_000 {
            history.insert(
                item(number, 1, 0).id,
                AccessStats::first(number as u32),
                priority,
            );
            assert!(history.bytes() <= 100_000);
        }
        let mut known = |numbers: std::ops::Range<u64>| {
            numbers
                .filter_map(|number| history.take(item(number, 1, 0).id))
                .count()
        };
        assert!(known(0..4_000) > 3_800);
        assert_eq!(known(0..4_000), 0);
        assert_eq!(known(50_000..60_000), 0);
    }
}
