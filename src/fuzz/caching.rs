//! Fuzzes the HTTP caching rules: directives, dates, validators, ranges, `Vary`, stored headers.

use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, request};

use super::now;
use crate::http_cache::{
    self, Exchange, Overrides, ProxyMode, RequestUrl, ResponseKind, StoredResponse,
    ValidationFailure,
};
use crate::peers::hop::HopToken;

/// The input is a URL, a status, request headers and response headers, separated by blank lines.
pub fn exchange(input: &[u8]) -> bool {
    stored(input).is_some_and(|(head, request)| {
        assert!(StoredResponse::from_bytes(&head.to_bytes()).is_some());
        serve(&head, &request);
        true
    })
}

fn stored(input: &[u8]) -> Option<(StoredResponse, request::Parts)> {
    let text = String::from_utf8_lossy(input);
    let mut parts = text.split("\n\n");
    let target: RequestUrl = parts.next()?.parse().ok()?;
    assert_eq!(target.as_str().parse().as_ref(), Ok(&target));
    let (mut request, mut response) = (Request::new(()).into_parts().0, Response::new(()));
    *response.status_mut() = parts.next()?.parse().ok()?;
    (request.headers, *response.headers_mut()) =
        (parse_headers(parts.next()?), parse_headers(parts.next()?));
    let response = response.into_parts().0;
    HopToken::from_headers(&request.headers);
    http_cache::invalidation(&http::Method::PUT, &target, &response);
    let exchange = Exchange {
        target: &target,
        request: &request,
        response: &response,
        may_omit_headers: request.headers.contains_key(http::header::IF_RANGE),
        request_time: now(),
        response_time: now(),
        overrides: &Overrides::default(),
        mode: ProxyMode::Reverse,
    };
    let head = http_cache::storable(&exchange).ok()?;
    http_cache::apply_update(&head, &exchange);
    head.matching_range(&response);
    Some((head, request))
}

pub fn stored_head(input: &[u8]) -> bool {
    let request = stored(EXCHANGE.as_bytes()).map(|(_, request)| request);
    let both = StoredResponse::from_bytes(input).zip(request);
    both.inspect(|(head, request)| serve(head, request))
        .is_some()
}

pub fn sample_head() -> StoredResponse {
    stored(EXCHANGE.as_bytes()).expect("it is storable").0
}

fn serve(head: &StoredResponse, request: &request::Parts) {
    let failure = ValidationFailure::Status(StatusCode::BAD_GATEWAY);
    head.matches(&request.headers);
    head.ttl(now());
    http_cache::reuse(head, &request.headers, now());
    http_cache::may_serve_stale(head, &request.headers, failure, now());
    let answer = http_cache::select_response(head, request, now());
    answer.head(head, Some(head.age(now())));
    if let ResponseKind::SingleRange(range) = answer {
        assert!(!range.is_empty() && Some(range.end) <= head.length());
    }
}

pub fn parse_headers(text: &str) -> HeaderMap {
    let parse_line = |line: &str| {
        let (name, value) = line.split_once(": ")?;
        Some((
            HeaderName::try_from(name).ok()?,
            HeaderValue::try_from(value).ok()?,
        ))
    };
    text.lines().take(200).filter_map(parse_line).collect()
}

pub const EXCHANGE: &str = r#"http://a.example:81/x?y

206

range: bytes=0-9, 500-, -3
if-range: "1"
if-none-match: W/"2", "3"
if-modified-since: Sunday, 06-Nov-94 08:49:37 GMT
cache-control: max-stale=5, min-fresh=1, stale-if-error=9
accept-encoding: gzip;q=0.5, *
accept-language: en, fr;q=0.1
farthing-hop: v1 AAAA 1 2 as=peer

cache-control: max-age=60, s-maxage="70", stale-while-revalidate=5, no-cache="a"
cdn-cache-control: max-age=600
content-range: bytes 0-9/1000
content-length: 10
content-type: text/plain
content-encoding: gzip
date: Fri, 15 Jan 2027 08:00:00 GMT
last-modified: Sun Nov  6 08:49:37 1994
age: 3
etag: "1"
vary: accept-encoding, accept-language
cache-groups: "a"
location: ../b
"#;
