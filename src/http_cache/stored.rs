//! A stored response's status and headers, with its caching metadata parsed once.
//!
//! Invariant: a `StoredResponse` describes a whole representation, even when only some of its bytes
//! are cached, and has no header that was meant for one client or one connection.

use std::time::{Duration, SystemTime};

use http::header::{
    ACCEPT_RANGES, AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, LAST_MODIFIED,
    SET_COOKIE, TRAILER,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, response};

use super::directives::ResponseDirectives;
use super::exchange::Exchange;
use super::freshness::Freshness;
use super::headers::{self, CompactHeaders};
use super::range::ContentRange;
use super::validators::Validators;
use super::vary::VaryKey;
use super::{date, invalidation, syntax};

#[derive(Clone, Debug)]
pub struct StoredResponse {
    pub(super) status: StatusCode,
    pub(super) headers: CompactHeaders,
    pub(super) freshness: Freshness,
    pub(super) validators: Validators,
    pub(super) selector: VaryKey,
    pub(super) accepts_ranges: bool,
    /// Whether the origin allows sharing between clients with and without credentials.
    pub(super) shared: bool,
    pub(super) invalidated: bool,
    pub(super) length: Option<u64>,
    pub(super) groups: Box<[Box<str>]>,
}

impl StoredResponse {
    /// `headers` are end-to-end, and describe the whole representation.
    pub(super) fn new(
        status: StatusCode,
        mut headers: HeaderMap,
        directives: &ResponseDirectives,
        selector: VaryKey,
        exchange: &Exchange,
    ) -> Self {
        let freshness = Freshness::new(status, &headers, directives, exchange);
        let validators = Validators::parse(&headers, exchange.response_time);
        let length = headers::content_length(&headers);
        let groups = invalidation::cache_groups(&headers);
        let accepts_ranges = exchange.response.status == StatusCode::PARTIAL_CONTENT
            || syntax::list(&headers, ACCEPT_RANGES)
                .any(|unit| unit.eq_ignore_ascii_case(b"bytes"));

        for name in [AGE, SET_COOKIE, TRAILER, CONTENT_LENGTH]
            .iter()
            .chain(&directives.private_headers)
        {
            headers.remove(name);
        }
        if let Some(length) = length.filter(|_| status != StatusCode::NO_CONTENT) {
            headers.insert(CONTENT_LENGTH, length.into());
        }
        // RFC 9110 §6.6.1: a response without a date is given the time of its arrival.
        headers
            .entry(DATE)
            .or_insert_with(|| date::format(exchange.response_time));
        let fields = CompactHeaders::copy_of(&headers);
        Self {
            status,
            validators: validators.rebased_on(&fields),
            headers: fields,
            freshness,
            selector,
            accepts_ranges,
            shared: directives.allow_sharing(),
            invalidated: false,
            length: if status == StatusCode::NO_CONTENT {
                Some(0)
            } else {
                length
            },
            groups: groups.into(),
        }
    }

    /// A copy with the length set, for when a body without `Content-Length` has fully arrived.
    pub fn with_length(&self, length: u64) -> Self {
        if self.length.is_some() {
            return self.clone();
        }
        let mut headers = self.headers.to_map(|_| true);
        headers.insert(CONTENT_LENGTH, length.into());
        let fields = CompactHeaders::copy_of(&headers);
        Self {
            validators: self.validators.clone().rebased_on(&fields),
            headers: fields,
            length: Some(length),
            ..self.clone()
        }
    }

    /// A soft-purged copy, which must be revalidated before it is served again.
    pub fn invalidated(&self) -> Self {
        Self {
            invalidated: true,
            ..self.clone()
        }
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn header(&self, name: &HeaderName) -> Option<&HeaderValue> {
        self.headers.get(name)
    }

    /// The length of the whole representation, if known.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The response's `Cache-Groups` (RFC 9875), which are scoped to its origin.
    pub fn groups(&self) -> &[Box<str>] {
        &self.groups
    }

    /// Approximate memory use, in bytes.
    pub fn size(&self) -> usize {
        let groups =
            size_of_val(&*self.groups) + self.groups.iter().map(|group| group.len()).sum::<usize>();
        size_of::<Self>() + self.headers.heap_size() + self.selector.heap_size() + groups
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        self.freshness.age(now)
    }

    /// Seconds of freshness left, negative once stale: the `ttl` of RFC 9211.
    pub fn ttl(&self, now: SystemTime) -> i64 {
        let seconds = |time: Duration| i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
        let left = seconds(self.freshness.lifetime) - seconds(self.age(now));
        if self.invalidated || self.freshness.no_cache {
            left.min(0)
        } else {
            left
        }
    }

    /// Whether this variant matches a request with these headers.
    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.selector.matches(request)
    }

    /// The request headers that select the variant.
    pub fn varies_by(&self) -> impl Iterator<Item = &HeaderName> {
        self.selector.names()
    }

    /// When the response arrived, or was last revalidated.
    pub fn response_time(&self) -> SystemTime {
        self.freshness.response_time
    }

    /// A sort key: when several variants match, the most recent is used (RFC 9111 §4.1).
    pub fn recency(&self) -> impl Ord + use<> {
        (self.freshness.date, self.freshness.response_time)
    }

    /// Whether this response, fetched for `request`, takes the place of an older variant.
    pub fn replaces(&self, old: &Self, request: &HeaderMap) -> bool {
        self.varies_by().next().is_none() || old.matches(request)
    }

    /// Whether a conditional request can revalidate the response. An origin ignores conditions when
    /// it sends an error or a redirect, so a 304 would mean that a stored one is out of date.
    pub fn has_validator(&self) -> bool {
        self.status.is_success() && !self.validators.is_empty()
    }

    /// Whether the origin supports range requests: it sent `Accept-Ranges: bytes` or a 206.
    pub fn accepts_ranges(&self) -> bool {
        self.accepts_ranges && self.status == StatusCode::OK
    }

    /// The strong validator to send in `If-Range`. Without one, ranges from separate responses must
    /// not be combined (RFC 9111 §3.4).
    pub fn if_range(&self) -> Option<&HeaderValue> {
        let date = || {
            self.validators
                .strong_date()
                .and(self.headers.get(&LAST_MODIFIED))
        };
        self.validators.strong_etag().or_else(date)
    }

    /// Whether the two are certain to describe the same bytes.
    pub fn same_representation(&self, other: &Self) -> bool {
        self.if_range().is_some()
            && self.if_range() == other.if_range()
            && (self.status, self.length) == (other.status, other.length)
            && self.header(&CONTENT_ENCODING) == other.header(&CONTENT_ENCODING)
    }

    /// The range in `response`, if it is a 206 of this same representation. The request was sent
    /// with [`Self::if_range`], but some origins ignore `If-Range`, so a 206 alone is no proof.
    pub fn matching_range(&self, response: &response::Parts) -> Option<ContentRange> {
        let part = ContentRange::from_response(response)?;
        let theirs = Validators::parse(&response.headers, self.freshness.response_time);
        // RFC 9110 §15.3.7: such a 206 repeats the ETag, but may omit the date and the encoding.
        let same_date = theirs
            .last_modified
            .is_none_or(|date| Some(date) == self.validators.last_modified);
        let same_version = match self.validators.strong_etag() {
            Some(tag) => theirs.etag.as_ref() == Some(tag),
            None => self.validators.strong_date().is_some() && same_date,
        };
        let coding = response.headers.get(CONTENT_ENCODING);
        let same_coding = coding.is_none() || coding == self.header(&CONTENT_ENCODING);
        let same_length = self.length.is_none_or(|length| length == part.length);
        (self.status == StatusCode::OK && same_version && same_coding && same_length)
            .then_some(part)
    }

    /// Adds to `answer` the origin's headers that were not stored, such as `Set-Cookie`. Only the
    /// client that caused the fetch may receive them.
    pub fn add_private_headers(&self, response: &HeaderMap, answer: &mut HeaderMap) {
        let mut end_to_end = response.clone();
        headers::remove_hop_by_hop(&mut end_to_end);
        let framing = [AGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_ENCODING];
        for (name, value) in &end_to_end {
            if self.header(name).is_none()
                && !framing.contains(name)
                && !headers::is_content_digest(name)
            {
                answer.append(name, value.clone());
            }
        }
    }
}
