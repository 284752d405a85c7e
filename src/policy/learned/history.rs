//! A set-associative table of access stats for items that are not cached.
//!
//! Invariant: the table takes no more than its limit. It grows as it fills; at the limit, a new
//! entry replaces the entry with the lowest priority in its set.

use super::trail::Trail;
use crate::policy::ItemId;

pub struct History {
    sets: Vec<Set>,
    most_sets: usize,
    filled: usize,
    census_at: usize,
}

#[derive(Clone, Copy, Default)]
struct Set {
    /// The high half of each item's id, or `VACANT`. Items with the same tag share their stats.
    tags: [u32; WAYS],
    trails: [Trail; WAYS],
}

impl History {
    pub fn new(limit: u64) -> Self {
        Self {
            sets: vec![Set::default()],
            most_sets: (limit / size_of::<Set>() as u64).clamp(1, 1 << 24) as usize,
            filled: 0,
            census_at: 0,
        }
    }

    pub fn take(&mut self, id: ItemId) -> Option<Trail> {
        let set = self.set(tag(id));
        let way = set.tags.iter().position(|&other| other == tag(id))?;
        set.tags[way] = VACANT;
        let trail = set.trails[way];
        self.filled -= 1;
        Some(trail)
    }

    pub fn insert(&mut self, id: ItemId, trail: Trail, promise: impl Fn(Trail) -> f32) {
        if self.filled * 3 > self.sets.len() * WAYS * 2 && self.sets.len() < self.most_sets {
            self.grow(&promise);
        }
        self.place(tag(id), trail, &promise);
    }

    pub fn clear(&mut self) {
        (self.sets, self.filled) = (vec![Set::default()], 0);
    }

    /// The stats in the next set, round-robin, each with the number of items it represents.
    pub fn census(&mut self) -> impl Iterator<Item = (Trail, usize)> {
        let parts = self.sets.len();
        self.census_at = if self.census_at + 1 < parts {
            self.census_at + 1
        } else {
            0
        };
        self.sets[self.census_at]
            .filled()
            .map(move |(_, trail)| (trail, parts))
    }

    pub fn bytes(&self) -> u64 {
        size_of_val(self.sets.as_slice()) as u64
    }

    fn grow(&mut self, promise: &impl Fn(Trail) -> f32) {
        let sets = (self.sets.len() * 3).div_ceil(2).min(self.most_sets);
        let old = std::mem::replace(&mut self.sets, vec![Set::default(); sets]);
        self.filled = 0;
        for (tag, trail) in old.iter().flat_map(Set::filled) {
            self.place(tag, trail, promise);
        }
    }

    fn place(&mut self, tag: u32, trail: Trail, promise: &impl Fn(Trail) -> f32) {
        let set = self.set(tag);
        let vacant = set.tags.iter().position(|&other| other == VACANT);
        let way = vacant.unwrap_or_else(|| {
            // The bits of positive floats sort as the floats do.
            (0..WAYS)
                .min_by_key(|&way| promise(set.trails[way]).to_bits())
                .unwrap_or(0)
        });
        (set.tags[way], set.trails[way]) = (tag, trail);
        self.filled += usize::from(vacant.is_some());
    }

    fn set(&mut self, tag: u32) -> &mut Set {
        let at = (u64::from(tag) * self.sets.len() as u64) >> 32;
        &mut self.sets[at as usize]
    }
}

impl Set {
    fn filled(&self) -> impl Iterator<Item = (u32, Trail)> {
        self.tags
            .into_iter()
            .zip(self.trails)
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
    fn it_remembers_nearly_all_as_it_grows_and_the_most_promising_at_its_limit() {
        let mut history = History::new(100_000);
        let promise = |trail: Trail| trail.age(u32::MAX) as f32;
        for number in 0..100_000 {
            history.insert(item(number, 1, 0).id, Trail::first(number as u32), promise);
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
