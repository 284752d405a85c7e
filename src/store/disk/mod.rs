//! The disk tier: one file for each slice, under a policy of its own.
//!
//! An index in memory records what the disk should hold. One thread writes the files to match, and
//! a slice is served from memory until its file exists. In this file, only `flush` blocks.

pub mod admission;
mod buckets;
pub mod format;
mod handover;
mod index;
mod open_files;
mod page_cache;
mod purge;
mod read;
mod slice_map;
pub mod threads;
mod tier;
mod url_index;
mod url_list;
mod write;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::admission::MAX_BACKLOG;
use self::buckets::{Bucket, CacheDirectory};
use self::format::file_name::SliceId;
pub use self::format::file_name::Version;
pub use self::format::metadata::Metadata;
use self::index::DiskIndex;
use self::open_files::OpenFiles;
pub use self::read::MIN_READ;
use self::threads::{DiskThreads, DiskTimeout};
use self::tier::ReadChunk;
pub use self::tier::{Disk, DiskChange, ReadFailure};
use self::url_list::UrlList;
use super::policy_items::KeyHash;
use super::pricing::PriceList;
use crate::config;
use crate::policy::ItemId;

pub struct DiskUsage {
    pub capacity: u64,
    pub used: u64,
    pub slices: usize,
    pub evictions: u64,
    pub read_faults: u64,
    pub write_faults: u64,
    pub backlog: u64,
    pub is_loaded: bool,
}

impl Disk {
    /// Returns at once. The index is loaded in the background, or a bucket when a request needs it.
    pub fn open(
        root: &Path,
        settings: &config::CacheConfig,
        prices: Arc<PriceList>,
    ) -> io::Result<Arc<Self>> {
        let (queue, queued) = mpsc::channel();
        let disk = Arc::new(Self {
            index: Mutex::new(DiskIndex::new(settings, prices, queue)),
            directory: CacheDirectory::new(root.to_owned()),
            urls: UrlList::new(root.with_file_name("cache.urls")),
            threads: DiskThreads::new("disk-reader"),
            edit_threads: DiskThreads::new("disk-editor"),
            reads: Default::default(),
            inline_reads: Default::default(),
            open_files: OpenFiles::new(),
            min_free: Mutex::new(settings.disk_reserve),
            written: Default::default(),
            faults: Default::default(),
            successor: Mutex::default(),
        });
        let (thread, weak) = (std::thread::Builder::new(), Arc::downgrade(&disk));
        thread
            .name("disk-writer".into())
            .spawn(move || write::run(&weak, &queued))?;
        Ok(disk)
    }

    /// The start of `wanted`, as far as one slice has it, and perhaps some bytes around that.
    /// Concurrent readers of one slice share a read.
    pub async fn read(
        self: &Arc<Self>,
        version: Version,
        wanted: Range<u64>,
    ) -> Result<ReadChunk, ReadFailure> {
        if let Some(chunk) = self.read_cached(version, &wanted) {
            // Reading and checking a slice takes long enough that other requests should have a turn.
            tokio::task::coop::consume_budget().await;
            return Ok(chunk);
        }
        loop {
            let found = self.index.lock().slices.containing(version, wanted.start);
            let slice = found.ok_or(ReadFailure::Gone)?.0.slice;
            let (disk, range) = (self.clone(), wanted.clone());
            let read = move || disk.read_blocking(version, range);
            let discard = || self.index.lock().discard(slice);
            let result = self.reads.run(&self.threads, slice, read, discard).await;
            match result.unwrap_or_else(|timeout| Err(self.timed_out(timeout))) {
                // Another reader may have asked for a different part of the slice.
                Ok(chunk) if !chunk.range().contains(&wanted.start) => {}
                Err(ReadFailure::Gone) => {
                    self.wait_for_removal(slice).await;
                    return Err(ReadFailure::Gone);
                }
                result => return result,
            }
        }
    }

    /// Until a dropped slice's file is removed, its bytes could be fetched but not stored again.
    async fn wait_for_removal(&self, slice: SliceId) {
        let is_deleted =
            |index: &DiskIndex| (index.slices.0.get(&slice)).is_some_and(|it| it.is_deleted);
        self.wait_for_writer(is_deleted).await;
    }

    /// Drops the versions that a look-up was reading when it hung.
    pub fn discard_unknown(&self, key: KeyHash, known: &[Version]) {
        for version in self.versions(key) {
            if !known.contains(&version) {
                self.discard(version);
            }
        }
    }

    /// Counts the fault.
    pub fn timed_out(&self, timeout: DiskTimeout) -> ReadFailure {
        self.read_failed(&timeout.into());
        match timeout {
            DiskTimeout::JobHung => ReadFailure::Gone,
            DiskTimeout::NoProgress => ReadFailure::Unavailable,
        }
    }

    /// Whether [`Self::find`] might find anything beside what is `known`.
    pub fn may_contain(&self, key: KeyHash, known: &[Version]) -> bool {
        !self.directory.is_loaded(Bucket::of(key))
            || self
                .versions(key)
                .iter()
                .any(|version| !known.contains(version))
    }

    /// The versions of a key that may be served.
    pub fn versions(&self, key: KeyHash) -> Vec<Version> {
        let index = self.index.lock();
        let versions = index.slices.versions(key..=key).map(|(version, _)| version);
        let is_served = |version: &Version| {
            !index.hidden.contains(version) && index.slices.of_version(*version).next().is_some()
        };
        versions.filter(is_served).collect()
    }

    /// Where the slice that has the byte at `position` ends, and its id in the policy.
    pub fn slice_at(&self, version: Version, position: u64) -> Option<(u64, ItemId)> {
        let (name, item) = self.index.lock().slices.containing(version, position)?;
        Some((name.end(), item))
    }

    pub fn next_start(&self, version: Version, position: u64) -> Option<u64> {
        self.index.lock().slices.next_start(version, position)
    }

    pub fn hit(&self, item: ItemId) {
        self.index.lock().hit(item);
    }

    /// Counts a hit on a version's first slice.
    pub fn touch(&self, version: Version) {
        let mut index = self.index.lock();
        let first = index.slices.of_version(version).next();
        if let Some(item) = first.map(|name| index.slices.0[&name.slice].item) {
            index.hit(item);
        }
    }

    /// Records new headers. Only the first slice is rewritten, since that is the one that is read.
    pub fn update_metadata(&self, version: Version, metadata: &Metadata) {
        let (encoded, groups) = (metadata.encode(), metadata.groups());
        let mut index = self.index.lock();
        let first = index.slices.of_version(version).next();
        if let Some(name) = first.filter(|_| index.backlog <= 2 * MAX_BACKLOG) {
            index.update_metadata(name, encoded, groups);
        }
    }

    /// Hides a version from new requests, until it is [discarded](Self::discard).
    pub fn hide(&self, version: Version) {
        self.index.lock().hidden.insert(version);
    }

    pub fn discard(&self, version: Version) {
        self.index.lock().discard_version(version);
    }

    /// The version's slices, if they make up all `length` bytes.
    pub fn footprint(&self, version: Version, length: u64) -> Option<Vec<(ItemId, u64, bool)>> {
        let index = self.index.lock();
        let slices = index.slices.of_version(version);
        let held: u64 = slices.map(|name| u64::from(name.info.length)).sum();
        (held == length).then(|| index.footprint(version))
    }

    pub fn pin(&self, pins: foldhash::HashMap<ItemId, u64>) {
        self.index.lock().pin(pins);
    }

    pub fn set_prices(&self, list: &Arc<PriceList>) {
        self.index.lock().set_prices(list);
    }

    pub fn reconfigure(&self, settings: &config::CacheConfig) {
        *self.min_free.lock() = settings.disk_reserve;
        self.index.lock().reconfigure(settings);
    }

    pub fn used_and_capacity(&self) -> (u64, u64) {
        let index = self.index.lock();
        (index.used(), index.capacity)
    }

    pub fn usage(&self) -> DiskUsage {
        let index = self.index.lock();
        DiskUsage {
            capacity: index.capacity,
            used: index.used(),
            slices: index.slices.0.len(),
            evictions: index.evictions,
            read_faults: self.faults.reads.load(Relaxed),
            write_faults: self.faults.writes.load(Relaxed),
            backlog: index.backlog,
            is_loaded: Bucket::all().all(|bucket| self.directory.is_loaded(bucket)),
        }
    }

    /// Blocks until all that is queued has been written, or for a few seconds.
    pub fn flush(&self) {
        let started = Instant::now();
        while self.index.lock().backlog > 0 && started.elapsed() < Duration::from_secs(5) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
