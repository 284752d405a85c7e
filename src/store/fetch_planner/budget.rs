//! Counts the memory that transfers use outside `cache.memory`: fetch buffers and disk reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Nothing is refused when the budget is spent. Transfers use smaller buffers instead.
pub struct BufferBudget {
    limit: u64,
    used: AtomicU64,
    /// Whether the process is nearing `limits.memory`.
    is_memory_short: AtomicBool,
}

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Pressure {
    /// At most half of the budget is used.
    Low,
    Normal,
    /// The budget is spent.
    High,
    /// More than twice the budget is used, or the process is nearing its memory limit.
    Critical,
}

impl BufferBudget {
    pub fn new(limit: u64) -> Arc<Self> {
        let used = AtomicU64::new(0);
        Arc::new(Self {
            limit,
            used,
            is_memory_short: AtomicBool::new(false),
        })
    }

    pub fn take(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    /// The same bytes, counted for as long as any of them is in use.
    pub fn charge(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        let _charge = self.hold(bytes.len() as u64);
        Bytes::from_owner(Charged { bytes, _charge })
    }

    /// Counts `bytes` until the result is dropped.
    pub fn hold(self: &Arc<Self>, bytes: u64) -> BufferCharge {
        self.take(bytes);
        let budget = self.clone();
        BufferCharge { budget, bytes }
    }

    pub fn set_memory_short(&self, is_short: bool) {
        self.is_memory_short.store(is_short, Relaxed);
    }

    /// The most that a reader should take at a time. It holds that much if its client stalls.
    pub fn max_chunk(&self) -> Option<usize> {
        match self.pressure() {
            Pressure::Critical if self.is_memory_short.load(Relaxed) => Some(16 * 1024),
            Pressure::Critical => Some(64 * 1024),
            _ => None,
        }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn pressure(&self) -> Pressure {
        match self.used() {
            _ if self.is_memory_short.load(Relaxed) => Pressure::Critical,
            used if used <= self.limit / 2 => Pressure::Low,
            used if used <= self.limit => Pressure::Normal,
            used if used <= 2 * self.limit => Pressure::High,
            _ => Pressure::Critical,
        }
    }
}

pub struct BufferCharge {
    budget: Arc<BufferBudget>,
    bytes: u64,
}

struct Charged {
    bytes: Bytes,
    _charge: BufferCharge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for BufferCharge {
    fn drop(&mut self) {
        self.budget.release(self.bytes);
    }
}
