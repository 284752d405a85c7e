//! Remembers, for a while, what became of each URL's last miss, so that `explain` can say.

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::status::CacheStatus;
use crate::rules::Target;

/// Each URL has one slot, by its hash, and a later one takes it over.
pub struct RecentMisses(Box<[Slot]>);

type Slot = Mutex<Option<(u64, CacheStatus)>>;

impl RecentMisses {
    pub fn note(&self, target: &Target, status: CacheStatus) {
        let hash = xxh3_64(target.as_str().as_bytes());
        *self.0[hash as usize % SLOTS].lock() = Some((hash, status));
    }

    pub fn last(&self, target: &Target) -> Option<CacheStatus> {
        let hash = xxh3_64(target.as_str().as_bytes());
        let (theirs, status) = (*self.0[hash as usize % SLOTS].lock())?;
        (theirs == hash).then_some(status)
    }
}

impl Default for RecentMisses {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

const SLOTS: usize = 4096;
