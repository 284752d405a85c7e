//! Remembers, for a while, what became of each URL's last miss, so that `explain` can say.

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::cache_status::CacheStatus;
use crate::http_cache::RequestUrl;

/// Each URL has one slot, by its hash, and a later one takes it over.
pub struct RecentMisses(Box<[MissSlot]>);

type MissSlot = Mutex<Option<(u64, CacheStatus)>>;

impl RecentMisses {
    pub fn record(&self, target: &RequestUrl, status: CacheStatus) {
        let hash = xxh3_64(target.as_str().as_bytes());
        *self.0[hash as usize % SLOTS].lock() = Some((hash, status));
    }

    pub fn last(&self, target: &RequestUrl) -> Option<CacheStatus> {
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
