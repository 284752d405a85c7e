//! Decides whether a stored copy is still the file that its URL stands for.

use http::header::{CDN_CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::cache_headers::{FOR_A_MONTH, UNTIL_EVICTED, is_private};
use super::digest::ContentDigest;
use super::file_headers::{
    DOCKER_CONTENT_DIGEST, EXPECTED_DIGEST, LENGTH_CHECKED, X_LINKED_ETAG, X_LINKED_SIZE,
};
use super::mirror_rule::MirrorRule;
use crate::http_cache::{RequestUrl, StoredResponse};

/// How a stored copy is revalidated.
#[derive(Debug, PartialEq)]
pub enum RevalidationMethod {
    Conditional,
    Head,
    /// It was stored before its digest was known, so it is hashed first, and then as with `Head`.
    Hash,
    /// It may have a checksum appended, so the origin is asked for the length as well as the ETag.
    Length,
    /// The object is fetched again in full.
    Refetch,
}

impl MirrorRule {
    /// Whether a copy must be revalidated though it is fresh, because it was stored on other
    /// evidence than there is now.
    pub fn distrusts(&self, stored: &StoredResponse) -> bool {
        let directives = stored.header(&CDN_CACHE_CONTROL);
        let is = |it: &str| directives.is_some_and(|directives| directives == it);
        match &self.digest {
            _ if self.forces_refetch => true,
            Some(digest) => stored_as(stored).as_ref() != Some(digest),
            None if !self.is_immutable() => is(UNTIL_EVICTED) || is(FOR_A_MONTH),
            // Earlier versions kept a file for good because of its name alone.
            None => is(UNTIL_EVICTED) && stored.header(&EXPECTED_DIGEST).is_none(),
        }
    }

    /// Whether the headers alone show that a copy is not the file, so that it counts as absent.
    pub fn rejects(&self, stored: &StoredResponse) -> bool {
        let size = stored.header(&X_LINKED_SIZE);
        let has_other_size =
            (size.zip(stored.header(&CONTENT_LENGTH))).is_some_and(|(a, b)| a != b);
        let has_appended_checksum =
            (APPENDED_CHECKSUM_HEADERS.iter()).any(|it| stored.header(it).is_some());
        let is_other_file = match (&self.digest, stored_as(stored)) {
            (Some(ours), Some(theirs)) => ours.contradicts(&theirs),
            (_, Some(_)) => false,
            (_, None) => self.is_notice_type(stored.header(&CONTENT_TYPE)),
        };
        has_other_size || has_appended_checksum || is_other_file
    }

    pub fn revalidation_method(
        &self,
        stored: &StoredResponse,
        method: &Method,
    ) -> RevalidationMethod {
        // A date cannot detect two changes in one second, or a page that differs between users.
        let date_is_sufficient = stored.if_range().is_some() && !is_private(stored);
        let has_local_etag = (stored.header(&ETAG))
            .is_some_and(|it| it.as_bytes().starts_with(LOCAL_ETAG_START.as_bytes()));
        if self.forces_refetch || has_local_etag {
            RevalidationMethod::Refetch
        } else if self.digest.is_some() && stored_as(stored) != self.digest {
            RevalidationMethod::Hash
        } else if self.is_file() {
            RevalidationMethod::Head
        } else if method == Method::HEAD {
            // A plain HEAD costs no more, and shows headers that changed while the ETag did not.
            RevalidationMethod::Refetch
        } else if self.preset.is_signed && stored.header(&LENGTH_CHECKED).is_none() {
            RevalidationMethod::Length
        } else if stored.header(&ETAG).is_some() || date_is_sufficient {
            RevalidationMethod::Conditional
        } else {
            RevalidationMethod::Refetch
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
        if let Some(same) = [DOCKER_CONTENT_DIGEST, X_LINKED_ETAG].iter().find_map(same) {
            return same;
        }
        // Then the origin's validators were not kept, or are those of another server.
        let has_only_length = self.digest.is_some()
            || (self.is_immutable() && stored.header(&ETAG) == self.etag_from_key().as_ref());
        match same(&CONTENT_LENGTH) {
            Some(false) => false,
            Some(true) if has_only_length => true,
            None if has_only_length => {
                !was_redirected && stored.header(&CONTENT_TYPE) == head.get(CONTENT_TYPE)
            }
            Some(true) if self.preset.is_round_robin && same(&LAST_MODIFIED) == Some(true) => true,
            _ if stored.header(&ETAG).is_some_and(is_digest) => same(&LAST_MODIFIED) == Some(true),
            _ => same(&ETAG).or_else(|| same(&LAST_MODIFIED)) == Some(true),
        }
    }

    /// Whether this error status shows that a public object has been removed or made private.
    pub fn should_evict(
        &self,
        (url, request): (&RequestUrl, &HeaderMap),
        status: StatusCode,
        stored: &StoredResponse,
    ) -> bool {
        // A registry challenges a client for a token even to read what is public.
        let is_challenge = status == StatusCode::UNAUTHORIZED && self.preset.is_registry;
        matches!(status.as_u16(), 401 | 403 | 404 | 410)
            && !(is_challenge || self.is_blob() || self.has_credentials(url, request))
            && !is_private(stored)
    }
}

/// Whether an upstream that gives this status could not answer, as opposed to answering no.
pub fn is_outage(status: StatusCode) -> bool {
    status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()
}

/// An ETag that tells one stored response from another, and is never sent to its origin.
pub fn local_etag(unique: u128) -> HeaderValue {
    HeaderValue::try_from(format!("{LOCAL_ETAG_START}{unique:x}\"")).expect("it is ASCII")
}

/// The digest that a copy was expected to have when it was stored. Earlier versions wrote it only
/// in the ETag.
fn stored_as(stored: &StoredResponse) -> Option<ContentDigest> {
    let in_etag = || stored.header(&ETAG).filter(|it| is_digest(it));
    ContentDigest::from_header(stored.header(&EXPECTED_DIGEST).or_else(in_etag)?)
}

fn is_digest(etag: &HeaderValue) -> bool {
    [b"\"sha256:", b"\"sha512:"]
        .iter()
        .any(|start| etag.as_bytes().starts_with(*start))
}

const LOCAL_ETAG_START: &str = "W/\"farthing-";

static APPENDED_CHECKSUM_HEADERS: [HeaderName; 2] = [
    HeaderName::from_static("x-amz-transfer-encoding"),
    HeaderName::from_static("x-amz-content-range"),
];
