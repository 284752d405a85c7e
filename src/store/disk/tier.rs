//! What the disk tier's readers, its writer and its purges share.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::ReadWriteFlags;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::buckets::{Bucket, CacheDirectory};
use super::format::file_name::SliceId;
use super::index::DiskIndex;
use super::open_files::OpenFiles;
use super::threads::{DiskThreads, SharedJobs};
use super::url_list::UrlList;

/// A bucket's lock is taken before the index's, and no I/O is done under the index's.
pub struct Disk {
    pub(super) index: Mutex<DiskIndex>,
    pub(super) directory: CacheDirectory,
    pub(super) urls: UrlList,
    pub threads: Arc<DiskThreads>,
    /// Apart from `threads`, which may all be waiting for the lock of the bucket that is edited.
    pub(super) edit_threads: Arc<DiskThreads>,
    pub(super) reads: SharedJobs<SliceId, Result<ReadChunk, ReadFailure>>,
    /// Set, to the flags for reading, if request threads may open and read files themselves.
    pub(super) inline_reads: OnceLock<ReadWriteFlags>,
    pub(super) open_files: OpenFiles,
    /// The free space to leave on the file system.
    pub(super) min_free: Mutex<Option<u64>>,
    pub(super) written: Notify,
    pub(super) faults: DiskFaults,
    /// Set once an upgrade has handed the files to another process.
    pub(super) successor: Mutex<Option<ChangeReporter>>,
}

pub type ChangeReporter = Arc<dyn Fn(DiskChange) -> bool + Send + Sync>;

/// What a replaced process has stored. Each holds the name of a slice's file.
#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum DiskChange {
    Created(String),
    /// New metadata, in base64, for a file that exists.
    Metadata(String, String),
}

/// Bytes of one slice that have passed their checksums.
#[derive(Clone)]
pub struct ReadChunk {
    pub start: u64,
    pub bytes: Bytes,
    pub is_whole_slice: bool,
}

impl ReadChunk {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.bytes.len() as u64
    }
}

#[derive(Clone, Copy)]
pub enum ReadFailure {
    /// The slice has been evicted, or dropped as faulty. A later fetch may store it again.
    Gone,
    /// The slice is kept, but the disk has stopped or the process is short of descriptors.
    Unavailable,
}

#[derive(Default)]
pub struct DiskFaults {
    pub reads: AtomicU64,
    pub writes: AtomicU64,
    last_logged: Mutex<Option<Instant>>,
}

impl Disk {
    /// Makes sure that the index has the bucket's files. Blocks.
    pub(super) fn load(&self, bucket: Bucket) -> io::Result<()> {
        self.directory.load(bucket, |names| {
            // A little at a time, since requests take this lock too.
            for names in names.chunks(256) {
                let mut index = self.index.lock();
                names.iter().for_each(|&name| index.restore(name));
            }
        })
    }

    pub(super) fn read_failed(&self, error: &io::Error) {
        self.faults.reads.fetch_add(1, Relaxed);
        self.log("read", error);
    }

    pub(super) fn write_failed(&self, error: &io::Error) {
        self.faults.writes.fetch_add(1, Relaxed);
        self.log("write", error);
    }

    fn log(&self, verb: &str, error: &io::Error) {
        let mut last = self.faults.last_logged.lock();
        if last.is_none_or(|last| last.elapsed() > Duration::from_secs(60)) {
            *last = Some(Instant::now());
            let folder = self.directory.root.display();
            tracing::warn!(
                "cannot {verb} a slice in {folder}, so it will be fetched again: {error}"
            );
        }
    }
}
