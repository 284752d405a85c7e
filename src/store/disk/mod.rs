//! The disk tier: one file for each slice, under a policy of its own.
//!
//! The catalog, in memory, decides and remembers. One thread writes behind it, and a slice is
//! served from memory until its file is there. Here, only `flush` blocks.

mod catalog;
mod description;
mod file;
mod folder;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod name;
mod reading;
mod slots;
mod sweep;
mod tier;
mod writer;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use self::catalog::{Catalog, Change};
pub use self::description::Description;
use self::folder::{Bucket, Folder};
pub use self::name::Version;
use self::name::{BLOCK, Label, Name, Place};
pub use self::reading::LEAST_READ;
pub use self::tier::Disk;
use super::items::KeyHash;
use super::pricing::{PriceList, Route};
use crate::config;
use crate::policy::{ItemId, Refusal};

/// A slice that is about to arrive.
pub struct Proposal {
    pub version: Version,
    pub range: Range<u64>,
    /// How much of `range` is likely to come.
    pub expected: u64,
    pub route: Route,
    pub all_or_nothing: bool,
    pub is_vouched_for: bool,
}

/// Room for a slice. It is to be [fulfilled](Disk::fulfil) or [released](Disk::release).
pub struct Claim {
    item: ItemId,
    name: Name,
}

pub enum Verdict {
    Admitted(Claim),
    AlreadyHeld,
    Refused(Refusal),
    /// Too much is waiting to be written.
    Busy,
}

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
    /// Serves at once. The index is loaded in the background, or a bucket when it is asked about.
    pub fn open(
        root: &Path,
        settings: &config::Cache,
        prices: Arc<PriceList>,
    ) -> io::Result<Arc<Self>> {
        let (queue, queued) = mpsc::channel();
        let disk = Arc::new(Self {
            catalog: Mutex::new(Catalog::new(settings, prices, queue)),
            folder: Folder::new(root.to_owned()),
            reserve: Mutex::new(settings.disk_reserve),
            written: Default::default(),
            faults: Default::default(),
        });
        let (thread, weak) = (std::thread::Builder::new(), Arc::downgrade(&disk));
        thread
            .name("disk-writer".into())
            .spawn(move || writer::run(&weak, &queued))?;
        Ok(disk)
    }

    /// Whether [`Self::recall`] might find anything beside what is `known`.
    pub fn may_hold(&self, key: KeyHash, known: &[Version]) -> bool {
        !self.folder.is_loaded(Bucket::of(key))
            || self
                .versions(key)
                .iter()
                .any(|version| !known.contains(version))
    }

    /// Those of a key that may be served.
    pub fn versions(&self, key: KeyHash) -> Vec<Version> {
        let catalog = self.catalog.lock();
        let versions = catalog
            .slots
            .versions(key..=key)
            .map(|(version, _)| version);
        let is_served = |version: &Version| {
            !catalog.hidden.contains(version) && catalog.slots.of_version(*version).next().is_some()
        };
        versions.filter(is_served).collect()
    }

    /// Where the slice that has the byte at `position` ends, and its name to the policy.
    pub fn slice_at(&self, version: Version, position: u64) -> Option<(u64, ItemId)> {
        let (name, item) = self.catalog.lock().slots.holding(version, position)?;
        Some((name.end(), item))
    }

    pub fn next_start(&self, version: Version, position: u64) -> Option<u64> {
        self.catalog.lock().slots.next_start(version, position)
    }

    pub fn hit(&self, item: ItemId) {
        self.catalog.lock().hit(item);
    }

    /// Counts a hit that needed only the head.
    pub fn touch(&self, version: Version) {
        let mut catalog = self.catalog.lock();
        let first = catalog.slots.of_version(version).next();
        if let Some(item) = first.map(|name| catalog.slots.0[&name.place].item) {
            catalog.hit(item);
        }
    }

    /// Decides on the start of the proposed range, and says how far the decision reaches.
    pub fn claim(&self, proposal: Proposal) -> (Verdict, u64) {
        let Proposal {
            version,
            range,
            expected,
            route,
            all_or_nothing,
            is_vouched_for,
        } = proposal;
        let mut catalog = self.catalog.lock();
        if let Some(end) = catalog.slots.obstacle(version, range.start) {
            return (
                Verdict::AlreadyHeld,
                if end > range.start {
                    end.min(range.end)
                } else {
                    range.end
                },
            );
        }
        let next = catalog.slots.next_start(version, range.start);
        let end = next.map_or(range.end, |next| next.min(range.end));
        if catalog.backlog > MOST_BACKLOG {
            return (Verdict::Busy, end);
        }
        let length = expected.min(end - range.start);
        let label = Label {
            length: length as u32,
            blocks: (length + USUAL_DESCRIPTION).div_ceil(BLOCK) as u16,
            all_or_nothing,
            route,
            groups: Default::default(),
            requests: 1,
        };
        let place = Place {
            version,
            start: range.start,
        };
        let name = Name { place, label };
        match catalog.claim(name, is_vouched_for) {
            Ok(item) => (Verdict::Admitted(Claim { item, name }), end),
            Err(refusal) => (Verdict::Refused(refusal), end),
        }
    }

    /// Queues the slice to be written. `false` if its room has been taken away.
    pub fn fulfil(&self, claim: Claim, body: Bytes, description: &Description) -> bool {
        let Claim { item, mut name } = claim;
        name.label.length = body.len() as u32;
        name.label.groups = description.groups();
        let change = Change {
            body: Some(body),
            description: description.encode(),
            groups: name.label.groups,
        };
        self.catalog.lock().fulfil(item, name, change)
    }

    pub fn release(&self, claim: Claim) {
        self.catalog.lock().release(claim.item, claim.name.place);
    }

    /// Waits while much is queued, so that a fast download does not outrun the disk; but not for
    /// long, so that a dead disk does not stop it.
    pub async fn catch_up(&self) {
        let is_behind = || (PACED_BACKLOG..=MOST_BACKLOG).contains(&self.catalog.lock().backlog);
        let caught_up = async {
            loop {
                let written = self.written.notified();
                if !is_behind() {
                    return;
                }
                written.await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_millis(250), caught_up).await;
    }

    /// Records a new head. Only the first slice takes it, since that is the one that is read.
    pub fn describe(&self, version: Version, description: &Description) {
        let (encoded, groups) = (description.encode(), description.groups());
        let mut catalog = self.catalog.lock();
        let first = catalog.slots.of_version(version).next();
        if let Some(name) = first.filter(|_| catalog.backlog <= 2 * MOST_BACKLOG) {
            catalog.describe(name, encoded, groups);
        }
    }

    /// Keeps a version from new requests, until it is [discarded](Self::discard).
    pub fn hide(&self, version: Version) {
        self.catalog.lock().hidden.insert(version);
    }

    pub fn discard(&self, version: Version) {
        self.catalog.lock().discard_version(version);
    }

    /// As the catalog gives it, if the slices make up all `length` bytes.
    pub fn footprint(&self, version: Version, length: u64) -> Option<Vec<(ItemId, u64, bool)>> {
        let catalog = self.catalog.lock();
        let slices = catalog.slots.of_version(version);
        let held: u64 = slices.map(|name| u64::from(name.label.length)).sum();
        (held == length).then(|| catalog.footprint(version))
    }

    pub fn pin(&self, pins: foldhash::HashMap<ItemId, u64>) {
        self.catalog.lock().pin(pins);
    }

    pub fn set_prices(&self, list: &Arc<PriceList>) {
        self.catalog.lock().set_prices(list);
    }

    pub fn reconfigure(&self, settings: &config::Cache) {
        *self.reserve.lock() = settings.disk_reserve;
        self.catalog.lock().reconfigure(settings);
    }

    pub fn capacity(&self) -> u64 {
        self.catalog.lock().capacity
    }

    pub fn usage(&self) -> DiskUsage {
        let catalog = self.catalog.lock();
        DiskUsage {
            capacity: catalog.capacity,
            used: catalog.used(),
            slices: catalog.slots.0.len(),
            evictions: catalog.evictions,
            read_faults: self.faults.reads.load(Relaxed),
            write_faults: self.faults.writes.load(Relaxed),
            backlog: catalog.backlog,
            is_loaded: Bucket::all().all(|bucket| self.folder.is_loaded(bucket)),
        }
    }

    /// Blocks until all that is queued has been written, or for a few seconds.
    pub fn flush(&self) {
        let started = Instant::now();
        while self.catalog.lock().backlog > 0 && started.elapsed() < Duration::from_secs(5) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// With this much waiting to be written, fills slow down; with the next, slices are passed over.
const PACED_BACKLOG: u64 = 8 << 20;
const MOST_BACKLOG: u64 = 32 << 20;
const USUAL_DESCRIPTION: u64 = 600;
