//! The upstream requests whose response headers have not arrived yet.
//!
//! Concurrent misses wait for one such request instead of each sending its own, and a purge marks
//! the requests in progress so that their responses are not stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::object::Object;
use super::planner_handles::ReaderHandle;
use crate::http_cache::CacheKey;

pub struct InflightTable {
    by_key: Mutex<HashMap<CacheKey, Vec<Arc<InflightFetch>>>>,
    /// Hashes of the keys whose last response could not be shared. Each hash has one slot, and a
    /// newer one overwrites it.
    hit_for_miss: Box<[AtomicU64]>,
}

struct InflightFetch {
    /// `None` if no other request may wait for it.
    coalesce_key: Option<CoalesceKey>,
    purged: AtomicBool,
    result: watch::Receiver<Option<FetchResult>>,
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
            by_key: Mutex::default(),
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
        let mut by_key = self.by_key.lock();
        let entries = by_key.entry(key.clone()).or_default();
        let leader = (entries.iter())
            .find(|entry| entry.coalesce_key == Some(by) && !entry.purged.load(Ordering::Relaxed));
        match leader {
            Some(entry) => CoalesceRole::Follow(Follower(entry.result.clone())),
            None => CoalesceRole::Lead(self.begin(key, is_shared.then_some(by), entries)),
        }
    }

    /// Begins a fetch that waits for no other, and that no other waits for.
    pub fn uncoalesced(self: &Arc<Self>, key: &CacheKey) -> FetchGuard {
        let mut by_key = self.by_key.lock();
        self.begin(key, None, by_key.entry(key.clone()).or_default())
    }

    fn begin(
        self: &Arc<Self>,
        key: &CacheKey,
        coalesce_key: Option<CoalesceKey>,
        entries: &mut Vec<Arc<InflightFetch>>,
    ) -> FetchGuard {
        let (sender, result) = watch::channel(None);
        let entry = Arc::new(InflightFetch {
            coalesce_key,
            purged: AtomicBool::new(false),
            result,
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
        let hash = xxhash_rust::xxh3::xxh3_64(key.as_str().as_bytes());
        (&self.hit_for_miss[hash as usize % HIT_FOR_MISS_SLOTS], hash)
    }

    pub(super) fn purge_key(&self, key: &CacheKey) {
        if let Some(entries) = self.by_key.lock().get(key) {
            entries.iter().for_each(|entry| entry.purge());
        }
    }

    pub(super) fn purge_where(&self, matches: impl Fn(&CacheKey) -> bool) {
        let by_key = self.by_key.lock();
        for (_, entries) in by_key.iter().filter(|(key, _)| matches(key)) {
            entries.iter().for_each(|entry| entry.purge());
        }
    }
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
    sender: watch::Sender<Option<FetchResult>>,
}

impl FetchGuard {
    pub fn is_shared(&self) -> bool {
        self.entry.coalesce_key.is_some()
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
        if self.is_shared() {
            self.sender.send_replace(Some(FetchResult {
                object: object.clone(),
                _start: start().map(Arc::new),
            }));
        }
    }
}

impl Drop for FetchGuard {
    fn drop(&mut self) {
        let mut by_key = self.table.by_key.lock();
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

const HIT_FOR_MISS_SLOTS: usize = 1 << 15;
