//! Which part of a signed response a request's conditions and range select (RFC 9110 §13.2.2).
//!
//! Invariant: every part keeps all the signed headers, so that it can be verified by itself.

use std::ops::Range;

use http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, request};

use crate::http_cache::{ContentRange, RangeSpec, unsatisfied_range};

/// The status and headers to send, and the range of the body that follows them.
pub struct ResponsePart {
    pub head: Response<()>,
    pub bytes: Range<u64>,
}

impl ResponsePart {
    /// `status`, `signed` and `size` describe the whole response.
    pub fn select(
        request: &request::Parts,
        status: StatusCode,
        signed: HeaderMap,
        size: u64,
    ) -> Self {
        let request_headers = &request.headers;
        let etag = signed.get(ETAG).map_or(&[][..], HeaderValue::as_bytes);
        let range = single_range(request).filter(|_| {
            size > 0
                && request_headers
                    .get_all(IF_RANGE)
                    .iter()
                    .all(|tag| tag == etag)
        });
        let mut part = if status != StatusCode::OK {
            Self::new(status, signed, 0..size)
        } else if request_headers.contains_key(IF_MATCH)
            && !tags(request_headers, IF_MATCH).any(matches_etag(etag))
        {
            Self::new(StatusCode::PRECONDITION_FAILED, HeaderMap::new(), 0..0)
        } else if tags(request_headers, IF_NONE_MATCH)
            .map(strip_weak_prefix)
            .any(matches_etag(etag))
        {
            Self::new(StatusCode::NOT_MODIFIED, signed, 0..0)
        } else if let Some(range) = range {
            Self::ranged(range, signed, size)
        } else {
            Self::new(status, signed, 0..size).with(ACCEPT_RANGES, BYTES)
        };
        if request.method == Method::HEAD {
            part.bytes = 0..0;
        }
        part
    }

    fn ranged(range: RangeSpec, signed: HeaderMap, length: u64) -> Self {
        let Some(range) = range.resolve(length) else {
            return Self::new(StatusCode::RANGE_NOT_SATISFIABLE, HeaderMap::new(), 0..0)
                .with(CONTENT_RANGE, unsatisfied_range(length));
        };
        Self::new(StatusCode::PARTIAL_CONTENT, signed, range.clone())
            .with(CONTENT_RANGE, ContentRange { range, length }.to_header())
            .with(ACCEPT_RANGES, BYTES)
    }

    fn new(status: StatusCode, mut headers: HeaderMap, bytes: Range<u64>) -> Self {
        if !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            headers.insert(CONTENT_LENGTH, (bytes.end - bytes.start).into());
        }
        let mut head = Response::new(());
        *head.status_mut() = status;
        *head.headers_mut() = headers;
        Self { head, bytes }
    }

    fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.head.headers_mut().insert(name, value);
        self
    }
}

/// A request for several ranges gets the whole body, as RFC 9110 §14.2 allows.
pub fn single_range(request: &request::Parts) -> Option<RangeSpec> {
    match RangeSpec::requested(&request.headers)[..] {
        [only] if request.method == Method::GET => Some(only),
        _ => None,
    }
}

fn tags(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    let tags = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    tags.map(<[u8]>::trim_ascii)
}

fn strip_weak_prefix(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

fn matches_etag(etag: &[u8]) -> impl Fn(&[u8]) -> bool {
    move |tag| tag == b"*" || tag == etag
}

const BYTES: HeaderValue = HeaderValue::from_static("bytes");
