//! Keeps the whole process under `limits.memory`.
//!
//! As memory runs short, buffers shrink first. Then new transfers wait, and are refused if no memory
//! comes free. Last, new connections are refused.
//!
//! Each transfer reserves what it can hold when its client stalls, since it may stall at any time.
//! The resident size is watched too, for the memory that nothing reserves.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::time::{Instant, sleep};

use super::fetch_planner::budget::BufferBudget;
use crate::config::MemoryPlan;

pub struct MemoryLimit {
    plan: ArcSwapOption<MemoryPlan>,
    buffers: Arc<BufferBudget>,
    /// How much the memory tier holds. It may still grow to its full size.
    cached: Arc<AtomicU64>,
    reserved: Arc<AtomicU64>,
    /// Kept open, so that it can be read when descriptors have run out.
    status: Option<File>,
}

/// Memory that is reserved for one transfer, until this is dropped.
pub struct MemoryPermit {
    reserved: Arc<AtomicU64>,
    bytes: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("too many transfers are using memory; see `limits.memory`")]
pub struct OutOfMemory;

impl MemoryLimit {
    pub(super) fn new(buffers: Arc<BufferBudget>, cached: Arc<AtomicU64>) -> Self {
        Self {
            plan: ArcSwapOption::empty(),
            buffers,
            cached,
            reserved: Arc::default(),
            status: File::open("/proc/self/status").ok(),
        }
    }

    pub fn set(&self, plan: Option<MemoryPlan>) {
        self.plan.store(plan.map(Arc::new));
        self.buffers.set_memory_short(false);
    }

    /// Reserves memory for a response body from the cache.
    pub async fn reserve_for_reader(&self) -> Result<Option<MemoryPermit>, OutOfMemory> {
        self.reserve(READER_BYTES).await
    }

    /// Reserves memory for a body or a tunnel from upstream. A short body needs none.
    pub async fn reserve_for_fetch(
        &self,
        length: Option<u64>,
    ) -> Result<Option<MemoryPermit>, OutOfMemory> {
        match length.unwrap_or(u64::MAX) {
            ..=READER_BYTES => Ok(None),
            length => self.reserve(length.min(FETCH_BYTES)).await,
        }
    }

    pub fn may_accept_connection(&self) -> bool {
        (self.plan.load().as_deref()).is_none_or(|plan| self.check(plan) < plan.limit / 50 * 49)
    }

    /// Lets buffers grow again once memory is free. To be called about once a second.
    pub(super) fn recheck(&self) {
        if let Some(plan) = self.plan.load().as_deref() {
            self.check(plan);
        }
    }

    /// Returns `None` if there is no limit.
    async fn reserve(&self, bytes: u64) -> Result<Option<MemoryPermit>, OutOfMemory> {
        let mut deadline = None;
        while let Some(plan) = self.plan.load().as_deref().copied() {
            let add =
                |reserved: u64| Some(reserved + bytes).filter(|&sum| sum <= plan.headroom / 3 * 2);
            // The last tenth is for connections, so that hits are still served.
            if self.check(&plan) + bytes <= plan.limit / 10 * 9
                && self.reserved.fetch_update(Relaxed, Relaxed, add).is_ok()
            {
                let reserved = self.reserved.clone();
                return Ok(Some(MemoryPermit { reserved, bytes }));
            }
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + WAIT_TIMEOUT) {
                return Err(OutOfMemory);
            }
            // The allocator returns memory in its own time, with no event to wait for.
            sleep(RETRY_INTERVAL.mul_f64(rand::random_range(0.5..1.5))).await;
        }
        Ok(None)
    }

    /// Returns what the process would use with a full cache, and shrinks buffers if that is high.
    fn check(&self, plan: &MemoryPlan) -> u64 {
        let unfilled = plan.cache.saturating_sub(self.cached.load(Relaxed));
        let projected = self.resident().unwrap_or(0) + unfilled;
        (self.buffers).set_memory_short(projected > plan.limit - plan.headroom / 4 * 3);
        projected
    }

    fn resident(&self) -> Option<u64> {
        let mut text = [0; 4096];
        let length = self.status.as_ref()?.read_at(&mut text, 0).ok()?;
        let text = String::from_utf8_lossy(&text[..length]);
        let kibibytes = text.split_once("VmRSS:")?.1.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        self.reserved.fetch_sub(self.bytes, Relaxed);
    }
}

/// One of the smallest chunks, and the state of the response.
const READER_BYTES: u64 = 20 * 1024;
/// The connection's read buffers, the fetch's buffer, and a short slice for the disk.
const FETCH_BYTES: u64 = 768 * 1024;
/// Shorter than the time-outs of pip and other common clients.
const WAIT_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
