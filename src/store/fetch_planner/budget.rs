//! Counts the memory that transfers use outside `cache.memory`: fetch buffers and disk reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Nothing is refused when the budget is spent. Transfers use smaller buffers instead.
pub struct BufferBudget {
    limit: u64,
    used: AtomicU64,
}

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Pressure {
    /// At most half of the budget is used.
    Low,
    Normal,
    /// The budget is spent.
    High,
    /// More than twice the budget is used.
    Critical,
}

impl BufferBudget {
    pub fn new(limit: u64) -> Arc<Self> {
        let used = AtomicU64::new(0);
        Arc::new(Self { limit, used })
    }

    pub fn take(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    /// The same bytes, counted for as long as any of them is in use.
    pub fn charge(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        self.take(bytes.len() as u64);
        let allowance = self.clone();
        Bytes::from_owner(Charged { bytes, allowance })
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn pressure(&self) -> Pressure {
        match self.used() {
            used if used <= self.limit / 2 => Pressure::Low,
            used if used <= self.limit => Pressure::Normal,
            used if used <= 2 * self.limit => Pressure::High,
            _ => Pressure::Critical,
        }
    }
}

struct Charged {
    bytes: Bytes,
    allowance: Arc<BufferBudget>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.allowance.release(self.bytes.len() as u64);
    }
}
