//! The upstream requests whose response headers have not arrived yet.
//!
//! Concurrent misses wait for one such request instead of each sending its own, and a purge marks
//! the requests in progress so that their responses are not stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::object::Object;
use super::planner_handles::ReaderHandle;
use crate::http_cache::CacheKey;

pub struct InflightTable {
    /// Split by a hash of the key, so that fetches of different URLs seldom share a lock.
    shards: Box<[Mutex<FetchesByKey>]>,
    /// Hashes of the keys whose last response could not be shared. Each hash has one slot, and a
    /// newer one overwrites it.
    hit_for_miss: Box<[AtomicU64]>,
}

type FetchesByKey = HashMap<CacheKey, Vec<Arc<InflightFetch>>>;

struct InflightFetch {
    /// `None` if no other request may wait for it.
    shared: Option<(CoalesceKey, watch::Receiver<Option<FetchResult>>)>,
    purged: AtomicBool,
}

/// Requests for one cache key share a fetch if these are equal too.
#[derive(Clone, Copy, PartialEq)]
pub struct CoalesceKey(pub u64);

/// What a fetch brought that the waiting requests may use.
#[derive(Clone)]
pub struct FetchResult {
    pub object: Arc<Object>,
    /// Keeps the start of the body buffered until every waiting request has its own reader.
    _start: Option<Arc<ReaderHandle>>,
}

pub enum CoalesceRole {
    Lead(FetchGuard),
    Follow(Follower),
}

impl InflightTable {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            hit_for_miss: (0..HIT_FOR_MISS_SLOTS).map(|_| AtomicU64::new(0)).collect(),
        })
    }

    /// Follows a fetch with the same keys, or else begins one. Others may follow the new fetch only
    /// if it `is_shared`.
    pub fn join(
        self: &Arc<Self>,
        key: &CacheKey,
        by: CoalesceKey,
        is_shared: bool,
    ) -> CoalesceRole {
        let mut by_key = self.shard(key);
        let entries = by_key.entry(key.clone()).or_default();
        let current = (entries.iter()).filter(|entry| !entry.purged.load(Ordering::Relaxed));
        let mut shared = current.filter_map(|entry| entry.shared.as_ref());
        match shared.find(|(theirs, _)| *theirs == by) {
            Some((_, result)) => CoalesceRole::Follow(Follower(result.clone())),
            None => CoalesceRole::Lead(self.begin(key, is_shared.then_some(by), entries)),
        }
    }

    /// Begins a fetch that waits for no other, and that no other waits for.
    pub fn uncoalesced(self: &Arc<Self>, key: &CacheKey) -> FetchGuard {
        let mut by_key = self.shard(key);
        self.begin(key, None, by_key.entry(key.clone()).or_default())
    }

    fn begin(
        self: &Arc<Self>,
        key: &CacheKey,
        coalesce_key: Option<CoalesceKey>,
        entries: &mut Vec<Arc<InflightFetch>>,
    ) -> FetchGuard {
        let sender = coalesce_key.map(|_| watch::Sender::new(None));
        let entry = Arc::new(InflightFetch {
            shared: coalesce_key.zip(sender.as_ref().map(watch::Sender::subscribe)),
            purged: AtomicBool::new(false),
        });
        entries.push(entry.clone());
        FetchGuard {
            table: self.clone(),
            key: key.clone(),
            entry,
            sender,
        }
    }

    pub fn count(self: &Arc<Self>) -> usize {
        // Each guard holds a reference, and so does the store.
        Arc::strong_count(self) - 1
    }

    /// Whether the last response for `key` could not be shared, so that waiting is likely to be of
    /// no use. Varnish calls this hit-for-miss.
    pub fn is_hit_for_miss(&self, key: &CacheKey) -> bool {
        let (slot, hash) = self.slot(key);
        slot.load(Ordering::Relaxed) == hash
    }

    pub fn set_hit_for_miss(&self, key: &CacheKey, is_set: bool) {
        let (slot, hash) = self.slot(key);
        if is_set != (slot.load(Ordering::Relaxed) == hash) {
            slot.store(if is_set { hash } else { 0 }, Ordering::Relaxed);
        }
    }

    fn slot(&self, key: &CacheKey) -> (&AtomicU64, u64) {
        let hash = hash(key);
        (&self.hit_for_miss[hash as usize % HIT_FOR_MISS_SLOTS], hash)
    }

    fn shard(&self, key: &CacheKey) -> MutexGuard<'_, FetchesByKey> {
        self.shards[hash(key) as usize % SHARDS].lock()
    }

    pub(super) fn purge_key(&self, key: &CacheKey) {
        if let Some(entries) = self.shard(key).get(key) {
            entries.iter().for_each(|entry| entry.purge());
        }
    }

    pub(super) fn purge_where(&self, matches: impl Fn(&CacheKey) -> bool) {
        for shard in &self.shards {
            for (_, entries) in shard.lock().iter().filter(|(key, _)| matches(key)) {
                entries.iter().for_each(|entry| entry.purge());
            }
        }
    }
}

fn hash(key: &CacheKey) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key.as_str().as_bytes())
}

impl InflightFetch {
    fn purge(&self) {
        self.purged.store(true, Ordering::SeqCst);
    }
}

/// A fetch in progress. If it is dropped unpublished, its followers fetch for themselves.
pub struct FetchGuard {
    table: Arc<InflightTable>,
    key: CacheKey,
    entry: Arc<InflightFetch>,
    /// `None` if no other request may wait for it.
    sender: Option<watch::Sender<Option<FetchResult>>>,
}

impl FetchGuard {
    pub fn is_shared(&self) -> bool {
        self.sender.is_some()
    }

    /// Whether its URL was purged after it began, so that its response must not be stored.
    pub(super) fn is_purged(&self) -> bool {
        self.entry.purged.load(Ordering::SeqCst)
    }

    /// Wakes the followers, which look at `object`.
    pub fn publish(self, object: &Arc<Object>) {
        self.publish_with_body(object, || None);
    }

    pub(super) fn publish_with_body(
        self,
        object: &Arc<Object>,
        start: impl FnOnce() -> Option<ReaderHandle>,
    ) {
        if let Some(sender) = &self.sender {
            sender.send_replace(Some(FetchResult {
                object: object.clone(),
                _start: start().map(Arc::new),
            }));
        }
    }
}

impl Drop for FetchGuard {
    fn drop(&mut self) {
        let mut by_key = self.table.shard(&self.key);
        if let Some(entries) = by_key.get_mut(&self.key) {
            entries.retain(|entry| !Arc::ptr_eq(entry, &self.entry));
            if entries.is_empty() {
                by_key.remove(&self.key);
            }
        }
    }
}

pub struct Follower(watch::Receiver<Option<FetchResult>>);

impl Follower {
    /// `None` if the fetch failed, or its response is only for its own client.
    pub async fn result(mut self) -> Option<FetchResult> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

const SHARDS: usize = 64;
const HIT_FOR_MISS_SLOTS: usize = 1 << 15;
