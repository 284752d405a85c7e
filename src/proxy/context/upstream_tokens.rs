//! The `Authorization` values that an upstream's challenges have led to.
//!
//! Invariant: they are held only in memory, by the route whose credentials obtained them.

use std::sync::Arc;

use http::HeaderValue;
use moka::sync::Cache;
use tokio::sync::Mutex;
use tokio::time::Instant;

pub struct UpstreamTokens(Cache<String, Arc<TokenSlot>>);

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
        Self(cache.weigher(weight).build())
    }

    /// `scope` is the part of the upstream that one token covers.
    pub fn slot(&self, scope: &str) -> Arc<TokenSlot> {
        self.0.get_with_by_ref(scope, Arc::default)
    }
}

const MAX_BYTES: u64 = 8 << 20;
const TYPICAL_TOKEN_LEN: usize = 4 << 10;
