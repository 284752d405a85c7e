//! The headers in which an origin describes a file, on the file or on a redirect to it.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LAST_MODIFIED, LINK};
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

    /// Whether a response shows that its name has come to stand for another file since the digest
    /// was asked for.
    pub fn states_other_digest(&self, response: &HeaderMap) -> bool {
        let Some(ours) = self.digest.as_ref().filter(|_| self.has_digest_header()) else {
            return false;
        };
        match (stated_digest(response), ours.git_blob()) {
            (Some(theirs), _) => theirs != *ours,
            (None, Some((id, _))) => git_blob_id(response).is_some_and(|it| it != id),
            (None, None) => false,
        }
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

/// The digest in a 200 response to `HEAD`. With the length that this gives, git's hash can be used.
pub fn described_digest(head: &HeaderMap) -> Option<ContentDigest> {
    let length = http_cache::content_length(head).filter(|_| !head.contains_key(CONTENT_ENCODING));
    stated_digest(head).or_else(|| ContentDigest::from_git_blob(git_blob_id(head)?, length?))
}

/// A model hub keeps a small file in git itself, and uses git's hash of it as the ETag.
fn git_blob_id(response: &HeaderMap) -> Option<&str> {
    let tag = response.get(X_LINKED_ETAG).or(response.get(ETAG))?;
    let id = tag
        .to_str()
        .ok()?
        .trim_start_matches("W/")
        .trim_matches('"');
    (response.contains_key(X_REPO_COMMIT) && !response.contains_key(X_LINKED_SIZE)).then_some(id)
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
    name == X_REPO_COMMIT
        || name == DOCKER_CONTENT_DIGEST
        || name.as_str().starts_with("x-linked-")
        || name.as_str().starts_with("x-xet-")
}

/// On a request to another node, and on a stored response: the digest that the body should have.
/// It is never taken from a client or an origin, nor sent to one.
pub const EXPECTED_DIGEST: HeaderName = HeaderName::from_static("farthing-digest");

/// On a stored S3 object: it is known to have no checksum appended, which earlier versions allowed.
pub(super) const LENGTH_CHECKED: HeaderName = HeaderName::from_static("farthing-length-checked");

const X_REPO_COMMIT: HeaderName = HeaderName::from_static("x-repo-commit");
pub(super) const DOCKER_CONTENT_DIGEST: HeaderName =
    HeaderName::from_static("docker-content-digest");
pub(super) const X_LINKED_ETAG: HeaderName = HeaderName::from_static("x-linked-etag");
pub(super) const X_LINKED_SIZE: HeaderName = HeaderName::from_static("x-linked-size");
