//! The store's shared state: memory, and the disk behind it.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::disk::threads::SharedJobs;
use super::disk::{Disk, DiskUsage};
use super::fetch_planner::budget::BufferBudget;
use super::inflight::InflightTable;
use super::memory::body_file::BodyFile;
use super::memory::hit_buffer::HitBuffer;
use super::memory::index::{ByKey, MemoryIndex, Variants};
use super::memory::{AdmissionCounts, MemoryTier};
use super::memory_limit::MemoryLimit;
use super::object::Object;
use super::pricing::PriceList;
use crate::config;
use crate::http_cache::CacheKey;
use crate::policy::{GhostCosts, ItemId};

pub struct Store {
    pub inflight: Arc<InflightTable>,
    pub memory_limit: MemoryLimit,
    pub(super) by_key: ByKey,
    pub(super) memory: Mutex<MemoryTier>,
    pub(super) buffers: Arc<BufferBudget>,
    pub(super) disk: Option<Arc<Disk>>,
    /// The result keeps the objects that were found in the index.
    pub(super) disk_lookups: SharedJobs<CacheKey, Arc<dyn Send + Sync>>,
    pub(super) disk_purges: SharedJobs<u64, ()>,
    /// How many purges have finished with the disk.
    pub(super) purges: AtomicU64,
    body_file: Option<Arc<BodyFile>>,
    hits: HitBuffer,
}

pub struct StoreUsage {
    pub capacity: u64,
    pub used: u64,
    /// The part of `used` that is bodies, stored or arriving.
    pub bodies: u64,
    pub objects: u64,
    pub counts: AdmissionCounts,
    pub disk: Option<DiskUsage>,
}

impl Store {
    pub fn open(
        settings: &config::CacheConfig,
        state_dir: Option<&Path>,
        prices: PriceList,
    ) -> io::Result<Arc<Self>> {
        let prices = Arc::new(prices);
        let folder = state_dir
            .filter(|_| settings.disk > 0)
            .map(|state| state.join("cache"));
        let disk = folder
            .map(|folder| Disk::open(&folder, settings, prices.clone()))
            .transpose()?;
        let (index, by_key) = MemoryIndex::new();
        let memory = MemoryTier::new(index, settings, prices, disk.clone());
        let buffers = BufferBudget::new(MIN_BUFFER_BUDGET + settings.memory / 16);
        let body_file = BodyFile::create();
        Ok(Arc::new(Self {
            memory_limit: MemoryLimit::new(
                buffers.clone(),
                memory.published_use.clone(),
                body_file.clone(),
            ),
            inflight: InflightTable::new(),
            body_file,
            by_key,
            memory: Mutex::new(memory),
            buffers,
            disk,
            disk_lookups: SharedJobs::default(),
            disk_purges: SharedJobs::default(),
            purges: AtomicU64::new(0),
            hits: HitBuffer::default(),
        }))
    }

    pub fn variants(&self, key: &CacheKey) -> Option<Variants> {
        self.by_key.get(key)
    }

    pub fn set_prices(&self, prices: PriceList) {
        let prices = Arc::new(prices);
        self.memory().set_prices(&prices);
        self.disk.iter().for_each(|disk| disk.set_prices(&prices));
    }

    /// Changes the budgets or the policy. Takes time in proportion to what is stored.
    pub fn reconfigure(&self, settings: &config::CacheConfig) {
        if self.memory().settings != *settings {
            self.memory().reconfigure(settings);
            self.disk.iter().for_each(|disk| disk.reconfigure(settings));
        }
    }

    pub fn usage(&self) -> StoreUsage {
        let memory_tier = self.memory();
        StoreUsage {
            capacity: memory_tier.settings.memory,
            used: memory_tier.used(),
            bodies: memory_tier.bodies,
            objects: memory_tier.index.len(),
            counts: memory_tier.counts,
            disk: self.disk.as_ref().map(|disk| disk.usage()),
        }
    }

    /// What other policies and sizes would have cost since this was last asked.
    pub fn take_shadow_costs(&self) -> GhostCosts {
        self.memory().ghosts.take_costs()
    }

    /// Frees removed index entries, and fits the memory tier to the memory limit. To be called
    /// about once a second.
    pub fn sweep(&self) {
        self.by_key.run_pending_tasks();
        let reduction = self.memory_limit.recheck();
        self.memory().set_reduction(reduction);
    }

    /// Whether responses should hold only one small chunk at a time.
    pub fn are_buffers_short(&self) -> bool {
        self.buffers.max_chunk().is_some()
    }

    /// Blocks until the disk has what is queued for it.
    pub fn flush(&self) {
        drop(self.memory());
        self.disk.iter().for_each(|disk| disk.flush());
    }

    /// Moves a slice that has just been stored in memory to where `sendfile` can send it from.
    ///
    /// Moving it later, once it had proved popular, would leave holes all over the heap.
    pub(super) fn move_to_file(&self, object: &Object, start: u64, slice: &Bytes) {
        // Without a validator, a client's bytes are hashed as they are sent from slice to slice.
        let is_sent_unread = object.length() == Some(slice.len() as u64) || object.is_resumable();
        let file = self.body_file.as_ref().filter(|_| is_sent_unread);
        if let Some(copy) = file.and_then(|file| file.store(slice)) {
            object.state.lock().extents.replace(start, slice, copy);
        }
    }

    pub(super) fn hit(&self, item: ItemId) {
        if self.hits.record(item)
            && let Some(mut memory_tier) = self.memory.try_lock()
        {
            self.hits.drain(|item| memory_tier.hit(item));
        }
    }

    /// Locks the memory tier, and passes the queued hits to its policy.
    pub(super) fn memory(&self) -> MutexGuard<'_, MemoryTier> {
        let mut memory_tier = self.memory.lock();
        self.hits.drain(|item| memory_tier.hit(item));
        memory_tier
    }
}

/// The buffer budget is this plus a sixteenth of `cache.memory`.
const MIN_BUFFER_BUDGET: u64 = 8 << 20;
