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
use super::stored::Stored;
use super::{date, fields, syntax};

/// The kind of response to send. A HEAD request gets `Full` or `NotModified`, with no body.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Answer {
    Whole,
    NotModified,
    Part(Range<u64>),
    Parts(Multipart),
    Unsatisfiable,
}

/// Chooses what to send from a response that may be reused, or has just arrived.
pub fn answer(stored: &Stored, request: &request::Parts, now: SystemTime) -> Answer {
    if request.method.is_safe()
        && stored.status.is_success()
        && client_has_it(stored, &request.headers, now)
    {
        return Answer::NotModified;
    }
    let specs = RangeSpec::requested(&request.headers);
    let ranged = !specs.is_empty()
        && request.method == Method::GET
        && stored.status == StatusCode::OK
        && if_range_holds(stored, &request.headers, now);
    let Some(length) = stored.length().filter(|&length| ranged && length > 0) else {
        return Answer::Whole;
    };
    let ranges = range::satisfiable(&specs, length);
    match &ranges[..] {
        [] => Answer::Unsatisfiable,
        [only] => Answer::Part(only.clone()),
        _ => {
            let salt = xxh3_64(
                &now.duration_since(UNIX_EPOCH)
                    .unwrap_or_default()
                    .as_nanos()
                    .to_le_bytes(),
            );
            Answer::Parts(Multipart::new(
                ranges,
                length,
                stored.header(&CONTENT_TYPE),
                salt,
            ))
        }
    }
}

impl Answer {
    /// Builds the status and headers. `Age` implies that the origin was not contacted (RFC 9111
    /// §5.1), so pass `None` for a response that was just fetched and has no `Age` of its own.
    pub fn head(&self, stored: &Stored, age: Option<Duration>) -> Response<()> {
        let part_fields = || {
            stored
                .fields
                .to_map(|name| name != CONTENT_RANGE && !fields::is_content_digest(name))
        };
        let length = stored.length().unwrap_or_default();
        let (status, mut headers) = match self {
            Self::Whole => (stored.status, stored.fields.to_map(|_| true)),
            Self::NotModified => (
                StatusCode::NOT_MODIFIED,
                stored.fields.to_map(belongs_in_304),
            ),
            Self::Part(range) => {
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
            Self::Parts(multipart) => {
                let mut headers = part_fields();
                headers.insert(CONTENT_TYPE, multipart.content_type.clone());
                headers.insert(CONTENT_LENGTH, multipart.content_length().into());
                (StatusCode::PARTIAL_CONTENT, headers)
            }
            Self::Unsatisfiable => {
                // Omit the freshness headers, so that no downstream cache stores the 416.
                let mut headers = stored
                    .fields
                    .to_map(|name| matches!(*name, DATE | ETAG | LAST_MODIFIED));
                headers.insert(CONTENT_RANGE, range::unsatisfied(length));
                headers.insert(CONTENT_LENGTH, 0.into());
                (StatusCode::RANGE_NOT_SATISFIABLE, headers)
            }
        };
        if let Some(age) = age {
            headers.insert(AGE, age.min(syntax::FOREVER).as_secs().into());
        }
        let mut response = Response::new(());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

/// RFC 9111 §4.3.2: ETags take precedence over dates. Without `Last-Modified`, `Date` is used.
fn client_has_it(stored: &Stored, request: &HeaderMap, now: SystemTime) -> bool {
    let validators = &stored.validators;
    if request.contains_key(IF_NONE_MATCH) {
        return syntax::list(request, IF_NONE_MATCH)
            .any(|tag| tag == b"*" || validators.matches_weakly(tag));
    }
    let modified = validators.last_modified.unwrap_or(stored.freshness.date);
    date::field(request, IF_MODIFIED_SINCE, now).is_some_and(|since| modified <= since)
}

/// RFC 9110 §13.1.5: `If-Range` requires an exact match with a strong validator.
fn if_range_holds(stored: &Stored, request: &HeaderMap, now: SystemTime) -> bool {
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
