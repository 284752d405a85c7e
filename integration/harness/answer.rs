//! What an origin sends back.

use std::fmt::Display;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::Fields;
use super::body::{self, Body};

#[derive(Clone, Debug, Default)]
pub struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
    pub(super) by_hand: bool,
}

impl Answer {
    /// A 200 that says nothing about caching.
    pub fn ok(body: impl Into<Bytes>) -> Self {
        Self::default().body(body)
    }

    /// A 200 that is fresh for an hour.
    pub fn fresh(body: impl Into<Bytes>) -> Self {
        Self::ok(body).cache_control("max-age=3600")
    }

    pub fn status(code: u16) -> Self {
        Self {
            status: StatusCode::from_u16(code).expect("a status code"),
            ..Self::default()
        }
    }

    /// What a file server says: fresh for an hour, with an `ETag`, and a 304, 206 or 416 where
    /// the request calls for one.
    pub fn file(request: &impl Fields, content: &Bytes) -> Self {
        let length = content.len();
        let etag = format!("\"{:x}\"", xxhash_rust::xxh3::xxh3_64(content));
        let same_version = request.header("if-range").is_none_or(|tag| tag == etag);
        let range = request.header("range").filter(|_| same_version);
        let unchanged = request
            .header("if-none-match")
            .is_some_and(|tags| tags.contains(&etag));
        let answer = match range.and_then(|range| single_range(range, length)) {
            _ if unchanged => Self::status(304),
            None => Self::ok(content.clone()),
            Some(range) if range.is_empty() => {
                return Self::status(416).header("content-range", format!("bytes */{length}"));
            }
            Some(range) => {
                let span = format!("bytes {}-{}/{length}", range.start, range.end - 1);
                let part = content.slice(range);
                Self::status(206).header("content-range", span).body(part)
            }
        };
        answer
            .cache_control("max-age=3600")
            .header("etag", etag)
            .header("accept-ranges", "bytes")
    }

    /// Leaves the request to the scenario, which takes it with `Origin::next`.
    pub fn by_hand() -> Self {
        Self {
            by_hand: true,
            ..Self::default()
        }
    }

    /// Adds a line, beside any others of that name.
    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        let name = HeaderName::try_from(name).expect("a field name");
        let value = value.to_string().try_into().expect("a field value");
        self.headers.append(name, value);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    /// Replaces `Cache-Control`.
    pub fn cache_control(self, directives: &str) -> Self {
        self.without("cache-control")
            .header("cache-control", directives)
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    pub fn into_response(self) -> Response<Body> {
        let mut response = Response::new(body::whole(self.body));
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }
}

/// The bytes that `Range` asks for: empty if there are none, `None` if it is not one range.
fn single_range(field: &str, length: usize) -> Option<Range<usize>> {
    Some(match field.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => length.saturating_sub(suffix.parse().ok()?)..length,
        (first, "") => first.parse().ok()?..length,
        (first, last) => {
            first.parse().ok()?..length.min(last.parse::<usize>().ok()?.saturating_add(1))
        }
    })
}
