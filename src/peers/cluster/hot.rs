//! Finds hot objects: those that this node fetches from their owner so often that it should cache a
//! local copy.
//!
//! Invariant: the copies use at most 1/32 of the memory cache, since the cluster stores them twice.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::rules::Key;

#[derive(Default)]
pub struct Hot(Mutex<State>);

#[derive(Default)]
struct State {
    /// Decaying fetch counts, by a hash of the key.
    fetches: HashMap<u64, u32>,
    /// The size and expiry time of each local copy.
    copies: HashMap<Key, (u64, Instant)>,
    bytes: u64,
}

impl Hot {
    pub fn note(&self, key: &Key, size: u64, memory: u64, now: Instant) -> bool {
        let mut state = self.0.lock();
        if state.copies.contains_key(key) {
            return true;
        }
        if state.fetches.len() >= MOST_COUNTED {
            state.fetches.retain(|_, &mut count| count > 1);
        }
        let hash = xxh3_64(key.as_str().as_bytes());
        let fetches = state.fetches.entry(hash).or_default();
        *fetches += 1;
        let size = size.saturating_add(OVERHEAD + key.as_str().len() as u64);
        let is_hot = *fetches >= HOT && size <= (memory / 32).saturating_sub(state.bytes);
        if is_hot {
            state.copies.insert(key.clone(), (size, now + TERM));
            state.bytes += size;
        }
        is_hot
    }

    /// Halves the counts, and returns the keys of expired copies. An object that is still hot is
    /// soon copied again, and the fetches in between show its owner that it is still in demand.
    pub fn cool(&self, now: Instant) -> Vec<Key> {
        let mut state = self.0.lock();
        state.fetches.retain(|_, count| {
            *count /= 2;
            *count > 0
        });
        let ended = state.copies.extract_if(|_, (_, until)| now >= *until);
        let ended: Vec<_> = ended.collect();
        state.bytes -= ended.iter().map(|(_, (size, _))| size).sum::<u64>();
        ended.into_iter().map(|(key, _)| key).collect()
    }
}

/// With counts that halve each second, this is ten fetches a second, or twenty at once.
const HOT: u32 = 20;
const TERM: Duration = Duration::from_secs(60);
const MOST_COUNTED: usize = 100_000;
/// Roughly what the store counts for an object in addition to its body and key.
const OVERHEAD: u64 = 1024;
