//! Remembers what a mirror needs in order to ask a registry who may read a repository.
//!
//! Invariant: it holds no client's credentials.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use moka::sync::Cache;

use crate::http_cache::RequestUrl;
use crate::presets::MirrorRule;

pub struct MirrorAuthCache {
    /// By repository, the blob that was last read from it with credentials.
    blobs: Cache<String, Arc<Blob>>,
    /// By repository, the mirror's own anonymous token, or `None` if it could not get one.
    anonymous_tokens: Cache<String, Option<HeaderValue>>,
}

pub struct Blob {
    pub url: RequestUrl,
    pub rule: MirrorRule,
}

impl MirrorAuthCache {
    pub fn new() -> Self {
        let token_size = |name: &String, token: &Option<HeaderValue>| {
            (name.len() + token.as_ref().map_or(0, HeaderValue::len)) as u32
        };
        Self {
            blobs: (Cache::builder().max_capacity(MAX_BYTES))
                .weigher(|_, blob: &Arc<Blob>| blob.url.as_str().len() as u32)
                .build(),
            anonymous_tokens: (Cache::builder().max_capacity(MAX_BYTES))
                .weigher(token_size)
                .time_to_live(TOKEN_LIFETIME)
                .build(),
        }
    }

    /// Does nothing unless `url` is of a registry's blob.
    pub fn record_blob(&self, url: &RequestUrl, rule: &MirrorRule) {
        if let Some(repository) = rule.repository().filter(|_| rule.is_blob())
            && let Some(url) = url.join(url.path())
        {
            let rule = rule.clone();
            self.blobs.insert(repository, Blob { url, rule }.into());
        }
    }

    pub fn blob_in(&self, repository: &str) -> Option<Arc<Blob>> {
        self.blobs.get(repository)
    }

    pub fn anonymous_token(&self, repository: &str) -> Option<Option<HeaderValue>> {
        self.anonymous_tokens.get(repository)
    }

    pub fn set_anonymous_token(&self, repository: &str, token: Option<HeaderValue>) {
        self.anonymous_tokens.insert(repository.to_owned(), token);
    }
}

const MAX_BYTES: u64 = 1 << 20;
/// A registry's token is good for at least 60 s.
const TOKEN_LIFETIME: Duration = Duration::from_secs(45);
