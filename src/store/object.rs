//! One version of one variant of a URL: its head, and where its bytes are.
//!
//! Invariant: every byte held or on its way belongs to this one version.

use std::ops::Range;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::disk::{Disk, Metadata, Version};
use super::extents::{Extents, SLICE};
use super::fetch_planner::buffer::{Cursor, Window};
use super::policy_items::KeyHash;
use super::pricing::PriceKey;
use crate::destination_guard::AllowedClients;
use crate::http_cache::{CacheKey, StoredResponse};

pub struct Object {
    pub key: CacheKey,
    /// Its price is looked up by this, and so follows tariffs and failovers.
    pub price_key: PriceKey,
    /// The clients whom the destination guard would have let fetch it.
    pub allowed_clients: AllowedClients,
    pub(super) version: Version,
    pub(super) head: ArcSwap<StoredResponse>,
    pub(super) state: Mutex<ObjectState>,
}

/// Where the bytes of a range are.
pub enum Coverage {
    Held,
    /// What is not held is on its way.
    Arriving,
    /// This is the first stretch that is neither.
    Gap(Range<u64>),
}

#[derive(Default)]
pub(super) struct ObjectState {
    /// Unknown while a body that came without one is arriving.
    pub length: Option<u64>,
    pub extents: Extents,
    /// Set once any of it has gone to the disk tier.
    pub disk: Option<Arc<Disk>>,
    pub windows: Vec<Weak<Window>>,
    pub fills: u32,
    pub readers: u32,
    /// Whether the index leads here.
    pub indexed: bool,
    /// Whether it has been replaced or purged.
    pub removed: bool,
    pub force_admit: bool,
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

    /// Has it admitted as if it had been asked for before, whatever the policy would say.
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
        self.length().is_some() && self.head.load().if_range().is_some()
    }

    /// Whether a slice is any use without the others, and so earns its place alone.
    pub fn is_sliced(&self) -> bool {
        self.is_resumable() && self.head.load().accepts_ranges()
    }

    pub fn coverage(&self, wanted: Range<u64>) -> Coverage {
        let state = self.state.lock();
        let end = state.clip(wanted.end);
        let mut position = wanted.start;
        let mut coverage = Coverage::Held;
        loop {
            position = self.stored_until(&state, position..end);
            if position >= end {
                return coverage;
            }
            let Some((_, reach)) = state.window_at(position) else {
                return Coverage::Gap(self.gap(&state, position..end));
            };
            position = reach;
            coverage = Coverage::Arriving;
        }
    }

    /// How many bytes are held, in either tier.
    pub fn stored_bytes(&self) -> u64 {
        let state = self.state.lock();
        let (mut held, mut from) = (0, Some(0));
        while let Some(start) = from {
            let end = self.stored_until(&state, start..u64::MAX);
            held += end - start;
            from = self.next_start(&state, end);
        }
        held
    }

    /// Where the run of held bytes at the start of `range` ends. It may be past the range's end.
    pub(super) fn stored_until(&self, state: &ObjectState, range: Range<u64>) -> u64 {
        let mut position = state.extents.stored_until(range.start, range.end);
        while position < range.end
            && let Some(disk) = &state.disk
            && let Some((end, _)) = disk.slice_at(self.version, position)
        {
            position = state.extents.stored_until(end, range.end);
        }
        position
    }

    /// What to fetch, given that the start of `wanted` is missing. It runs through short held
    /// stretches, which cost less to buy again than another request does.
    pub(super) fn gap(&self, state: &ObjectState, wanted: Range<u64>) -> Range<u64> {
        let next = |&position: &u64| {
            self.next_start(state, position)
                .filter(|&at| at < wanted.end)
        };
        let end = std::iter::successors(next(&wanted.start), next).find(|&start| {
            let enough = start.saturating_add(WORTH_A_REQUEST).min(wanted.end);
            self.stored_until(state, start..enough) >= enough
        });
        wanted.start..end.unwrap_or(wanted.end)
    }

    fn next_start(&self, state: &ObjectState, position: u64) -> Option<u64> {
        let on_disk = state
            .disk
            .as_ref()
            .and_then(|disk| disk.next_start(self.version, position));
        state
            .extents
            .next_start(position)
            .into_iter()
            .chain(on_disk)
            .min()
    }

    /// A cursor in the fetch that is bringing the first byte of `wanted` that is not held.
    pub(super) fn follow(&self, state: &ObjectState, wanted: Range<u64>) -> Option<Cursor> {
        if state
            .windows
            .iter()
            .all(|window| window.strong_count() == 0)
        {
            return None;
        }
        let missing = self.stored_until(state, wanted.clone());
        let (window, _) = state.window_at(missing).filter(|_| missing < wanted.end)?;
        Some(Cursor::new(window, wanted.start))
    }

    pub(super) fn metadata(&self) -> Metadata {
        Metadata::new(&self.key, self.allowed_clients, self.head())
    }
}

impl ObjectState {
    /// Whether the index leads here for nothing. What is only on disk is listed while it is read,
    /// and so is what is large, since a later slice of it may be kept.
    pub fn is_empty(&self) -> bool {
        let has_prospects = self.disk.is_some() || self.length > Some(SLICE);
        let is_in_use = self.fills > 0 || (self.readers > 0 && has_prospects);
        self.indexed && !is_in_use && self.extents.is_empty()
    }

    /// Whether it holds bytes that nobody can ever read.
    pub fn is_unreachable(&self) -> bool {
        let holds_bytes = !self.extents.is_empty() || self.disk.is_some();
        self.removed && self.fills == 0 && self.readers == 0 && holds_bytes
    }

    pub fn clip(&self, end: u64) -> u64 {
        self.length.map_or(end, |length| end.min(length))
    }

    fn window_at(&self, position: u64) -> Option<(Arc<Window>, u64)> {
        let mut windows = self.windows.iter().filter_map(Weak::upgrade);
        windows.find_map(|window| {
            let reach = window.reach_from(position)?;
            Some((window, reach))
        })
    }
}

const WORTH_A_REQUEST: u64 = 64 * 1024;
