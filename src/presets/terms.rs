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
use super::plan::{Plan, set};
use super::rule::{Keep, Naming};
use crate::rules::{self, Stored, Target};

/// How a stored copy is revalidated.
#[derive(Debug, PartialEq)]
pub enum Confirmation {
    Conditional,
    Head,
    /// The object is fetched again in full.
    None,
}

impl Plan {
    /// Rewrites the caching headers of the response to `request`, which may have been redirected.
    pub fn restate(
        &self,
        (target, request): (&Target, &HeaderMap),
        response: &mut response::Parts,
        was_redirected: bool,
    ) {
        drop_checksums_of_part(response);
        let headers = &mut response.headers;
        for &name in self.preset.dropped {
            headers.remove(name);
        }
        if !matches!(response.status.as_u16(), 200 | 206 | 304) {
            return;
        }
        let terms = match self.rule.keep {
            Keep::Revalidated if says(headers, "no-store") => "no-store",
            _ if has_credentials(target, request) || says(headers, "private") => PRIVATE,
            Keep::Forever => "public, immutable, max-age=315360000",
            _ => "max-age=0, stale-if-error=604800",
        };
        set(headers, CDN_CACHE_CONTROL, terms);
        if was_redirected {
            // These headers described the redirect's target, which may be a signed URL.
            set(headers, CACHE_CONTROL, terms);
            headers.remove(EXPIRES);
            headers.remove(CONTENT_LOCATION);
        }
        if self.rule.keep != Keep::Revalidated || response.status == StatusCode::NOT_MODIFIED {
            headers.remove(VARY);
        }
        if response.status != StatusCode::NOT_MODIFIED {
            if self.rule.negotiated {
                headers.append(VARY, HeaderValue::from_static("accept"));
            }
            self.give_tag(headers);
        }
    }

    /// Sets a strong ETag, so that ranges can be combined. Each mirror has its own ETags, so a key
    /// shared between mirrors needs a synthetic one.
    fn give_tag(&self, headers: &mut HeaderMap) {
        if self.rule.naming != Naming::Url || !headers.contains_key(ETAG) {
            let stated = || {
                let digest = DIGESTS.iter().find_map(|name| headers.get(name))?;
                quoted(digest.to_str().ok()?.trim_matches('"'))
            };
            let tag = self.own_tag().filter(|_| self.digest.is_some());
            if let Some(tag) = tag.or_else(stated).or_else(|| self.own_tag()) {
                headers.insert(ETAG, tag);
            }
        }
    }

    fn own_tag(&self) -> Option<HeaderValue> {
        match &self.digest {
            Some(digest) => quoted(&digest.to_string()),
            None if self.rule.keep == Keep::Forever => {
                quoted(&format!("{:016x}", xxh3_64(self.key.as_str().as_bytes())))
            }
            None => None,
        }
    }

    /// The origin would not recognise a synthetic ETag, and would send the full body, not a range.
    pub fn withhold_own_tag(&self, request: &mut HeaderMap) {
        for name in [IF_RANGE, IF_MATCH] {
            if request.get(&name) == self.own_tag().as_ref() {
                request.remove(name);
            }
        }
    }

    pub fn confirmation(&self, stored: &Stored, method: &Method) -> Confirmation {
        // A date cannot detect two changes in one second, or a page that differs between users.
        let date_will_do = stored.if_range().is_some() && !is_private(stored);
        match self.rule.keep {
            Keep::Checked | Keep::Forever => Confirmation::Head,
            // A plain HEAD costs no more, and shows headers that changed while the ETag did not.
            _ if method == Method::HEAD => Confirmation::None,
            _ if stored.header(&ETAG).is_some() || date_will_do => Confirmation::Conditional,
            _ => Confirmation::None,
        }
    }

    /// Whether a 200 response to `HEAD` describes the stored body, and not, say, a login page.
    pub fn is_about(&self, stored: &Stored, head: &HeaderMap, was_redirected: bool) -> bool {
        if self.is_named(head) {
            return true;
        }
        let same = |name: &HeaderName| Some(stored.header(name)? == head.get(name)?);
        if let Some(same) = DIGESTS.iter().find_map(same) {
            return same;
        }
        let has_own_tag = stored.header(&ETAG) == self.own_tag().as_ref();
        match same(&CONTENT_LENGTH) {
            Some(false) => false,
            Some(true) if has_own_tag => true,
            None if has_own_tag => {
                !was_redirected && stored.header(&CONTENT_TYPE) == head.get(CONTENT_TYPE)
            }
            _ => same(&ETAG).or_else(|| same(&LAST_MODIFIED)) == Some(true),
        }
    }

    /// Whether a response states the digest that the URL has.
    pub fn is_named(&self, response: &HeaderMap) -> bool {
        let both = self
            .digest
            .as_ref()
            .zip(response.get(DOCKER_CONTENT_DIGEST));
        both.is_some_and(|(ours, theirs)| *theirs == ours.to_string())
    }

    /// Whether this error status shows that a public object has been removed or made private.
    pub fn withdraws(
        &self,
        (target, request): (&Target, &HeaderMap),
        status: StatusCode,
        stored: &Stored,
    ) -> bool {
        matches!(status.as_u16(), 401 | 403 | 404 | 410)
            && !(self.is_blob() || is_private(stored) || has_credentials(target, request))
    }

    /// The file's headers, taken from a redirect in reply to `HEAD`. `None` if they are not enough,
    /// and the redirect must be followed.
    pub fn described_by(&self, redirect: &HeaderMap, location: &Target) -> Option<HeaderMap> {
        let mut head = Self::facts(redirect);
        if let (Some(size), Some(tag)) = (head.get("x-linked-size"), head.get(X_LINKED_ETAG)) {
            let fields = [(CONTENT_LENGTH, size.clone()), (ETAG, tag.clone())];
            head.extend(fields);
            return Some(head);
        }
        // A registry signs a URL for a blob only for a client that it has accepted.
        let digest = self.digest.as_ref()?;
        rules::redacted(location.as_str()).filter(|_| location.path().contains(&digest.hex))?;
        head.insert(DOCKER_CONTENT_DIGEST, digest.to_string().try_into().ok()?);
        Some(head)
    }

    /// The headers of a redirect that describe the file, and so belong on the final response.
    pub fn facts(headers: &HeaderMap) -> HeaderMap {
        let is_fact = |name: &HeaderName| {
            name == "x-repo-commit"
                || name == DOCKER_CONTENT_DIGEST
                || name.as_str().starts_with("x-linked-")
        };
        let facts = headers.iter().filter(|(name, _)| is_fact(name));
        facts
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }

    /// Removes headers that were meant for this cache, or that are wrong for a partial response.
    pub fn finish(response: &mut response::Parts) {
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
pub fn is_private(stored: &Stored) -> bool {
    (stored.header(&CDN_CACHE_CONTROL)).is_none_or(|terms| terms == PRIVATE)
}

fn says(headers: &HeaderMap, directive: &str) -> bool {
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
static DIGESTS: [HeaderName; 2] = [DOCKER_CONTENT_DIGEST, X_LINKED_ETAG];
const DOCKER_CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");
const X_LINKED_ETAG: HeaderName = HeaderName::from_static("x-linked-etag");
