//! What a node keeps for sending and receiving deltas: the files that could be bases, and the
//! limits on the memory and threads that deltas use.

mod file_name;
mod journal;
mod similar;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use moka::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinError;

pub use self::file_name::{FileFamily, rank_by_likeness};
pub use self::journal::KnownFile;
pub use self::similar::SimilarFiles;
use crate::http_cache::CacheKey;
use crate::store::{MemoryPermit, Store};

pub struct Deltas {
    pub files: SimilarFiles,
    /// Deltas that were sent lately, for the next child that holds the same base.
    pub recent: Cache<RecentDeltaKey, Bytes>,
    pub counters: DeltaCounters,
    /// One permit for each MiB that transfers may hold between segments.
    memory: Arc<Semaphore>,
    /// A segment needs a core and about [`WORKER_MIB`] while it is being worked on.
    workers: Arc<Semaphore>,
}

/// What one transfer has reserved, among the deltas and under `limits.memory`.
pub struct DeltaMemory {
    _held: OwnedSemaphorePermit,
    _within_limit: Option<MemoryPermit>,
}

#[derive(Clone, Eq, Hash, PartialEq)]
pub struct RecentDeltaKey {
    pub key: CacheKey,
    /// Tells the versions and variants of `key` apart.
    pub received: SystemTime,
    pub base_fingerprint: u64,
}

/// Of the encoded responses that this node has received.
#[derive(Default)]
pub struct DeltaCounters {
    pub encoded_bytes: AtomicU64,
    pub decoded_bytes: AtomicU64,
    /// Transfers that were interrupted, and continued as deltas.
    pub resumed: AtomicU64,
    /// Transfers that could not be decoded, and continued plain.
    pub fallbacks: AtomicU64,
}

impl Deltas {
    /// Blocks.
    pub fn new(state_dir: Option<&Path>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            files: SimilarFiles::open(state_dir),
            recent: (Cache::builder().max_capacity(MAX_RECENT_BYTES))
                .weigher(|id: &RecentDeltaKey, delta: &Bytes| {
                    (size_of_val(id) + id.key.as_str().len() + delta.len()) as u32
                })
                .build(),
            counters: DeltaCounters::default(),
            memory: Semaphore::new(MAX_HELD_MIB).into(),
            workers: Semaphore::new(cores.min(MAX_WORKERS)).into(),
        }
    }

    /// Memory for one transfer. `None` if other transfers keep it all for too long, or if
    /// `limits.memory` leaves too little.
    pub async fn reserve(&self, store: &Store, base_len: Option<u64>) -> Option<DeltaMemory> {
        let (mib, wait) = match base_len {
            // An archive is held as tokens and as text.
            Some(length) => (BUFFERS_MIB + (length * 6) / (1 << 20), MEMORY_WAIT),
            None => (BUFFERS_MIB, Duration::ZERO),
        };
        let mib = mib.min(MAX_TRANSFER_MIB);
        let permit = (self.memory.clone()).acquire_many_owned(mib as u32);
        Some(DeltaMemory {
            _held: tokio::time::timeout(wait, permit).await.ok()?.ok()?,
            _within_limit: (store
                .memory_limit
                .reserve_for_delta((mib + WORKER_MIB) << 20))
            .ok()?,
        })
    }

    /// Runs `work` off the request threads, when a worker is free.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let worker = self.workers.clone().acquire_owned().await;
        let work = move || {
            let _worker = worker;
            work()
        };
        tokio::task::spawn_blocking(work).await
    }
}

const MAX_HELD_MIB: usize = 512;
const MAX_TRANSFER_MIB: u64 = 160;
const WORKER_MIB: u64 = 100;
const BUFFERS_MIB: u64 = 8;
const MEMORY_WAIT: Duration = Duration::from_secs(3);
const MAX_WORKERS: usize = 4;
const MAX_RECENT_BYTES: u64 = 32 << 20;
