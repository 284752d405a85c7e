//! The memory tier: keeps its index and its policy consistent, under one lock.
//!
//! Invariants: every extent of every object is an item in the policy, and the reverse. An indexed
//! object has an extent, a fill, or a reader of its slices on disk. A removed object keeps its
//! bytes only while it is being read or filled, so a download can finish the version that it began
//! with.

pub mod body_file;
pub mod hit_buffer;
pub mod index;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use foldhash::HashMap;

use self::index::MemoryIndex;
use super::disk::Disk;
use super::object::Object;
use super::policy_items::{self, HEADER_BYTES};
use super::pricing::{PriceList, Pricing};
use crate::config;
use crate::http_cache::StoredResponse;
use crate::policy::{Budget, GhostCaches, Item, ItemId, PinningPolicy, Policy, Refusal};

pub struct MemoryTier {
    pub index: MemoryIndex,
    pub settings: config::CacheConfig,
    pub counts: AdmissionCounts,
    /// The body bytes that the items are charged for.
    pub bodies: u64,
    pub ghosts: GhostCaches,
    /// What the policy was last using, for readers that must not wait for the lock.
    pub published_use: Arc<AtomicU64>,
    policy: PinningPolicy,
    pricing: Pricing,
    disk: Option<Arc<Disk>>,
    entries: HashMap<ItemId, Entry>,
    serials: u64,
}

/// Where an item's bytes are.
struct Entry {
    item: Item,
    object: Arc<Object>,
    start: u64,
}

/// Counts of items since the process started.
#[derive(Clone, Copy, Default)]
pub struct AdmissionCounts {
    pub admitted: u64,
    pub refused: u64,
    pub evicted: u64,
}

/// Room for a fill's bytes in an extent. It is void once the extent is evicted.
#[derive(Clone, Copy)]
pub struct MemoryReservation {
    pub item: ItemId,
    pub serial: u64,
    pub start: u64,
}

impl MemoryTier {
    pub fn new(
        index: MemoryIndex,
        settings: &config::CacheConfig,
        prices: Arc<PriceList>,
        disk: Option<Arc<Disk>>,
    ) -> Self {
        let (policy, ghosts) = policies(settings);
        Self {
            index,
            settings: settings.clone(),
            counts: AdmissionCounts::default(),
            bodies: 0,
            published_use: Arc::default(),
            policy,
            ghosts,
            pricing: Pricing::new(prices),
            disk,
            entries: HashMap::default(),
            serials: 0,
        }
    }

    /// Changes the budget or the policy. What is stored stays, as far as it fits.
    pub fn reconfigure(&mut self, settings: &config::CacheConfig) {
        self.settings = settings.clone();
        (self.policy, self.ghosts) = policies(settings);
        self.pricing.tell(&mut self.policy);
        let mut evicted = Vec::new();
        for &Entry { item, .. } in self.entries.values() {
            self.policy.restore(item, 1, &mut evicted);
        }
        self.evict(evicted);
    }

    /// Keeps the tier this many bytes below its configured size.
    pub fn set_reduction(&mut self, bytes: u64) {
        let (capacity, mut evicted) = (self.settings.memory.saturating_sub(bytes), Vec::new());
        self.policy.set_capacity(capacity, &mut evicted);
        self.evict(evicted);
    }

    pub fn set_prices(&mut self, list: &Arc<PriceList>) {
        self.pricing.update(list, &mut self.policy);
    }

    pub fn hit(&mut self, id: ItemId) {
        self.policy.hit(id);
        self.disk.iter().for_each(|disk| disk.hit(id));
        if self.ghosts.sample().includes(id)
            && let Some(entry) = self.entries.get(&id)
        {
            self.tell_ghosts(entry.item);
        }
    }

    fn tell_ghosts(&mut self, item: Item) {
        if self.ghosts.sample().includes(item.id) {
            self.ghosts.request(item, self.pricing.price(item.route));
        }
    }

    /// Tells the ghost caches of a miss whose size was unknown when it was offered to the policy.
    pub fn record_late_miss(&mut self, object: &Object, size: u64) {
        let id = object.version.key.item(0, |_| false);
        let item = self.item(id, object, size);
        self.tell_ghosts(item);
    }

    fn item(&mut self, id: ItemId, object: &Object, size: u64) -> Item {
        Item {
            id,
            size: size.saturating_add(overhead(object, &object.head())),
            transfer: size.saturating_add(HEADER_BYTES),
            route: self.pricing.id(object.price_key, &mut self.policy),
        }
    }

    /// Asks the policy to admit an extent for the range `room`, of which `size` bytes are expected.
    pub fn reserve(
        &mut self,
        object: &Arc<Object>,
        room: Range<u64>,
        size: u64,
    ) -> Result<MemoryReservation, Refusal> {
        let is_taken = |id| self.entries.contains_key(&id);
        let item = self.item(object.version.key.item(room.start, is_taken), object, size);
        if room.end != u64::MAX {
            self.tell_ghosts(item);
        }
        let mut evicted = Vec::new();
        // If there is a disk tier, prefetched objects go there.
        let force_admit = self.disk.is_none() && object.state.lock().force_admit;
        let admission = policy_items::admit(&mut self.policy, item, force_admit, &mut evicted);
        self.evict(evicted);
        if let Err(refusal) = admission {
            self.counts.refused += 1;
            return Err(refusal);
        }
        self.counts.admitted += 1;
        self.serials += 1;
        self.bodies += size;
        let reservation = MemoryReservation {
            item: item.id,
            serial: self.serials,
            start: room.start,
        };
        let entry = Entry {
            item,
            object: object.clone(),
            start: room.start,
        };
        self.entries.insert(item.id, entry);
        let extents = &mut object.state.lock().extents;
        extents.insert(item.id, reservation.serial, room);
        Ok(reservation)
    }

    /// Offers the policy a slice that has been read from the disk, and returns it if it is admitted.
    pub fn promote(
        &mut self,
        object: &Arc<Object>,
        range: Range<u64>,
        slice: impl FnOnce() -> Bytes,
    ) -> Option<Bytes> {
        let length = range.end - range.start;
        let stands_alone = object.is_sliced() || object.length() == Some(length);
        let state = object.state.lock();
        let (indexed, free) = (state.indexed, state.extents.free_range(range.clone()));
        drop(state);
        if !stands_alone || free != Ok(range.clone()) || !(indexed || self.may_reindex(object)) {
            return None;
        }
        let reservation = self.reserve(object, range, length).ok()?;
        if !object.state.lock().indexed {
            self.index.insert(object);
        }
        let (mut state, slice) = (object.state.lock(), slice());
        state
            .extents
            .starting_at(reservation.start)?
            .push(slice.clone());
        Some(slice)
    }

    /// Charges an item for `size` bytes of body, which may evict it or others.
    pub fn resize(&mut self, id: ItemId, size: u64) {
        let Some(Entry { item, object, .. }) = self.entries.get_mut(&id) else {
            return;
        };
        self.bodies = self.bodies - body_of(item) + size;
        item.size = size.saturating_add(overhead(object, &object.head()));
        item.transfer = size.saturating_add(HEADER_BYTES);
        let mut evicted = Vec::new();
        self.policy.resize(id, item.size, &mut evicted);
        self.evict(evicted);
    }

    pub fn update_head(&mut self, object: &Arc<Object>, head: Arc<StoredResponse>) {
        let grew = head.size() > object.head().size();
        let (indexed, first) = {
            let state = object.state.lock();
            (
                state.indexed,
                state.extents.iter().next().map(|extent| extent.item),
            )
        };
        if indexed {
            self.index.leave_groups(object);
        }
        object.head.store(head);
        if indexed {
            self.index.join_groups(object);
        }
        let disk = object.state.lock().disk.clone();
        disk.inspect(|disk| disk.update_metadata(object.version, &object.metadata()));
        if let Some(entry) = first.filter(|_| grew).and_then(|id| self.entries.get(&id)) {
            self.resize(entry.item.id, body_of(&entry.item));
        }
    }

    /// Frees an item's room.
    pub fn release(&mut self, id: ItemId) {
        self.policy.remove(id);
        self.drop_extent(id);
    }

    /// Takes an object out of the index. Its readers can finish.
    pub fn remove_object(&mut self, object: &Arc<Object>) {
        self.index.remove(object);
        let mut state = object.state.lock();
        state.removed = true;
        state.disk.iter().for_each(|disk| disk.hide(object.version));
        drop(state);
        self.collect(object);
    }

    /// Indexes an object that is left out of the index only because it has no bytes in memory.
    pub fn reindex(&mut self, object: &Arc<Object>) -> bool {
        let may_reindex = self.may_reindex(object);
        if may_reindex {
            self.index.insert(object);
        }
        may_reindex
    }

    fn may_reindex(&self, object: &Object) -> bool {
        let state = object.state.lock();
        let is_on_disk =
            |disk: &Arc<Disk>| disk.versions(object.version.key).contains(&object.version);
        let is_dormant =
            !state.indexed && !state.removed && state.disk.as_ref().is_some_and(is_on_disk);
        drop(state);
        is_dormant
            && (self.index.variants(&object.key).iter()).all(|it| it.version != object.version)
    }

    /// Restores the invariants after an object has lost an extent, a fill or a reader.
    pub fn collect(&mut self, object: &Arc<Object>) {
        let mut state = object.state.lock();
        if state.is_empty() {
            drop(state);
            self.index.remove(object);
        } else if state.is_unreachable() {
            state
                .disk
                .take()
                .inspect(|disk| disk.discard(object.version));
            for extent in std::mem::take(&mut state.extents).iter() {
                self.policy.remove(extent.item);
                self.ghosts.remove(extent.item);
                self.remove_entry(extent.item);
            }
        }
    }

    /// An item's size, and whether the policy would keep it without a pin.
    pub fn footprint(&self, id: ItemId) -> Option<(u64, bool)> {
        Some((
            self.entries.get(&id)?.item.size,
            self.policy.holds_without_pin(id),
        ))
    }

    pub fn pin(&mut self, pins: HashMap<ItemId, u64>) {
        let mut evicted = Vec::new();
        self.policy.pin(pins, &mut evicted);
        self.evict(evicted);
    }

    pub fn used(&self) -> u64 {
        self.policy.used()
    }

    fn evict(&mut self, evicted: Vec<ItemId>) {
        self.counts.evicted += evicted.len() as u64;
        evicted.into_iter().for_each(|id| self.drop_extent(id));
        self.published_use.store(self.used(), Relaxed);
    }

    fn drop_extent(&mut self, id: ItemId) {
        if let Some(Entry { object, start, .. }) = self.remove_entry(id) {
            object.state.lock().extents.remove(start);
            self.collect(&object);
        }
    }

    fn remove_entry(&mut self, id: ItemId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.bodies -= body_of(&entry.item);
        Some(entry)
    }
}

fn policies(settings: &config::CacheConfig) -> (PinningPolicy, GhostCaches) {
    let seed = settings.seed.unwrap_or_else(rand::random);
    (
        PinningPolicy::new(settings.policy, Budget::new(settings.memory), seed),
        GhostCaches::new(settings.policy, settings.memory.max(settings.disk), seed),
    )
}

fn body_of(item: &Item) -> u64 {
    item.transfer - HEADER_BYTES
}

/// What an extent takes besides its bytes. Any extent may be an object's last, so each is charged
/// for the headers.
fn overhead(object: &Object, head: &StoredResponse) -> u64 {
    OBJECT_OVERHEAD + (object.key.as_str().len() + head.size()) as u64
}

/// The object and its entries in the index, in `entries` and in the policy, as measured by the
/// resident memory after a flood of tiny objects.
const OBJECT_OVERHEAD: u64 = 1024;
