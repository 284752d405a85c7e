//! Remembers which credentials a mirror's upstream has recently accepted, for use in an outage.
//!
//! Invariant: clients' credentials are held only as hashes, and only in memory.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use moka::sync::Cache;
use ring::digest::{SHA256, digest};

use crate::http_cache::RequestUrl;
use crate::presets::MirrorRule;

pub struct MirrorAuthCache {
    accepted: Cache<[u8; 32], ()>,
    /// By repository, the blob that was last read from it with credentials.
    blobs: Cache<String, Arc<Blob>>,
    /// By repository, the mirror's own anonymous token, or `None` if it could not get one.
    anonymous_tokens: Cache<String, Option<HeaderValue>>,
}

pub struct Blob {
    pub url: RequestUrl,
    pub rule: MirrorRule,
}

type Asked<'a> = (&'a RequestUrl, &'a HeaderMap);

impl MirrorAuthCache {
    pub fn new() -> Self {
        let accepted = Cache::builder().max_capacity(MAX_ACCEPTED);
        let token_size = |name: &String, token: &Option<HeaderValue>| {
            (name.len() + token.as_ref().map_or(0, HeaderValue::len)) as u32
        };
        Self {
            accepted: accepted.time_to_live(ACCEPTED_LIFETIME).build(),
            blobs: (Cache::builder().max_capacity(MAX_BYTES))
                .weigher(|_, blob: &Arc<Blob>| blob.url.as_str().len() as u32)
                .build(),
            anonymous_tokens: (Cache::builder().max_capacity(MAX_BYTES))
                .weigher(token_size)
                .time_to_live(TOKEN_LIFETIME)
                .build(),
        }
    }

    pub fn record_accepted(&self, asked: Asked, rule: &MirrorRule, version: &HeaderValue) {
        let Some(acceptance) = acceptance(asked, rule, version) else {
            return;
        };
        self.accepted.insert(acceptance, ());
        if let Some(repository) = rule.repository().filter(|_| rule.is_blob())
            && let Some(url) = asked.0.join(asked.0.path())
        {
            let rule = rule.clone();
            self.blobs.insert(repository, Blob { url, rule }.into());
        }
    }

    pub fn record_refused(&self, asked: Asked, rule: &MirrorRule, version: &HeaderValue) {
        if let Some(acceptance) = acceptance(asked, rule, version) {
            self.accepted.invalidate(&acceptance);
        }
    }

    pub fn was_accepted(&self, asked: Asked, rule: &MirrorRule, version: &HeaderValue) -> bool {
        acceptance(asked, rule, version).is_some_and(|it| self.accepted.contains_key(&it))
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

/// A hash of these credentials, for this version of this object.
fn acceptance((url, request): Asked, rule: &MirrorRule, version: &HeaderValue) -> Option<[u8; 32]> {
    let credentials = rule.fingerprint(url, request)?;
    let parts = [
        &credentials,
        rule.key.as_str().as_bytes(),
        version.as_bytes(),
    ];
    digest(&SHA256, &parts.join(&b'\n'))
        .as_ref()
        .try_into()
        .ok()
}

const MAX_ACCEPTED: u64 = 50_000;
pub const ACCEPTED_LIFETIME: Duration = Duration::from_hours(1);
const MAX_BYTES: u64 = 1 << 20;
/// A registry's token is good for at least 60 s.
const TOKEN_LIFETIME: Duration = Duration::from_secs(45);
