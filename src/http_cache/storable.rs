//! Whether a response may be stored (RFC 9111 §3).

use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_LOCATION, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, Method, StatusCode};

use super::directives::{ResponseDirectives, forbids_storing};
use super::exchange::Exchange;
use super::range::ContentRange;
use super::stored::StoredResponse;
use super::vary::VaryKey;
use super::{freshness, headers, syntax};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Unstorable {
    Bypass,
    Method,
    RequestNoStore,
    Authorization,
    /// The status is specific to one request, or is not cacheable without an explicit lifetime.
    Status,
    /// A 206 that is not a single valid range of a known length, or that may omit headers.
    Partial,
    NoStore,
    Private,
    /// `Vary` has `*`, or something else that cannot be matched against request headers.
    VaryStar,
    /// A live event stream, which must not be replayed to a later client.
    EventStream,
    /// The response is stale on arrival and has no validator, so it could never be reused.
    NoLifetime,
}

impl Unstorable {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::RequestNoStore => "request-no-store",
            Self::Authorization => "authorization",
            Self::Status => "status",
            Self::Partial => "partial",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::VaryStar => "vary-star",
            Self::EventStream => "event-stream",
            Self::NoLifetime => "no-lifetime",
        }
    }

    /// Whether other clients' responses for this URL are likely to be uncacheable too.
    pub fn is_about_resource(self) -> bool {
        matches!(
            self,
            Self::NoStore | Self::Private | Self::VaryStar | Self::EventStream | Self::NoLifetime
        )
    }
}

/// Builds the metadata to store for a response. A 206 is stored as a 200 with the full length.
pub fn storable(exchange: &Exchange) -> Result<StoredResponse, Unstorable> {
    let Exchange {
        request, response, ..
    } = *exchange;
    if exchange.overrides.bypass {
        return Err(Unstorable::Bypass);
    }
    let directives = ResponseDirectives::parse(&response.headers, exchange.mode);
    if request.method != Method::GET && !is_cacheable_post(exchange, &directives) {
        return Err(Unstorable::Method);
    }
    check_storable(
        response.status,
        &response.headers,
        &directives,
        &request.headers,
    )?;
    if is_event_stream(&response.headers) {
        return Err(Unstorable::EventStream);
    }
    let selector = VaryKey::new(&request.headers, &response.headers).ok_or(Unstorable::VaryStar)?;

    let mut status = response.status;
    let mut headers = response.headers.clone();
    headers::remove_hop_by_hop(&mut headers);
    if status == StatusCode::PARTIAL_CONTENT {
        let omits_headers = exchange.may_omit_headers && !headers.contains_key(CONTENT_TYPE);
        let part = ContentRange::from_response(response)
            .filter(|_| !omits_headers)
            .ok_or(Unstorable::Partial)?;
        status = StatusCode::OK;
        headers.remove(CONTENT_RANGE);
        headers.insert(CONTENT_LENGTH, part.length.into());
        for name in response
            .headers
            .keys()
            .filter(|name| headers::is_content_digest(name))
        {
            headers.remove(name);
        }
    }
    let stored = StoredResponse::new(status, headers, &directives, selector, exchange);
    if stored.has_validator() || stored.freshness.is_usable() {
        Ok(stored)
    } else {
        Err(Unstorable::NoLifetime)
    }
}

/// Checks that the client and the origin allow a shared cache to store the response.
pub(super) fn check_storable(
    status: StatusCode,
    headers: &HeaderMap,
    directives: &ResponseDirectives,
    request: &HeaderMap,
) -> Result<(), Unstorable> {
    let understood = status.canonical_reason().is_some();
    let marked = directives.public || freshness::has_explicit_lifetime(headers, directives);
    if forbids_storing(request) {
        Err(Unstorable::RequestNoStore)
    } else if request.contains_key(AUTHORIZATION) && !directives.allow_sharing() {
        Err(Unstorable::Authorization)
    } else if is_request_specific(status) || (directives.must_understand && !understood) {
        Err(Unstorable::Status)
    } else if directives.no_store && !directives.must_understand {
        Err(Unstorable::NoStore)
    } else if directives.private {
        Err(Unstorable::Private)
    } else if !marked && !is_heuristically_cacheable(status) {
        Err(Unstorable::Status)
    } else {
        Ok(())
    }
}

/// RFC 9110 §9.3.3: a response to POST can serve later GETs if it says that it is the target's
/// new state, and for how long.
fn is_cacheable_post(exchange: &Exchange, directives: &ResponseDirectives) -> bool {
    let Exchange {
        target,
        request,
        response,
        ..
    } = *exchange;
    let location = || {
        target.join(
            syntax::single(&response.headers, CONTENT_LOCATION)?
                .to_str()
                .ok()?,
        )
    };
    request.method == Method::POST
        && response.status == StatusCode::OK
        && freshness::has_explicit_lifetime(&response.headers, directives)
        && location().as_ref() == Some(target)
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let media_type = headers
        .get(CONTENT_TYPE)
        .and_then(|value| syntax::split(value.as_bytes(), b";").next());
    let is = |live: &str| media_type.is_some_and(|it| it.eq_ignore_ascii_case(live.as_bytes()));
    is("text/event-stream") || is("multipart/x-mixed-replace")
}

/// These statuses depend on a request's conditions, framing or connection, which the key does not
/// cover. RFC 6585 forbids storing the last four.
fn is_request_specific(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..200 | 226 | 304 | 407 | 408 | 411..=413 | 416 | 417 | 421 | 425 | 426 | 428 | 429 | 431 | 511)
}

/// RFC 9110 §15.1.
fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}
