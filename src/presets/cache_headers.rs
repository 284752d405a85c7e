//! Rewrites a response's caching headers according to what is known about its file.
//!
//! Invariant: a private response is stored as `no-cache`, so each later client's own request
//! reaches the origin first. The directive is in the stored headers, so it survives config changes.
//!
//! The directives go in `CDN-Cache-Control`, which overrides the origin's `Cache-Control` in this
//! cache and leaves that header unchanged for the client.

use http::header::{
    CACHE_CONTROL, CDN_CACHE_CONTROL, CONTENT_LOCATION, CONTENT_TYPE, ETAG, EXPIRES, IF_MATCH,
    IF_RANGE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, response};
use xxhash_rust::xxh3::xxh3_64;

use super::file_headers::{
    DOCKER_CONTENT_DIGEST, EXPECTED_DIGEST, LENGTH_CHECKED, X_LINKED_ETAG, X_LINKED_SIZE,
    stated_digest,
};
use super::mirror_rule::MirrorRule;
use super::preset::{CacheMode, KeyBy};
use super::request_headers::set;
use crate::http_cache::StoredResponse;

/// What the way to a response has shown about it.
#[derive(Clone, Copy)]
pub struct ResponseProvenance {
    pub was_redirected: bool,
    /// Whether it took credentials to get it, or the origin marked it as `private`.
    pub is_private: bool,
}

impl MirrorRule {
    pub fn rewrite_cache_headers(&self, response: &mut response::Parts, how: ResponseProvenance) {
        drop_checksums_of_part(response);
        let (status, headers) = (response.status, &mut response.headers);
        headers.remove(EXPECTED_DIGEST);
        let size = (headers.get(X_LINKED_SIZE)).and_then(|it| it.to_str().ok()?.parse().ok());
        if size.unwrap_or(0) <= self.preset.drop_up_to {
            for name in &self.preset.drop_response_headers {
                headers.remove(name);
            }
        }
        let is_content = matches!(status.as_u16(), 200 | 206 | 304);
        let directives = match (is_content && self.may_store(headers, how), how.is_private) {
            (false, true) => PRIVATE_NO_STORE,
            (false, false) => NO_STORE,
            (true, true) => PRIVATE,
            (true, false) => self.public_directives(headers),
        };
        set(headers, CDN_CACHE_CONTROL, directives);
        if !is_content || [NO_STORE, PRIVATE_NO_STORE].contains(&directives) {
            return;
        }
        if self.preset.is_signed {
            set(headers, LENGTH_CHECKED, "1");
        }
        if how.was_redirected {
            // These headers described the redirect's target, which may be a signed URL.
            set(headers, CACHE_CONTROL, directives);
            headers.remove(EXPIRES);
            headers.remove(CONTENT_LOCATION);
        }
        if self.is_file() || status == StatusCode::NOT_MODIFIED {
            headers.remove(VARY);
        }
        headers.extend((self.digest.as_ref()).map(|it| (EXPECTED_DIGEST, it.to_header())));
        if status != StatusCode::NOT_MODIFIED {
            if self.rule().varies_by_accept && self.digest.is_none() {
                headers.append(VARY, HeaderValue::from_static("accept"));
            }
            self.set_etag(headers);
        }
    }

    fn may_store(&self, response: &HeaderMap, how: ResponseProvenance) -> bool {
        if self.digest.is_some() {
            return !self.states_other_digest(response);
        }
        // An index is revalidated for every request, so its copy stands in only during an outage.
        let is_kept_for_outage = !(self.is_file() || self.preset.is_signed || how.was_redirected);
        (self.has_digest_header() && stated_digest(response).is_some())
            || ((is_kept_for_outage || !has_directive(response, "no-store"))
                && !self.is_notice_type(response.get(CONTENT_TYPE)))
    }

    fn public_directives(&self, response: &HeaderMap) -> &'static str {
        match self.rule().cache_mode {
            _ if self.digest.is_some() => UNTIL_EVICTED,
            CacheMode::Immutable if !has_directive(response, "no-cache") => FOR_A_MONTH,
            _ => "public, max-age=0, stale-if-error=604800",
        }
    }

    /// Sets a strong ETag, so that ranges can be combined. Each server has its own ETags, so a key
    /// that several of them fill needs a synthetic one.
    fn set_etag(&self, headers: &mut HeaderMap) {
        let is_shared = match self.rule().key_by {
            KeyBy::Url => self.preset.is_round_robin && self.digest.is_some(),
            KeyBy::Path => true,
            KeyBy::Digest | KeyBy::Model | KeyBy::Folder => self.digest.is_some(),
        };
        if is_shared || !headers.contains_key(ETAG) {
            let stated = || {
                let names = [DOCKER_CONTENT_DIGEST, X_LINKED_ETAG];
                let digest = names.iter().find_map(|name| headers.get(name))?;
                quoted(digest.to_str().ok()?.trim_matches('"'))
            };
            let tag = self.synthetic_etag().filter(|_| self.digest.is_some());
            if let Some(tag) = tag.or_else(stated).or_else(|| self.synthetic_etag()) {
                headers.insert(ETAG, tag);
            }
        }
    }

    pub(super) fn synthetic_etag(&self) -> Option<HeaderValue> {
        match &self.digest {
            Some(digest) if let Some((id, _)) = digest.git_blob() => quoted(&id),
            Some(digest) => quoted(&digest.to_string()),
            None if self.rule().cache_mode == CacheMode::Immutable => self.etag_from_key(),
            None => None,
        }
    }

    pub(super) fn etag_from_key(&self) -> Option<HeaderValue> {
        quoted(&format!("{:016x}", xxh3_64(self.key.as_str().as_bytes())))
    }

    /// Removes the headers that only this cache understands. With a synthetic ETag, the origin
    /// would send the full body, not a range.
    pub fn strip_for_origin(&self, request: &mut HeaderMap) {
        request.remove(EXPECTED_DIGEST);
        for name in [IF_RANGE, IF_MATCH] {
            if request.get(&name) == self.synthetic_etag().as_ref() {
                request.remove(name);
            }
        }
    }
}

/// Removes headers that were meant for this cache, or that are wrong for a partial response.
pub fn strip_for_client(response: &mut response::Parts) {
    response.headers.remove(CDN_CACHE_CONTROL);
    response.headers.remove(EXPECTED_DIGEST);
    response.headers.remove(LENGTH_CHECKED);
    drop_checksums_of_part(response);
}

/// SDKs verify these checksums against the bytes received, but ranges and the full object share one
/// set of stored headers.
fn drop_checksums_of_part(response: &mut response::Parts) {
    if response.status == StatusCode::PARTIAL_CONTENT {
        let is_checksum = |name: &&HeaderName| name.as_str().starts_with("x-amz-checksum-");
        for name in Vec::from_iter(response.headers.keys().filter(is_checksum).cloned()) {
            response.headers.remove(name);
        }
    }
}

/// Whether the origin must authorise each client before this response is served to it.
pub fn is_private(stored: &StoredResponse) -> bool {
    says_private(stored.header(&CDN_CACHE_CONTROL))
}

/// The same, for a response with this `CDN-Cache-Control`.
pub fn says_private(directives: Option<&HeaderValue>) -> bool {
    directives.is_none_or(|it| it == PRIVATE || it == PRIVATE_NO_STORE)
}

/// Whether a response with this `CDN-Cache-Control` is kept out of the store.
pub fn says_no_store(directives: Option<&HeaderValue>) -> bool {
    directives.is_none_or(|it| it == NO_STORE || it == PRIVATE_NO_STORE)
}

pub fn has_directive(headers: &HeaderMap, directive: &str) -> bool {
    let lines = headers.get_all(CACHE_CONTROL).iter();
    let mut directives = lines.flat_map(|line| line.as_bytes().split(|it| b",;".contains(it)));
    directives.any(|it| it.trim_ascii().eq_ignore_ascii_case(directive.as_bytes()))
}

fn quoted(tag: &str) -> Option<HeaderValue> {
    format!("\"{tag}\"").try_into().ok()
}

/// `must-revalidate` allows storing a response to a request with `Authorization` (RFC 9111 §3.5).
const PRIVATE: &str = "no-cache, must-revalidate";
const NO_STORE: &str = "no-store";
const PRIVATE_NO_STORE: &str = "no-store, private";
pub(super) const UNTIL_EVICTED: &str = "public, immutable, max-age=315360000";
pub(super) const FOR_A_MONTH: &str = "public, immutable, max-age=2592000";
