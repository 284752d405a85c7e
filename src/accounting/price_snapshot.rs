//! One link's current prices, published so that routing can read them without a lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;

use crate::billing::{CapReached, Quote};

/// There is one for each link name, for the life of the process. Only the thread that holds the
/// `AccountingState` lock publishes to it.
pub struct PriceSnapshot {
    pub name: Arc<str>,
    quote: ArcSwap<Result<Quote, CapReached>>,
    expected: ArcSwap<Quote>,
    mean_fetch_size: AtomicU64,
    flush_threshold: AtomicU64,
}

impl PriceSnapshot {
    pub fn new(name: Arc<str>) -> Self {
        Self {
            name,
            quote: ArcSwap::from_pointee(Ok(Quote::default())),
            expected: ArcSwap::default(),
            mean_fetch_size: AtomicU64::new(1),
            flush_threshold: AtomicU64::new(MAX_FLUSH_THRESHOLD),
        }
    }

    pub fn quote(&self) -> Result<Quote, CapReached> {
        **self.quote.load()
    }

    pub fn expected(&self) -> Quote {
        **self.expected.load()
    }

    /// The size to assume for a fetch; the same for every link.
    pub fn mean_fetch_size(&self) -> u64 {
        self.mean_fetch_size.load(Relaxed)
    }

    /// The bytes that a `UsageMeter` may count before it flushes them to the ledger.
    pub fn flush_threshold(&self) -> u64 {
        self.flush_threshold.load(Relaxed)
    }

    pub fn publish(&self, quote: Result<Quote, CapReached>, left_before_step: Option<u64>) {
        let previous = self.quote();
        if quote != previous {
            match (previous, quote) {
                (Ok(_), Err(cap)) => tracing::warn!(
                    "link `{}` has stopped: {cap}; to use it sooner, raise its `cap` and reload",
                    self.name
                ),
                (Err(_), Ok(_)) => tracing::info!("link `{}` is no longer stopped", self.name),
                _ => {}
            }
            self.quote.store(Arc::new(quote));
        }
        // Near a cap or a change of price, usage meters flush so often that even a thousand at once
        // cannot pass it unnoticed.
        let batch = left_before_step.map_or(MAX_FLUSH_THRESHOLD, |left| {
            (left / 1024).min(MAX_FLUSH_THRESHOLD)
        });
        self.flush_threshold.store(batch, Relaxed);
    }

    pub fn publish_expected(&self, expected: Quote, mean_fetch: u64) {
        if expected != self.expected() {
            self.expected.store(Arc::new(expected));
        }
        self.mean_fetch_size.store(mean_fetch, Relaxed);
    }
}

const MAX_FLUSH_THRESHOLD: u64 = 256 * 1024;
