//! Remembers which credentials a mirror's upstream has recently accepted, for use in an outage.
//!
//! Invariant: credentials are held only as hashes, and only in memory.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use moka::sync::Cache;

use crate::http_cache::{CacheKey, RequestUrl};
use crate::presets::{MirrorRule, fingerprint};

pub struct MirrorAuthCache {
    accepted: Cache<[u8; 32], ()>,
    /// By repository, the blob that was last read from it with credentials.
    blobs: Cache<String, Arc<Blob>>,
}

pub struct Blob {
    pub target: RequestUrl,
    pub rule: MirrorRule,
}

impl MirrorAuthCache {
    pub fn new() -> Self {
        let accepted = Cache::builder().max_capacity(MAX_ACCEPTED);
        Self {
            accepted: accepted.time_to_live(ACCEPTED_LIFETIME).build(),
            blobs: (Cache::builder().max_capacity(MAX_BLOB_URL_BYTES))
                .weigher(|_, blob: &Arc<Blob>| blob.target.as_str().len() as u32)
                .build(),
        }
    }

    pub fn record_accepted(
        &self,
        (target, request): (&RequestUrl, &HeaderMap),
        rule: &MirrorRule,
        version: &HeaderValue,
    ) {
        let Some(print) = fingerprint(&rule.key, version, request) else {
            return;
        };
        self.accepted.insert(print, ());
        if let Some(repository) = rule.repository(target).filter(|_| rule.is_blob())
            && let Some(target) = target.join(target.path())
        {
            let rule = rule.clone();
            self.blobs.insert(repository, Blob { target, rule }.into());
        }
    }

    pub fn was_accepted(&self, key: &CacheKey, request: &HeaderMap, version: &HeaderValue) -> bool {
        fingerprint(key, version, request).is_some_and(|print| self.accepted.contains_key(&print))
    }

    pub fn blob_in(&self, repository: &str) -> Option<Arc<Blob>> {
        self.blobs.get(repository)
    }
}

const MAX_ACCEPTED: u64 = 50_000;
const ACCEPTED_LIFETIME: Duration = Duration::from_hours(1);
const MAX_BLOB_URL_BYTES: u64 = 1 << 20;
