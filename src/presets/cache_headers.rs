//! Rewrites a response's caching headers according to its preset.
//!
//! Invariant: a response fetched with credentials is stored as `no-cache`, so each later client's
//! own request reaches the origin first. The directive is in the stored headers, so it survives
//! config changes.
//!
//! The directives go in `CDN-Cache-Control`, which overrides the origin's `Cache-Control` in this
//! cache and leaves that header unchanged for the client.

use http::header::{
    CACHE_CONTROL, CDN_CACHE_CONTROL, CONTENT_LENGTH, CONTENT_LOCATION, CONTENT_TYPE, ETAG,
    EXPIRES, IF_MATCH, IF_RANGE, LAST_MODIFIED, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, response};
use xxhash_rust::xxh3::xxh3_64;

use super::credentials::has_credentials;
use super::mirror_rule::{MirrorRule, set};
use super::rule::{CacheMode, KeyBy};
use crate::http_cache::{self, RequestUrl, StoredResponse};

/// How a stored copy is revalidated.
#[derive(Debug, PartialEq)]
pub enum RevalidationMethod {
    Conditional,
    Head,
    /// The object is fetched again in full.
    Refetch,
}

impl MirrorRule {
    /// Rewrites the caching headers of the response to `request`, which may have been redirected.
    pub fn rewrite_cache_headers(
        &self,
        (target, request): (&RequestUrl, &HeaderMap),
        response: &mut response::Parts,
        was_redirected: bool,
    ) {
        drop_checksums_of_part(response);
        let headers = &mut response.headers;
        for &name in self.preset.dropped_headers {
            headers.remove(name);
        }
        if !matches!(response.status.as_u16(), 200 | 206 | 304) {
            return;
        }
        let cache_control = match self.rule.cache_mode {
            CacheMode::Revalidated if has_directive(headers, "no-store") => "no-store",
            _ if has_credentials(target, request) || has_directive(headers, "private") => PRIVATE,
            CacheMode::Immutable => "public, immutable, max-age=315360000",
            _ => "max-age=0, stale-if-error=604800",
        };
        set(headers, CDN_CACHE_CONTROL, cache_control);
        if was_redirected {
            // These headers described the redirect's target, which may be a signed URL.
            set(headers, CACHE_CONTROL, cache_control);
            headers.remove(EXPIRES);
            headers.remove(CONTENT_LOCATION);
        }
        if self.rule.cache_mode != CacheMode::Revalidated
            || response.status == StatusCode::NOT_MODIFIED
        {
            headers.remove(VARY);
        }
        if response.status != StatusCode::NOT_MODIFIED {
            if self.rule.varies_by_accept {
                headers.append(VARY, HeaderValue::from_static("accept"));
            }
            self.set_etag(headers);
        }
    }

    /// Sets a strong ETag, so that ranges can be combined. Each mirror has its own ETags, so a key
    /// shared between mirrors needs a synthetic one.
    fn set_etag(&self, headers: &mut HeaderMap) {
        if self.rule.key_by != KeyBy::Url || !headers.contains_key(ETAG) {
            let stated = || {
                let digest = DIGEST_HEADERS.iter().find_map(|name| headers.get(name))?;
                quoted(digest.to_str().ok()?.trim_matches('"'))
            };
            let tag = self.synthetic_etag().filter(|_| self.digest.is_some());
            if let Some(tag) = tag.or_else(stated).or_else(|| self.synthetic_etag()) {
                headers.insert(ETAG, tag);
            }
        }
    }

    fn synthetic_etag(&self) -> Option<HeaderValue> {
        match &self.digest {
            Some(digest) => quoted(&digest.to_string()),
            None if self.rule.cache_mode == CacheMode::Immutable => {
                quoted(&format!("{:016x}", xxh3_64(self.key.as_str().as_bytes())))
            }
            None => None,
        }
    }

    /// The origin would not recognise a synthetic ETag, and would send the full body, not a range.
    pub fn strip_synthetic_etag(&self, request: &mut HeaderMap) {
        for name in [IF_RANGE, IF_MATCH] {
            if request.get(&name) == self.synthetic_etag().as_ref() {
                request.remove(name);
            }
        }
    }

    pub fn revalidation_method(
        &self,
        stored: &StoredResponse,
        method: &Method,
    ) -> RevalidationMethod {
        // A date cannot detect two changes in one second, or a page that differs between users.
        let date_is_sufficient = stored.if_range().is_some() && !is_private(stored);
        match self.rule.cache_mode {
            CacheMode::HeadChecked | CacheMode::Immutable => RevalidationMethod::Head,
            // A plain HEAD costs no more, and shows headers that changed while the ETag did not.
            _ if method == Method::HEAD => RevalidationMethod::Refetch,
            _ if stored.header(&ETAG).is_some() || date_is_sufficient => {
                RevalidationMethod::Conditional
            }
            _ => RevalidationMethod::Refetch,
        }
    }

    /// Whether a 200 response to `HEAD` describes the stored body, and not, say, a login page.
    pub fn head_matches(
        &self,
        stored: &StoredResponse,
        head: &HeaderMap,
        was_redirected: bool,
    ) -> bool {
        if self.has_matching_digest(head) {
            return true;
        }
        let same = |name: &HeaderName| Some(stored.header(name)? == head.get(name)?);
        if let Some(same) = DIGEST_HEADERS.iter().find_map(same) {
            return same;
        }
        let has_synthetic_etag = stored.header(&ETAG) == self.synthetic_etag().as_ref();
        match same(&CONTENT_LENGTH) {
            Some(false) => false,
            Some(true) if has_synthetic_etag => true,
            None if has_synthetic_etag => {
                !was_redirected && stored.header(&CONTENT_TYPE) == head.get(CONTENT_TYPE)
            }
            _ => same(&ETAG).or_else(|| same(&LAST_MODIFIED)) == Some(true),
        }
    }

    /// Whether a response states the digest that the URL has.
    pub fn has_matching_digest(&self, response: &HeaderMap) -> bool {
        let both = self
            .digest
            .as_ref()
            .zip(response.get(DOCKER_CONTENT_DIGEST));
        both.is_some_and(|(ours, theirs)| *theirs == ours.to_string())
    }

    /// Whether this error status shows that a public object has been removed or made private.
    pub fn should_evict(
        &self,
        (target, request): (&RequestUrl, &HeaderMap),
        status: StatusCode,
        stored: &StoredResponse,
    ) -> bool {
        matches!(status.as_u16(), 401 | 403 | 404 | 410)
            && !(self.is_blob() || is_private(stored) || has_credentials(target, request))
    }

    /// The file's headers, taken from a redirect in reply to `HEAD`. `None` if they are not enough,
    /// and the redirect must be followed.
    pub fn headers_from_redirect(
        &self,
        redirect: &HeaderMap,
        location: &RequestUrl,
    ) -> Option<HeaderMap> {
        let mut head = Self::file_headers(redirect);
        if let (Some(size), Some(tag)) = (head.get("x-linked-size"), head.get(X_LINKED_ETAG)) {
            let fields = [(CONTENT_LENGTH, size.clone()), (ETAG, tag.clone())];
            head.extend(fields);
            return Some(head);
        }
        // A registry signs a URL for a blob only for a client that it has accepted.
        let digest = self.digest.as_ref()?;
        http_cache::redacted(location.as_str())
            .filter(|_| location.path().contains(&digest.hex))?;
        head.insert(DOCKER_CONTENT_DIGEST, digest.to_string().try_into().ok()?);
        Some(head)
    }

    /// The headers of a redirect that describe the file, and so belong on the final response.
    pub fn file_headers(headers: &HeaderMap) -> HeaderMap {
        let is_file_header = |name: &HeaderName| {
            name == "x-repo-commit"
                || name == DOCKER_CONTENT_DIGEST
                || name.as_str().starts_with("x-linked-")
        };
        let file_headers = headers.iter().filter(|(name, _)| is_file_header(name));
        file_headers
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }

    /// Removes headers that were meant for this cache, or that are wrong for a partial response.
    pub fn strip_for_client(response: &mut response::Parts) {
        response.headers.remove(CDN_CACHE_CONTROL);
        drop_checksums_of_part(response);
    }
}

/// SDKs verify these checksums against the bytes received, but ranges and the full object share one
/// set of stored headers.
fn drop_checksums_of_part(response: &mut response::Parts) {
    if response.status == StatusCode::PARTIAL_CONTENT {
        let is_checksum = |name: &&HeaderName| name.as_str().starts_with("x-amz-checksum-");
        let checksums: Vec<_> = response
            .headers
            .keys()
            .filter(is_checksum)
            .cloned()
            .collect();
        for name in checksums {
            response.headers.remove(name);
        }
    }
}

/// Whether the origin must authorise each client before this response is served to it.
pub fn is_private(stored: &StoredResponse) -> bool {
    (stored.header(&CDN_CACHE_CONTROL)).is_none_or(|cache_control| cache_control == PRIVATE)
}

fn has_directive(headers: &HeaderMap, directive: &str) -> bool {
    let lines = headers.get_all(CACHE_CONTROL).iter();
    let mut directives = lines.flat_map(|line| line.as_bytes().split(|it| b",;".contains(it)));
    directives.any(|it| it.trim_ascii().eq_ignore_ascii_case(directive.as_bytes()))
}

fn quoted(tag: &str) -> Option<HeaderValue> {
    format!("\"{tag}\"").try_into().ok()
}

/// `must-revalidate` allows storing a response to a request with `Authorization` (RFC 9111 §3.5).
const PRIVATE: &str = "no-cache, must-revalidate";

/// Headers in which an origin gives the content's hash.
static DIGEST_HEADERS: [HeaderName; 2] = [DOCKER_CONTENT_DIGEST, X_LINKED_ETAG];
const DOCKER_CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");
const X_LINKED_ETAG: HeaderName = HeaderName::from_static("x-linked-etag");
