//! The `Authorization` values that an upstream's challenges have led to.
//!
//! Invariant: they are held only in memory, by the route whose credentials obtained them.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use moka::sync::Cache;
use tokio::sync::Mutex;
use tokio::time::Instant;

pub struct UpstreamTokens {
    slots: Cache<String, Arc<TokenSlot>>,
    last_warning: parking_lot::Mutex<Option<Instant>>,
}

/// Locked while a token is requested, so that concurrent requests cause one exchange.
pub type TokenSlot = Mutex<Option<UpstreamToken>>;

pub struct UpstreamToken {
    pub authorization: HeaderValue,
    pub expires: Instant,
}

impl UpstreamTokens {
    pub fn new() -> Self {
        let weight = |scope: &String, _: &_| (scope.len() + TYPICAL_TOKEN_LEN) as u32;
        let cache = Cache::builder().max_capacity(MAX_BYTES);
        Self {
            slots: cache.weigher(weight).build(),
            last_warning: None.into(),
        }
    }

    /// `scope` is the part of the upstream that one token covers.
    pub fn slot(&self, scope: &str) -> Arc<TokenSlot> {
        self.slots.get_with_by_ref(scope, Arc::default)
    }

    /// Whether a refusal of the credentials is to be logged now. If so, the next few are not.
    pub fn may_warn(&self) -> bool {
        let mut last = self.last_warning.lock();
        last.take_if(|it| it.elapsed() > WARNING_INTERVAL);
        let is_due = last.is_none();
        last.get_or_insert_with(Instant::now);
        is_due
    }
}

const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const MAX_BYTES: u64 = 8 << 20;
const TYPICAL_TOKEN_LEN: usize = 4 << 10;
