//! Finds hot objects: those that this node fetches from their owner so often that it should cache a
//! local copy.
//!
//! Invariant: the copies use at most 1/32 of the memory cache, since the cluster stores them twice.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::http_cache::CacheKey;

#[derive(Default)]
pub struct HotObjects(Mutex<HotObjectsState>);

#[derive(Default)]
struct HotObjectsState {
    /// Decaying fetch counts, by a hash of the key.
    fetches: HashMap<u64, u32>,
    /// The size and expiry time of each local copy.
    copies: HashMap<CacheKey, (u64, Instant)>,
    bytes: u64,
}

impl HotObjects {
    pub fn record_fetch(&self, key: &CacheKey, size: u64, memory: u64, now: Instant) -> bool {
        let mut state = self.0.lock();
        if state.copies.contains_key(key) {
            return true;
        }
        if state.fetches.len() >= MAX_COUNTED_KEYS {
            state.fetches.retain(|_, &mut count| count > 1);
        }
        let hash = xxh3_64(key.as_str().as_bytes());
        let fetches = state.fetches.entry(hash).or_default();
        *fetches += 1;
        let size = size.saturating_add(OBJECT_OVERHEAD + key.as_str().len() as u64);
        let is_hot = *fetches >= HOT_THRESHOLD && size <= (memory / 32).saturating_sub(state.bytes);
        if is_hot {
            state.copies.insert(key.clone(), (size, now + COPY_TTL));
            state.bytes += size;
        }
        is_hot
    }

    /// Halves the counts, and returns the keys of expired copies. An object that is still hot is
    /// soon copied again, and the fetches in between show its owner that it is still in demand.
    pub fn decay(&self, now: Instant) -> Vec<CacheKey> {
        let mut state = self.0.lock();
        state.fetches.retain(|_, count| {
            *count /= 2;
            *count > 0
        });
        let expired = state.copies.extract_if(|_, (_, until)| now >= *until);
        let expired: Vec<_> = expired.collect();
        state.bytes -= expired.iter().map(|(_, (size, _))| size).sum::<u64>();
        expired.into_iter().map(|(key, _)| key).collect()
    }
}

/// With counts that halve each second, this is ten fetches a second, or twenty at once.
const HOT_THRESHOLD: u32 = 20;
const COPY_TTL: Duration = Duration::from_secs(60);
const MAX_COUNTED_KEYS: usize = 100_000;
/// Roughly what the store counts for an object in addition to its body and key.
const OBJECT_OVERHEAD: u64 = 1024;
