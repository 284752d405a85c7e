//! The headers in which an origin describes a file, on the file or on a redirect to it.

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, LAST_MODIFIED, LINK};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::digest::ContentDigest;
use super::mirror_rule::MirrorRule;
use crate::http_cache::{self, RequestUrl};

impl MirrorRule {
    /// The file's headers, taken from a redirect in reply to `HEAD`. `None` if they are not enough,
    /// and the redirect must be followed.
    pub fn headers_from_redirect(
        &self,
        redirect: &HeaderMap,
        location: &RequestUrl,
    ) -> Option<HeaderMap> {
        let mut head = file_headers(redirect);
        if let (Some(size), Some(tag)) = (head.get(X_LINKED_SIZE), head.get(X_LINKED_ETAG)) {
            let fields = [(CONTENT_LENGTH, size.clone()), (ETAG, tag.clone())];
            head.extend(fields);
            return Some(head);
        }
        // A registry signs a URL for a blob only for a client that it has accepted.
        let digest = self.digest.as_ref().filter(|_| self.preset.is_registry)?;
        http_cache::redacted(location.as_str())
            .filter(|_| location.path().contains(&digest.hex()))?;
        head.insert(DOCKER_CONTENT_DIGEST, digest.to_header());
        Some(head)
    }

    /// Whether a response states the digest that the file is known to have.
    pub fn has_matching_digest(&self, response: &HeaderMap) -> bool {
        self.digest.is_some() && stated_digest(response) == self.digest
    }
}

impl ContentDigest {
    pub fn to_header(&self) -> HeaderValue {
        HeaderValue::try_from(self.to_string()).expect("a digest is ASCII")
    }

    pub fn from_header(value: &HeaderValue) -> Option<Self> {
        Self::parse(value.to_str().ok()?.trim_matches('"'))
    }
}

/// The digest that the origin gives for a response's body.
pub fn stated_digest(response: &HeaderMap) -> Option<ContentDigest> {
    // Without a size, the ETag is git's hash of the file, which is not of its bytes alone.
    let linked = (response.get(X_LINKED_ETAG)).filter(|_| response.contains_key(X_LINKED_SIZE));
    ContentDigest::from_header(response.get(DOCKER_CONTENT_DIGEST).or(linked)?)
}

/// The headers of a redirect that describe the file, and so belong on the final response.
pub fn file_headers(headers: &HeaderMap) -> HeaderMap {
    let has_xet_links = headers.contains_key("x-xet-hash");
    (headers.iter())
        .filter(|(name, _)| is_file_header(name) || (*name == LINK && has_xet_links))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// Gives a body that many URLs share the headers of one of them, from its answer to `HEAD`.
pub fn use_own_headers(shared: &mut HeaderMap, own: &HeaderMap) {
    let is_of_url = |name: &HeaderName| {
        is_file_header(name)
            || [LAST_MODIFIED, LINK].contains(name)
            || name == "content-disposition"
    };
    for name in Vec::from_iter(shared.keys().filter(|name| is_of_url(name)).cloned()) {
        shared.remove(name);
    }
    for (name, value) in own.iter().filter(|(name, _)| is_of_url(name)) {
        shared.append(name, value.clone());
    }
    let is_multipart = |it: &HeaderValue| it.as_bytes().starts_with(b"multipart/byteranges");
    if let Some(media_type) = own.get(CONTENT_TYPE)
        && !shared.get(CONTENT_TYPE).is_some_and(is_multipart)
    {
        shared.insert(CONTENT_TYPE, media_type.clone());
    }
}

fn is_file_header(name: &HeaderName) -> bool {
    name == "x-repo-commit"
        || name == DOCKER_CONTENT_DIGEST
        || name.as_str().starts_with("x-linked-")
        || name.as_str().starts_with("x-xet-")
}

/// On a request to another node, and on a stored response: the digest that the body should have.
/// It is never taken from a client or an origin, nor sent to one.
pub const EXPECTED_DIGEST: HeaderName = HeaderName::from_static("farthing-digest");

pub(super) const DOCKER_CONTENT_DIGEST: HeaderName =
    HeaderName::from_static("docker-content-digest");
pub(super) const X_LINKED_ETAG: HeaderName = HeaderName::from_static("x-linked-etag");
pub(super) const X_LINKED_SIZE: HeaderName = HeaderName::from_static("x-linked-size");
