//! Keeps the whole process under `limits.memory`.
//!
//! As memory runs short, buffers shrink first. Then new transfers wait, and are refused if no memory
//! comes free: those from upstream before those from the cache. Last, new connections are refused.
//!
//! Each transfer reserves what it can hold when its client stalls, since it may stall at any time.
//! The resident size is watched too. If memory that nothing reserves stays high, the cache shrinks.

mod cache_reduction;
mod resident;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::time::{Instant, sleep};

use self::cache_reduction::{MemoryUse, next_reduction};
use self::resident::ResidentSize;
use super::fetch_planner::budget::BufferBudget;
use super::memory::body_file::BodyFile;
use crate::config::MemoryPlan;

pub struct MemoryLimit {
    plan: ArcSwapOption<MemoryPlan>,
    buffers: Arc<BufferBudget>,
    /// How much the memory tier holds. It may still grow to its full size.
    cached: Arc<AtomicU64>,
    /// How much of that size the memory tier has given up.
    cache_reduction: AtomicU64,
    reduction_warning: Once,
    disk_slices: AtomicU64,
    /// Indexed by [`Purpose`].
    reserved: [Arc<AtomicU64>; 7],
    resident: ResidentSize,
}

/// Memory that is reserved until this is dropped.
pub struct MemoryPermit {
    reserved: Arc<AtomicU64>,
    bytes: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("too many transfers are using memory; see `limits.memory`")]
pub struct OutOfMemory;

/// `None` if there is no limit, or if too little is needed to count.
type Reservation = Result<Option<MemoryPermit>, OutOfMemory>;

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Delta,
    /// A body from upstream, or an upload.
    Relay,
    Tunnel,
    Window,
    Request,
    Hit,
    Connection,
}

impl Purpose {
    /// In percent of the headroom: the most that it may hold, and the least that it leaves free.
    /// A flood of one kind therefore leaves room for the kinds after it.
    fn shares(self) -> (u64, u64) {
        match self {
            Self::Delta => (75, 25),
            Self::Relay => (40, 25),
            Self::Tunnel => (60, 25),
            Self::Window => (40, 15),
            Self::Request => (17, 15),
            Self::Hit => (60, 6),
            Self::Connection => (80, 3),
        }
    }
}

impl MemoryLimit {
    pub(super) fn new(
        buffers: Arc<BufferBudget>,
        cached: Arc<AtomicU64>,
        body_file: Option<Arc<BodyFile>>,
    ) -> Self {
        Self {
            plan: ArcSwapOption::empty(),
            buffers,
            cached,
            cache_reduction: AtomicU64::new(0),
            reduction_warning: Once::new(),
            disk_slices: AtomicU64::new(0),
            reserved: Default::default(),
            resident: ResidentSize::new(body_file),
        }
    }

    pub fn set(&self, plan: Option<MemoryPlan>) {
        self.plan.store(plan.map(Arc::new));
        self.buffers.set_memory_short(false);
    }

    /// Counts the disk tier's index.
    pub fn set_disk_slices(&self, slices: usize) {
        self.disk_slices.store(slices as u64, Relaxed);
    }

    /// `None` if there is no limit.
    pub fn limit(&self) -> Option<u64> {
        self.plan.load().as_deref().map(|plan| plan.limit)
    }

    /// The memory that counts towards the limit.
    pub fn used(&self) -> u64 {
        self.resident.get()
    }

    pub fn cache_reduction(&self) -> u64 {
        self.cache_reduction.load(Relaxed)
    }

    pub fn reserve_for_connection(&self) -> Reservation {
        self.try_reserve(Purpose::Connection, CONNECTION_BYTES)
    }

    /// Reserves memory for a response body from the cache.
    pub async fn reserve_for_reader(&self) -> Reservation {
        self.reserve(Purpose::Hit, READER_BYTES).await
    }

    /// Reserves memory for an upstream request that is about to be sent.
    pub async fn reserve_for_request(&self) -> Reservation {
        retry(|| {
            // Its response could not wait for a window, so it waits here until there is one.
            self.try_reserve(Purpose::Window, WINDOW_BYTES)?;
            self.try_reserve(Purpose::Request, REQUEST_BYTES)
        })
        .await
    }

    /// Reserves memory for the part of an HTTP/2 body that arrives whether or not it is read.
    pub fn reserve_for_window(&self, length: Option<u64>) -> Reservation {
        let bytes = length.unwrap_or(u64::MAX).min(WINDOW_BYTES);
        self.try_reserve(Purpose::Window, bytes)
    }

    /// Reserves memory for an upload or for a body from upstream.
    pub async fn reserve_for_fetch(&self, length: Option<u64>) -> Reservation {
        match length.unwrap_or(u64::MAX) {
            ..=READER_BYTES => Ok(None),
            length => self.reserve(Purpose::Relay, length.min(BODY_BYTES)).await,
        }
    }

    pub async fn reserve_for_tunnel(&self) -> Reservation {
        self.reserve(Purpose::Tunnel, TUNNEL_BYTES).await
    }

    /// Does not wait, since the body can be sent as it is.
    pub fn reserve_for_delta(&self, bytes: u64) -> Reservation {
        self.try_reserve(Purpose::Delta, bytes)
    }

    /// Whether more may be read from a client that has already sent much. A new request is
    /// stopped before one that is under way.
    pub fn has_room_for_input(&self, is_new_request: bool) -> bool {
        let least_free = if is_new_request { 30 } else { 15 };
        (self.plan.load().as_deref())
            .is_none_or(|plan| self.measured(plan) + plan.headroom / 100 * least_free <= plan.limit)
    }

    /// Waits until [`Self::has_room_for_input`].
    pub async fn wait_for_input_room(&self, is_new_request: bool) -> Result<(), OutOfMemory> {
        let has_room = || self.has_room_for_input(is_new_request);
        retry(|| has_room().then_some(()).ok_or(OutOfMemory)).await
    }

    /// Lets buffers grow again if there is room, and returns how much of its size the memory tier
    /// must give up. To be called about once a second.
    pub(super) fn recheck(&self) -> u64 {
        let reduction = self.plan.load().as_deref().map_or(0, |plan| {
            next_reduction(plan, self.cache_reduction(), self.usage(plan))
        });
        self.cache_reduction.store(reduction, Relaxed);
        if reduction > 0 {
            self.reduction_warning.call_once(|| {
                tracing::warn!(
                    "the memory cache is shrinking, to stay within `limits.memory`; \
                     the metric farthing_store_reduction_bytes shows by how much"
                );
            });
        }
        reduction
    }

    async fn reserve(&self, purpose: Purpose, bytes: u64) -> Reservation {
        retry(|| self.try_reserve(purpose, bytes)).await
    }

    fn try_reserve(&self, purpose: Purpose, bytes: u64) -> Reservation {
        let plan = self.plan.load();
        let Some(plan) = plan.as_deref() else {
            return Ok(None);
        };
        let ((most, least_free), percent) = (purpose.shares(), plan.headroom / 100);
        let used = match purpose {
            // Small hits need only a connection, so the reservations of a flood do not stop them.
            Purpose::Connection => self.measured(plan),
            _ => self.usage(plan).expected(),
        };
        if used + bytes > plan.limit - least_free * percent {
            return Err(OutOfMemory);
        }
        let reserved = &self.reserved[purpose as usize];
        let add = |held: u64| Some(held + bytes).filter(|&sum| sum <= most * percent);
        (reserved.fetch_update(Relaxed, Relaxed, add)).map_err(|_| OutOfMemory)?;
        let reserved = reserved.clone();
        Ok(Some(MemoryPermit { reserved, bytes }))
    }

    /// Shrinks buffers if the use is high.
    fn usage(&self, plan: &MemoryPlan) -> MemoryUse {
        let reserved: u64 = self.reserved.iter().map(|it| it.load(Relaxed)).sum();
        let index = plan.headroom_for_index(self.disk_slices.load(Relaxed));
        let usage = MemoryUse {
            measured: self.measured(plan),
            promised: plan.limit - plan.headroom + index + reserved,
        };
        let short_above = plan.limit - plan.headroom.saturating_sub(index) / 4 * 3;
        (self.buffers).set_memory_short(usage.expected() > short_above);
        usage
    }

    /// What the process would use with a full cache.
    fn measured(&self, plan: &MemoryPlan) -> u64 {
        let not_available = self.cached.load(Relaxed) + self.cache_reduction();
        self.resident.get() + plan.cache.saturating_sub(not_available)
    }
}

/// The allocator returns memory in its own time, with no event to wait for.
async fn retry<T>(attempt: impl Fn() -> Result<T, OutOfMemory>) -> Result<T, OutOfMemory> {
    let mut deadline = None;
    loop {
        if let Ok(done) = attempt() {
            return Ok(done);
        }
        if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + WAIT_TIMEOUT) {
            return Err(OutOfMemory);
        }
        Box::pin(sleep(RETRY_INTERVAL.mul_f64(rand::random_range(0.5..1.5)))).await;
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.reserved.fetch_sub(self.bytes, Relaxed);
    }
}

/// The task, and its first buffers with the start of a request.
const CONNECTION_BYTES: u64 = 24 * 1024;
/// One of the smallest chunks, and the state of the response.
const READER_BYTES: u64 = 20 * 1024;
/// The upstream connection, its first buffers, and the state of the request.
const REQUEST_BYTES: u64 = 48 * 1024;
/// The flow-control window of an upstream HTTP/2 connection.
const WINDOW_BYTES: u64 = 1024 * 1024;
/// The buffers of both connections, the fetch's buffer, and a short slice for the disk.
const BODY_BYTES: u64 = 768 * 1024;
/// A buffer for each direction.
const TUNNEL_BYTES: u64 = 128 * 1024;
/// Shorter than the time-outs of pip and other common clients.
const WAIT_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
