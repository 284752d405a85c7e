//! One link's current prices, published so that routing can read them without a lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

use crate::money::{Quote, Stopped};

/// There is one for each link name, for the life of the process. Only the thread that holds the
/// `AccountingState` lock publishes to it.
pub struct Board {
    pub name: Arc<str>,
    quote: ArcSwap<Result<Quote, Stopped>>,
    expected: ArcSwap<Quote>,
    mean_fetch: AtomicU64,
    batch: AtomicU64,
}

impl Board {
    pub fn new(name: Arc<str>) -> Self {
        Self {
            name,
            quote: ArcSwap::from_pointee(Ok(Quote::default())),
            expected: ArcSwap::default(),
            mean_fetch: AtomicU64::new(1),
            batch: AtomicU64::new(LARGEST_BATCH),
        }
    }

    pub fn quote(&self) -> Result<Quote, Stopped> {
        **self.quote.load()
    }

    pub fn expected(&self) -> Quote {
        **self.expected.load()
    }

    /// The size to assume for a fetch; the same for every link.
    pub fn mean_fetch(&self) -> u64 {
        self.mean_fetch.load(Relaxed)
    }

    /// The bytes that a `UsageMeter` may count before it flushes them to the ledger.
    pub fn batch(&self) -> u64 {
        self.batch.load(Relaxed)
    }

    pub fn post(&self, quote: Result<Quote, Stopped>, left_before_cap: Option<u64>) {
        if quote != self.quote() {
            self.quote.store(Arc::new(quote));
        }
        // Near a cap, usage meters flush so often that even a thousand at once cannot exceed it.
        let batch = left_before_cap.map_or(LARGEST_BATCH, |left| (left / 1024).min(LARGEST_BATCH));
        self.batch.store(batch, Relaxed);
    }

    pub fn post_outlook(&self, expected: Quote, mean_fetch: u64) {
        if expected != self.expected() {
            self.expected.store(Arc::new(expected));
        }
        self.mean_fetch.store(mean_fetch, Relaxed);
    }
}

const LARGEST_BATCH: u64 = 256 * 1024;
