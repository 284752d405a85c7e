//! Finds the objects that this node asks their owner for so often that it should keep a copy.
//!
//! Invariant: the copies take at most a thirty-second of the memory, since the cluster holds
//! them twice.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::rules::Key;

#[derive(Default)]
pub struct Hot(Mutex<State>);

#[derive(Default)]
struct State {
    /// Fetches since the last cooling, by a hash of the key.
    fetches: HashMap<u64, u32>,
    /// Each with its size, and when its time is up.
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

    /// Lets the counts decay, and returns the copies whose time is up. One that is still hot is
    /// soon made again, and meanwhile its owner sees that it is wanted.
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
/// About what the store charges for an object beside its body and its key.
const OVERHEAD: u64 = 1024;
