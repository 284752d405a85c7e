//! Evaluates conditional and range requests against a stored response (RFC 9110 §13.2.2).

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::{
    AGE, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_LOCATION, CONTENT_RANGE, CONTENT_TYPE, DATE, ETAG,
    EXPIRES, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, VARY, VIA,
};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, request};
use xxhash_rust::xxh3::xxh3_64;

use super::multipart::Multipart;
use super::range::{self, ContentRange, RangeSpec};
use super::stored::StoredResponse;
use super::{date, headers, syntax};

/// The kind of response to send. A HEAD request gets `Full` or `NotModified`, with no body.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum ResponseKind {
    Full,
    NotModified,
    SingleRange(Range<u64>),
    MultiRange(Multipart),
    Unsatisfiable,
}

/// Chooses what to send from a response that may be reused, or has just arrived.
pub fn select_response(
    stored: &StoredResponse,
    request: &request::Parts,
    now: SystemTime,
) -> ResponseKind {
    if request.method.is_safe()
        && stored.status.is_success()
        && is_not_modified(stored, &request.headers, now)
    {
        return ResponseKind::NotModified;
    }
    let specs = RangeSpec::requested(&request.headers);
    let ranged = !specs.is_empty()
        && request.method == Method::GET
        && stored.status == StatusCode::OK
        && if_range_matches(stored, &request.headers, now);
    let Some(length) = stored.length().filter(|&length| ranged && length > 0) else {
        return ResponseKind::Full;
    };
    let ranges = range::satisfiable(&specs, length);
    match &ranges[..] {
        [] => ResponseKind::Unsatisfiable,
        [only] => ResponseKind::SingleRange(only.clone()),
        _ => {
            let salt = xxh3_64(
                &now.duration_since(UNIX_EPOCH)
                    .unwrap_or_default()
                    .as_nanos()
                    .to_le_bytes(),
            );
            ResponseKind::MultiRange(Multipart::new(
                ranges,
                length,
                stored.header(&CONTENT_TYPE),
                salt,
            ))
        }
    }
}

impl ResponseKind {
    /// Builds the status and headers. `Age` implies that the origin was not contacted (RFC 9111
    /// §5.1), so pass `None` for a response that was just fetched and has no `Age` of its own.
    pub fn head(&self, stored: &StoredResponse, age: Option<Duration>) -> Response<()> {
        let part_fields = || {
            stored
                .headers
                .to_map(|name| name != CONTENT_RANGE && !headers::is_content_digest(name))
        };
        let length = stored.length().unwrap_or_default();
        let (status, mut headers) = match self {
            Self::Full => (stored.status, stored.headers.to_map(|_| true)),
            Self::NotModified => (
                StatusCode::NOT_MODIFIED,
                stored.headers.to_map(belongs_in_304),
            ),
            Self::SingleRange(range) => {
                let mut headers = part_fields();
                headers.insert(
                    CONTENT_RANGE,
                    ContentRange {
                        range: range.clone(),
                        length,
                    }
                    .to_header(),
                );
                headers.insert(CONTENT_LENGTH, (range.end - range.start).into());
                (StatusCode::PARTIAL_CONTENT, headers)
            }
            Self::MultiRange(multipart) => {
                let mut headers = part_fields();
                headers.insert(CONTENT_TYPE, multipart.content_type.clone());
                headers.insert(CONTENT_LENGTH, multipart.content_length().into());
                (StatusCode::PARTIAL_CONTENT, headers)
            }
            Self::Unsatisfiable => {
                // Omit the freshness headers, so that no downstream cache stores the 416.
                let mut headers = stored
                    .headers
                    .to_map(|name| matches!(*name, DATE | ETAG | LAST_MODIFIED));
                headers.insert(CONTENT_RANGE, range::unsatisfied_range(length));
                headers.insert(CONTENT_LENGTH, 0.into());
                (StatusCode::RANGE_NOT_SATISFIABLE, headers)
            }
        };
        if let Some(age) = age {
            headers.insert(AGE, age.min(syntax::MAX_DELTA_SECONDS).as_secs().into());
        }
        let mut response = Response::new(());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

/// RFC 9111 §4.3.2: ETags take precedence over dates. Without `Last-Modified`, `Date` is used.
fn is_not_modified(stored: &StoredResponse, request: &HeaderMap, now: SystemTime) -> bool {
    let validators = &stored.validators;
    if request.contains_key(IF_NONE_MATCH) {
        return syntax::list(request, IF_NONE_MATCH)
            .any(|tag| tag == b"*" || validators.matches_weakly(tag));
    }
    let modified = validators.last_modified.unwrap_or(stored.freshness.date);
    date::from_header(request, IF_MODIFIED_SINCE, now).is_some_and(|since| modified <= since)
}

/// RFC 9110 §13.1.5: `If-Range` requires an exact match with a strong validator.
fn if_range_matches(stored: &StoredResponse, request: &HeaderMap, now: SystemTime) -> bool {
    let validators = &stored.validators;
    request.get_all(IF_RANGE).iter().all(|value| {
        validators.matches_strongly(value.as_bytes())
            || validators
                .strong_date()
                .is_some_and(|date| date::parse(value.as_bytes(), now) == Some(date))
    })
}

/// RFC 9110 §15.4.5: the headers that a downstream cache needs to update its copy.
fn belongs_in_304(name: &HeaderName) -> bool {
    matches!(
        *name,
        CACHE_CONTROL | CONTENT_LOCATION | DATE | ETAG | EXPIRES | LAST_MODIFIED | VARY | VIA
    ) || matches!(
        name.as_str(),
        "cache-groups" | "cache-status" | "cdn-cache-control"
    )
}
