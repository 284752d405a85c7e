//! One version of one variant of a URL: its headers, and where its bytes are.
//!
//! Invariant: every byte that is stored or arriving belongs to this one version.

use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::disk::{Disk, Metadata, Version};
use super::extents::{Extents, SLICE};
use super::fetch_planner::{Coverage, FetchPlanner, ObjectFacts, Resume};
use super::policy_items::KeyHash;
use super::pricing::PriceKey;
use crate::accounting::FetchReaders;
use crate::destination_guard::AllowedClients;
use crate::http_cache::{CacheKey, StoredResponse};

pub struct Object {
    pub key: CacheKey,
    /// The price of a miss is looked up by this, and so follows tariff changes and failovers.
    pub price_key: PriceKey,
    /// The clients that the destination guard would have allowed to fetch it.
    pub allowed_clients: AllowedClients,
    pub(super) version: Version,
    pub(super) head: ArcSwap<StoredResponse>,
    pub(super) state: Mutex<ObjectState>,
}

#[derive(Default)]
pub(super) struct ObjectState {
    /// Unknown while a body without `Content-Length` is arriving.
    pub length: Option<u64>,
    pub extents: Extents,
    /// Set once any of the body has gone to the disk tier.
    pub disk: Option<Arc<Disk>>,
    /// The whole body, if it was read from disk with the headers. The first hit takes it.
    pub preloaded: Option<Bytes>,
    /// Present only while the body is being streamed or fetched.
    pub transfers: Option<Box<Transfers>>,
    pub fills: u32,
    pub readers: u32,
    /// Whether the memory index has the object.
    pub indexed: bool,
    /// Whether it has been replaced or purged.
    pub removed: bool,
    pub force_admit: bool,
    /// Whether the origin answered the last range request with the whole body.
    pub ignores_ranges: bool,
}

pub(super) struct Transfers {
    pub planner: FetchPlanner,
    pub signals: Arc<PlannerSignals>,
    pub clients: Arc<FetchReaders>,
}

/// Wakes the tasks that the planner has told to wait.
#[derive(Default)]
pub(super) struct PlannerSignals {
    pub fetch_progressed: Notify,
    pub reader_moved: Notify,
    pub reader_left: Notify,
}

/// The object as its planner sees it, under its lock.
pub(super) struct ObjectView<'a> {
    object: &'a Object,
    state: &'a ObjectState,
    /// The disk is taken to have nothing before this position.
    pub readable_from: u64,
}

impl Object {
    /// A new version, with no bytes yet.
    pub fn new(
        key: CacheKey,
        head: Arc<StoredResponse>,
        price_key: PriceKey,
        allowed_clients: AllowedClients,
    ) -> Arc<Self> {
        let version = Version {
            key: KeyHash::of(&key),
            serial: rand::random(),
        };
        Self::of_version(version, key, head, price_key, allowed_clients)
    }

    pub(super) fn of_version(
        version: Version,
        key: CacheKey,
        head: Arc<StoredResponse>,
        price_key: PriceKey,
        allowed_clients: AllowedClients,
    ) -> Arc<Self> {
        Arc::new(Self {
            key,
            price_key,
            allowed_clients,
            version,
            state: Mutex::new(ObjectState {
                length: head.length(),
                ..ObjectState::default()
            }),
            head: ArcSwap::new(head),
        })
    }

    /// Makes the tiers admit it as if it had been requested before, whatever the policy says.
    pub fn force_admit(&self) {
        self.state.lock().force_admit = true;
    }

    pub fn head(&self) -> Arc<StoredResponse> {
        self.head.load_full()
    }

    pub fn length(&self) -> Option<u64> {
        self.state.lock().length
    }

    /// Whether missing bytes can be fetched with certainty that they are of this version.
    pub fn is_resumable(&self) -> bool {
        self.view(&self.state.lock()).resume() != Resume::Never
    }

    /// Whether one slice is useful without the others, and so is admitted and evicted by itself.
    pub fn is_sliced(&self) -> bool {
        self.view(&self.state.lock()).resume() == Resume::ByRange
    }

    /// Whether a newer version or a purge has taken it out of the cache.
    pub fn is_removed(&self) -> bool {
        self.state.lock().removed
    }

    pub fn coverage(&self, wanted: Range<u64>) -> Coverage {
        let state = self.state.lock();
        let (view, end) = (self.view(&state), state.length.unwrap_or(u64::MAX));
        match &state.transfers {
            Some(transfers) => transfers.planner.coverage(wanted, &view),
            None if view.stored_until(wanted.clone()) >= wanted.end.min(end) => Coverage::Stored,
            None => Coverage::Missing,
        }
    }

    /// How many bytes are stored, in either tier.
    pub fn stored_bytes(&self) -> u64 {
        let state = self.state.lock();
        let (view, mut stored, mut from) = (self.view(&state), 0, Some(0));
        while let Some(start) = from {
            let end = view.stored_until(start..u64::MAX);
            stored += end - start;
            from = view.next_stored(end);
        }
        stored
    }

    pub(super) fn view<'a>(&'a self, state: &'a ObjectState) -> ObjectView<'a> {
        ObjectView {
            object: self,
            state,
            readable_from: 0,
        }
    }

    pub(super) fn metadata(&self) -> Metadata {
        Metadata::new(&self.key, self.allowed_clients, self.head())
    }
}

impl ObjectState {
    /// Whether the memory index has the object to no purpose. An object that is only on disk stays
    /// indexed while it is read. So does a large one, since a later slice of it may be stored.
    pub fn is_empty(&self) -> bool {
        let may_gain_slices = self.disk.is_some() || self.length > Some(SLICE);
        let is_in_use = self.fills > 0 || (self.readers > 0 && may_gain_slices);
        self.indexed && !is_in_use && self.extents.is_empty()
    }

    /// Whether it has stored bytes that nobody can ever read.
    pub fn is_unreachable(&self) -> bool {
        let has_bytes = !self.extents.is_empty() || self.disk.is_some();
        self.removed && self.fills == 0 && self.readers == 0 && has_bytes
    }
}

impl ObjectFacts for ObjectView<'_> {
    fn length(&self) -> Option<u64> {
        self.state.length
    }

    fn resume(&self) -> Resume {
        let head = self.object.head.load();
        if self.state.length.is_none() || head.if_range().is_none() {
            Resume::Never
        } else if self.state.ignores_ranges || !head.accepts_ranges() {
            Resume::FromStart
        } else {
            Resume::ByRange
        }
    }

    fn stored_until(&self, range: Range<u64>) -> u64 {
        let extents = &self.state.extents;
        let mut position = extents.stored_until(range.start, range.end);
        while (self.readable_from..range.end).contains(&position)
            && let Some(disk) = &self.state.disk
            && let Some((end, _)) = disk.slice_at(self.object.version, position)
        {
            position = extents.stored_until(end, range.end);
        }
        position
    }

    fn next_stored(&self, position: u64) -> Option<u64> {
        let disk = self.state.disk.as_ref();
        let on_disk = disk.and_then(|disk| disk.next_start(self.object.version, position));
        let in_memory = self.state.extents.next_start(position);
        in_memory.into_iter().chain(on_disk).min()
    }
}
