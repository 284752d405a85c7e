//! The memory that transfers share, outside the budget: for windows, and for reads from disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Nothing is refused when it runs out. Transfers make do with less.
pub struct BufferBudget {
    limit: u64,
    used: AtomicU64,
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

    pub fn is_plentiful(&self) -> bool {
        self.used.load(Relaxed) <= self.limit / 2
    }

    pub fn is_spent(&self) -> bool {
        self.used.load(Relaxed) > self.limit
    }

    pub fn is_overdrawn(&self) -> bool {
        self.used.load(Relaxed) > 2 * self.limit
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
