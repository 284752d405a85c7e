//! Remembers, for a while, how each URL's last miss, tunnel or error ended, for `explain`.

use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::cache_status::CacheStatus;
use crate::http_cache::RequestUrl;

/// Each URL has one slot, by its hash, and a later one takes it over.
pub struct RecentMisses(Box<[MissSlot]>);

type MissSlot = Mutex<Option<(u64, RecentMiss)>>;

#[derive(Clone, Copy)]
pub struct RecentMiss {
    pub at: Instant,
    pub kind: RequestKind,
    pub status: StatusCode,
    pub cache: CacheStatus,
    pub is_broken: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RequestKind {
    Connect,
    Head,
    Other,
}

impl RecentMisses {
    pub fn record(&self, target: &RequestUrl, miss: RecentMiss) {
        let hash = xxh3_64(target.as_str().as_bytes());
        *self.0[hash as usize % SLOTS].lock() = Some((hash, miss));
    }

    pub fn last(&self, target: &RequestUrl) -> Option<RecentMiss> {
        let hash = xxh3_64(target.as_str().as_bytes());
        let (theirs, miss) = (*self.0[hash as usize % SLOTS].lock())?;
        (theirs == hash).then_some(miss)
    }
}

impl Default for RecentMisses {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

const SLOTS: usize = 4096;
