//! What the disk should hold, as its policy has decided. It does no I/O: it queues the slices whose
//! files must change, and the writer thread changes them.
//!
//! Invariant: an evicted slice is queued before the slice that displaced it, so the files never
//! take more than the budget.

use std::collections::BTreeSet;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Once};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::format::file;
use super::format::file_name::{BLOCK, FileName, Groups, SliceId, SliceInfo, Version};
use super::slice_map::{SliceEntry, SliceMap};
use crate::config;
use crate::policy::{Budget, Item, ItemId, PinningPolicy, Policy, Refusal};
use crate::store::policy_items::{self, HEADER_BYTES};
use crate::store::pricing::{PriceList, Pricing};

pub struct DiskIndex {
    pub slices: SliceMap,
    /// What is yet to be written. Readers look here first.
    pub pending: HashMap<SliceId, PendingWrite>,
    /// The memory that `pending` takes.
    pub backlog: u64,
    /// Versions that are kept only for their current readers.
    pub hidden: HashSet<Version>,
    /// Versions that the list of URLs lacks.
    pub unlisted: BTreeSet<Version>,
    pub evictions: u64,
    pub capacity: u64,
    max_slices: Option<u64>,
    /// For every item in the policy, including those whose bytes are still arriving.
    slice_ids: HashMap<ItemId, SliceId>,
    policy: PinningPolicy,
    pricing: Pricing,
    queue: Sender<SliceId>,
    renames_left: u32,
}

#[derive(Clone)]
pub struct PendingWrite {
    /// `None` if the file exists, and only its metadata changes.
    pub body: Option<Bytes>,
    pub metadata: Bytes,
    pub groups: Groups,
}

impl PendingWrite {
    fn weight(&self) -> u64 {
        BLOCK + (self.metadata.len() + self.body.as_ref().map_or(0, Bytes::len)) as u64
    }

    pub fn blocks(&self, length: u32) -> u16 {
        let size = file::size(length.into(), &self.metadata);
        size.div_ceil(BLOCK).try_into().unwrap_or(u16::MAX)
    }
}

impl DiskIndex {
    pub fn new(
        settings: &config::CacheConfig,
        prices: Arc<PriceList>,
        queue: Sender<SliceId>,
    ) -> Self {
        Self {
            slices: SliceMap::default(),
            pending: HashMap::default(),
            backlog: 0,
            hidden: HashSet::default(),
            unlisted: BTreeSet::new(),
            evictions: 0,
            capacity: settings.disk,
            max_slices: settings.max_disk_slices,
            slice_ids: HashMap::default(),
            policy: new_policy(settings),
            pricing: Pricing::new(prices),
            queue,
            renames_left: MAX_RENAMES_PER_SECOND,
        }
    }

    pub fn reconfigure(&mut self, settings: &config::CacheConfig) {
        (self.capacity, self.max_slices) = (settings.disk, settings.max_disk_slices);
        self.policy = new_policy(settings);
        self.pricing.tell(&mut self.policy);
        let mut evicted = Vec::new();
        for (id, slice) in std::mem::take(&mut self.slice_ids) {
            if let Some(entry) = self.slices.0.get(&slice).filter(|entry| entry.item == id) {
                let (info, requests) = (entry.info, entry.requests);
                let item = self.item(id, &info);
                self.slice_ids.insert(id, slice);
                self.policy.restore(item, requests.into(), &mut evicted);
            }
        }
        self.evict(evicted);
        self.fit_memory_limit();
    }

    pub fn set_prices(&mut self, list: &Arc<PriceList>) {
        self.pricing.update(list, &mut self.policy);
    }

    /// Adds a file that was found on disk.
    pub fn restore(&mut self, name: FileName) {
        let slice = name.slice;
        if self.slices.0.contains_key(&slice) {
            return;
        }
        let id = self.free_id(slice);
        self.insert(name, id);
        self.add_to_policy(id, name);
    }

    fn insert(&mut self, name: FileName, id: ItemId) {
        if !self.slices.has_files(name.slice.version) {
            self.unlisted.insert(name.slice.version);
        }
        (self.slices.0).insert(name.slice, SliceEntry::new(name.info, id));
    }

    /// Removes the entry of a slice whose file is gone.
    pub fn forget(&mut self, slice: SliceId) {
        self.slices.0.remove(&slice);
        if !self.slices.has_files(slice.version) {
            self.unlisted.remove(&slice.version);
        }
    }

    /// Adds a file that another process wrote. Returns false if it overlaps a slice.
    pub fn restore_if_vacant(&mut self, name: FileName) -> bool {
        let is_vacant = self.is_vacant(&name);
        if is_vacant {
            self.restore(name);
        }
        is_vacant
    }

    fn is_vacant(&self, name: &FileName) -> bool {
        let SliceId { version, start } = name.slice;
        self.slices.overlap_end(version, start).is_none()
            && (self.slices.next_start(version, start)).is_none_or(|next| next >= name.end())
    }

    /// Asks the policy for room for a slice that is about to arrive.
    pub fn reserve(&mut self, name: FileName, force_admit: bool) -> Result<ItemId, Refusal> {
        let id = self.free_id(name.slice);
        // The policy's decision on the first slice applies to the whole version.
        if name.info.all_or_nothing && self.slices.of_version(name.slice.version).next().is_some() {
            self.add_to_policy(id, name);
            return self
                .slice_ids
                .contains_key(&id)
                .then_some(id)
                .ok_or(Refusal::NotWorthIt);
        }
        let (item, mut evicted) = (self.item(id, &name.info), Vec::new());
        let admission = policy_items::admit(&mut self.policy, item, force_admit, &mut evicted);
        self.evict(evicted);
        admission?;
        self.slice_ids.insert(id, name.slice);
        self.fit_memory_limit();
        (self.slice_ids.contains_key(&id).then_some(id)).ok_or(Refusal::NotWorthIt)
    }

    /// Adds a slice in its reserved room, unless that has been evicted.
    pub fn commit(&mut self, id: ItemId, mut name: FileName, change: PendingWrite) -> bool {
        if !self.is_vacant(&name) {
            self.release(id, name.slice);
            return false;
        }
        name.info.blocks = change.blocks(name.info.length);
        if self.is_reserved(id, name.slice) {
            self.resize(id, &name.info);
        }
        if !self.is_reserved(id, name.slice) {
            return false;
        }
        self.insert(name, id);
        self.queue_write(name.slice, change);
        true
    }

    /// Cancels a reservation that no slice has filled.
    pub fn release(&mut self, id: ItemId, slice: SliceId) {
        if self.is_reserved(id, slice) {
            self.slice_ids.remove(&id);
            self.policy.remove(id);
        }
    }

    fn is_reserved(&self, id: ItemId, slice: SliceId) -> bool {
        self.slice_ids.get(&id) == Some(&slice)
            && self
                .slices
                .0
                .get(&slice)
                .is_none_or(|entry| entry.item != id)
    }

    pub fn hit(&mut self, id: ItemId) {
        if !self.policy.hit(id) {
            return;
        }
        let Some((&slice, entry)) = self
            .slice_ids
            .get(&id)
            .and_then(|slice| Some((slice, self.slices.0.get_mut(slice)?)))
        else {
            return;
        };
        entry.requests = entry.requests.saturating_add(1);
        // The count is kept in the file's name, so it is written only as it grows by half.
        let is_due = entry.requests - entry.info.requests > entry.info.requests / 2;
        if is_due && !entry.is_queued && self.renames_left > 0 {
            self.renames_left -= 1;
            self.enqueue(slice);
        }
    }

    /// To be called once a second. A count that is past the limit is written at a later hit.
    pub fn allow_renames(&mut self) {
        self.renames_left = MAX_RENAMES_PER_SECOND;
    }

    /// Replaces a slice's metadata.
    pub fn update_metadata(&mut self, name: FileName, metadata: Bytes, groups: Groups) {
        let body = self
            .pending
            .get(&name.slice)
            .and_then(|change| change.body.clone());
        let change = PendingWrite {
            body,
            metadata,
            groups,
        };
        let blocks = change.blocks(name.info.length);
        if let Some(entry) = self
            .slices
            .0
            .get(&name.slice)
            .filter(|entry| !entry.is_deleted && blocks != name.info.blocks)
        {
            self.resize(
                entry.item,
                &SliceInfo {
                    blocks,
                    ..name.info
                },
            );
        }
        if self
            .slices
            .0
            .get(&name.slice)
            .is_some_and(|entry| !entry.is_deleted)
        {
            self.queue_write(name.slice, change);
        }
    }

    fn queue_write(&mut self, slice: SliceId, change: PendingWrite) {
        self.cancel_write(slice);
        self.backlog += change.weight();
        self.pending.insert(slice, change);
        self.enqueue(slice);
    }

    pub fn cancel_write(&mut self, slice: SliceId) {
        if let Some(change) = self.pending.remove(&slice) {
            self.backlog -= change.weight();
        }
    }

    /// Drops a slice, and any others that are of no use without it.
    pub fn discard(&mut self, slice: SliceId) {
        match self.slices.0.get(&slice) {
            Some(entry) if entry.info.all_or_nothing => self.discard_version(slice.version),
            _ => self.mark_for_deletion(slice),
        }
    }

    pub fn discard_version(&mut self, version: Version) {
        self.hidden.remove(&version);
        for slice in self.slices.files_of(version) {
            self.mark_for_deletion(slice);
        }
    }

    /// Evicts the least valuable slices until they add up to `bytes`, and returns them.
    pub fn evict_bytes(&mut self, bytes: u64) -> Vec<SliceId> {
        let enough = self.policy.used().saturating_sub(bytes);
        let mut places = Vec::new();
        while self.policy.used() > enough
            && let Some(id) = self.policy.evict_one()
        {
            places.extend(self.slice_ids.get(&id));
            self.evict(vec![id]);
        }
        places
    }

    /// Each slice of a version, with its size and whether the policy would keep it without a pin.
    pub fn footprint(&self, version: Version) -> Vec<(ItemId, u64, bool)> {
        let slice = |name: FileName| {
            let item = self.slices.0[&name.slice].item;
            (
                item,
                charge(&name.info),
                self.policy.holds_without_pin(item),
            )
        };
        self.slices.of_version(version).map(slice).collect()
    }

    pub fn pin(&mut self, pins: HashMap<ItemId, u64>) {
        let mut evicted = Vec::new();
        self.policy.pin(pins, &mut evicted);
        self.evict(evicted);
    }

    pub fn used(&self) -> u64 {
        self.policy.used()
    }

    fn add_to_policy(&mut self, id: ItemId, name: FileName) {
        let (item, mut evicted) = (self.item(id, &name.info), Vec::new());
        self.slice_ids.insert(id, name.slice);
        self.policy
            .restore(item, name.info.requests.into(), &mut evicted);
        self.evict(evicted);
        self.fit_memory_limit();
    }

    /// Evicts the least valuable slices that the index has no memory for.
    fn fit_memory_limit(&mut self) {
        static WARNING: Once = Once::new();
        while let Some(max) = self
            .max_slices
            .filter(|&max| self.slice_ids.len() as u64 > max)
            && let Some(id) = self.policy.evict_one()
        {
            WARNING.call_once(|| {
                tracing::warn!(
                    "the memory limit leaves room to index only {max} slices on disk, so the \
                     disk tier evicts before it is full; raise `limits.memory` or the cgroup's limit"
                );
            });
            self.evict(vec![id]);
        }
    }

    fn resize(&mut self, id: ItemId, info: &SliceInfo) {
        let mut evicted = Vec::new();
        self.policy.resize(id, charge(info), &mut evicted);
        self.evict(evicted);
    }

    fn evict(&mut self, evicted: Vec<ItemId>) {
        for id in evicted {
            self.evictions += 1;
            if let Some(slice) = self.slice_ids.remove(&id)
                && self
                    .slices
                    .0
                    .get(&slice)
                    .is_some_and(|entry| entry.item == id)
            {
                self.discard(slice);
            }
        }
    }

    fn mark_for_deletion(&mut self, slice: SliceId) {
        if let Some(entry) = self
            .slices
            .0
            .get_mut(&slice)
            .filter(|entry| !entry.is_deleted)
        {
            entry.is_deleted = true;
            self.slice_ids.remove(&entry.item);
            self.policy.remove(entry.item);
            self.cancel_write(slice);
            self.enqueue(slice);
        }
    }

    /// Has the writer look again at each file that is waiting to be removed.
    pub fn enqueue_deleted(&mut self) {
        let deleted = self.slices.0.iter().filter(|(_, entry)| entry.is_deleted);
        for slice in deleted.map(|(&slice, _)| slice).collect::<Vec<_>>() {
            self.enqueue(slice);
        }
    }

    fn enqueue(&mut self, slice: SliceId) {
        if let Some(entry) = self
            .slices
            .0
            .get_mut(&slice)
            .filter(|entry| !entry.is_queued)
        {
            entry.is_queued = true;
            // Sending fails only at shutdown, once the writer has stopped.
            let _ = self.queue.send(slice);
        }
    }

    fn free_id(&self, slice: SliceId) -> ItemId {
        let is_taken = |id| self.slice_ids.contains_key(&id);
        slice.version.key.item(slice.start, is_taken)
    }

    fn item(&mut self, id: ItemId, info: &SliceInfo) -> Item {
        Item {
            id,
            size: charge(info),
            transfer: u64::from(info.length) + HEADER_BYTES,
            route: self.pricing.id(info.price_key, &mut self.policy),
        }
    }
}

fn new_policy(settings: &config::CacheConfig) -> PinningPolicy {
    let capacity = settings.disk - FOLDERS_SIZE.min(settings.disk / 4);
    let seed = settings.seed.unwrap_or_else(rand::random);
    let budget = Budget::on_disk(capacity, settings.memory / 20);
    PinningPolicy::new(settings.policy, budget, seed)
}

fn charge(info: &SliceInfo) -> u64 {
    u64::from(info.blocks) * BLOCK + FOLDER_ENTRY
}

/// The folders themselves, one block each.
const FOLDERS_SIZE: u64 = 257 * BLOCK;
const FOLDER_ENTRY: u64 = 128;
/// A rename costs more than a hit, and only saves a count for the next restart.
const MAX_RENAMES_PER_SECOND: u32 = 256;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_holds_no_more_slices_than_the_memory_limit_allows() {
        let mut settings = config::CacheConfig {
            disk: 1 << 30,
            max_disk_slices: Some(100),
            ..config::ProxyConfig::default().cache
        };
        let (queue, _) = std::sync::mpsc::channel();
        let mut index = DiskIndex::new(&settings, Arc::default(), queue);
        for key in 0..300 {
            let name = format!("{key:016x}-0000000000000001-0-c-1-1-9aa41c20-0-1");
            let name = FileName::parse(&name).unwrap();
            match key {
                ..290 => index.restore(name),
                _ => _ = index.reserve(name, true),
            }
            assert_eq!(index.slice_ids.len(), (key + 1).min(100));
        }

        settings.max_disk_slices = Some(10);
        index.reconfigure(&settings);
        assert_eq!(index.slice_ids.len(), 10);
    }
}
