//! The fetches whose heads have not arrived yet: so that concurrent misses share one, and so
//! that a purge can overtake them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::fetch_planner::buffer::Cursor;
use super::object::Object;
use crate::http_cache::CacheKey;

pub struct InflightTable {
    by_key: Mutex<HashMap<CacheKey, Vec<Arc<InflightFetch>>>>,
    /// Hashes of the keys whose last response could not be shared. Each has one slot, and a
    /// newer one takes it over.
    unshared: Box<[AtomicU64]>,
}

struct InflightFetch {
    /// `None` if nobody may follow it.
    tag: Option<CoalesceKey>,
    purged: AtomicBool,
    landing: watch::Receiver<Option<FetchResult>>,
}

/// Requests for one key share a fetch if their tags are equal.
#[derive(Clone, Copy, PartialEq)]
pub struct CoalesceKey(pub u64);

impl CoalesceKey {
    /// For fetching the bytes of `object` from `start` on.
    pub fn of_gap(object: &Arc<Object>, start: u64) -> Self {
        let address = Arc::as_ptr(object).addr().to_le_bytes();
        Self(xxhash_rust::xxh3::xxh3_64_with_seed(&address, start))
    }
}

/// What a fetch brought that others may use.
#[derive(Clone)]
pub struct FetchResult {
    pub object: Arc<Object>,
    /// Keeps the start of the body at hand until every follower has a cursor of its own.
    pub _bookmark: Option<Arc<Cursor>>,
}

pub enum CoalesceRole {
    Lead(FetchGuard),
    Follow(Follower),
}

impl InflightTable {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            by_key: Mutex::default(),
            unshared: (0..UNSHARED_SLOTS).map(|_| AtomicU64::new(0)).collect(),
        })
    }

    /// Follows a fetch with the same tag, or else begins one: which others may follow only if
    /// it is `open`.
    pub fn join(self: &Arc<Self>, key: &CacheKey, tag: CoalesceKey, open: bool) -> CoalesceRole {
        let mut by_key = self.by_key.lock();
        let entries = by_key.entry(key.clone()).or_default();
        let ahead = entries
            .iter()
            .find(|entry| entry.tag == Some(tag) && !entry.purged.load(Ordering::Relaxed));
        match ahead {
            Some(entry) => CoalesceRole::Follow(Follower(entry.landing.clone())),
            None => CoalesceRole::Lead(self.begin(key, open.then_some(tag), entries)),
        }
    }

    /// Begins a fetch that waits for no other, and that no other waits for.
    pub fn uncoalesced(self: &Arc<Self>, key: &CacheKey) -> FetchGuard {
        self.begin(
            key,
            None,
            self.by_key.lock().entry(key.clone()).or_default(),
        )
    }

    fn begin(
        self: &Arc<Self>,
        key: &CacheKey,
        tag: Option<CoalesceKey>,
        list: &mut Vec<Arc<InflightFetch>>,
    ) -> FetchGuard {
        let (sender, landing) = watch::channel(None);
        let entry = Arc::new(InflightFetch {
            tag,
            purged: AtomicBool::new(false),
            landing,
        });
        list.push(entry.clone());
        FetchGuard {
            table: self.clone(),
            key: key.clone(),
            entry,
            sender,
        }
    }

    /// How many there are.
    pub fn count(self: &Arc<Self>) -> usize {
        // Each holds a reference, and so does the store.
        Arc::strong_count(self) - 1
    }

    /// Whether waiting for another's fetch of `key` is likely to be of use.
    pub fn is_worth_following(&self, key: &CacheKey) -> bool {
        let (slot, hash) = self.slot(key);
        slot.load(Ordering::Relaxed) != hash
    }

    pub fn set_worth_following(&self, key: &CacheKey, worth: bool) {
        let (slot, hash) = self.slot(key);
        if worth == (slot.load(Ordering::Relaxed) == hash) {
            slot.store(if worth { 0 } else { hash }, Ordering::Relaxed);
        }
    }

    fn slot(&self, key: &CacheKey) -> (&AtomicU64, u64) {
        let hash = xxhash_rust::xxh3::xxh3_64(key.as_str().as_bytes());
        (&self.unshared[hash as usize % UNSHARED_SLOTS], hash)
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

/// A fetch under way. If it is dropped without landing, its followers fetch for themselves.
pub struct FetchGuard {
    table: Arc<InflightTable>,
    key: CacheKey,
    entry: Arc<InflightFetch>,
    sender: watch::Sender<Option<FetchResult>>,
}

impl FetchGuard {
    pub fn may_be_followed(&self) -> bool {
        self.entry.tag.is_some()
    }

    /// Whether its URL was purged after it began, so that what it brings must not be kept.
    pub(super) fn is_purged(&self) -> bool {
        self.entry.purged.load(Ordering::SeqCst)
    }

    pub fn publish(self, object: &Arc<Object>, cursor: Option<&Cursor>) {
        if self.may_be_followed() {
            self.sender.send_replace(Some(FetchResult {
                object: object.clone(),
                _bookmark: cursor.map(|cursor| Arc::new(cursor.bookmark())),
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
    /// What the fetch brought, unless it failed or is for its own client only.
    pub async fn landing(mut self) -> Option<FetchResult> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

const UNSHARED_SLOTS: usize = 1 << 15;
