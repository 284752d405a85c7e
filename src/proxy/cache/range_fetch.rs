//! Fetches more of an object that is partly held.
//!
//! Invariant: bytes join an object only if a strong validator shows them to be of its version.

use std::ops::Range;
use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, IF_RANGE, RANGE};
use http::{HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;

use super::lookup::Found;
use crate::billing::LinkId;
use crate::http_cache::{self, RangeSpec, StoredResponse};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::stripe::{in_one_stripe, is_striped};
use crate::proxy::telemetry::cache_status::Forward;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{BodyReader, Cursor, FetchGuard, Filling, PurgeMode, PurgeScope};

/// A download that broke off, and the link that it was on.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Cut {
    pub link: Option<LinkId>,
    /// Whether it was coming from another farthing.
    pub was_hop: bool,
    cause: UpstreamError,
}

/// Asks for `gap` of the version that `head` describes.
pub fn request(
    ctx: &RequestContext,
    head: &Arc<StoredResponse>,
    gap: &Range<u64>,
) -> UpstreamRequest {
    let gap = match is_striped(head) && ctx.takes_stripes() {
        true => in_one_stripe(gap.clone()),
        false => gap.clone(),
    };
    let mut upstream_request = UpstreamRequest::new(ctx);
    upstream_request.method = Method::GET;
    upstream_request.resumes = Some(head.clone());
    upstream_request.options.on_informational = None;
    let headers = &mut upstream_request.headers;
    http_cache::make_unconditional(headers);
    headers.remove(CONTENT_LENGTH);
    if gap.end != u64::MAX {
        let (first, last) = (gap.start, Some(gap.end - 1));
        headers.insert(RANGE, RangeSpec::Span { first, last }.to_header());
        headers.extend(
            head.if_range()
                .map(|validator| (IF_RANGE, validator.clone())),
        );
    }
    // This client may accept other codings too, and the origin might prefer one of them.
    if headers.contains_key(ACCEPT_ENCODING) {
        let coding = head.header(&CONTENT_ENCODING).cloned();
        headers.insert(
            ACCEPT_ENCODING,
            coding.unwrap_or(HeaderValue::from_static("identity")),
        );
    }
    upstream_request
}

/// The range of the object that the response carries, if that takes in the start of `gap`.
/// If it shows instead that the origin no longer has this version, the object is retired.
pub fn brought(
    ctx: &RequestContext,
    found: &Found,
    gap: &Range<u64>,
    response: &UpstreamResponse,
) -> Option<Range<u64>> {
    let range = match response.head.status {
        StatusCode::PARTIAL_CONTENT => found
            .head
            .matching_range(&response.head)
            .map(|part| part.range),
        StatusCode::OK => (http_cache::storable(&response.exchange(ctx)).ok())
            .filter(|whole| whole.same_representation(&found.head))
            .and_then(|whole| Some(0..whole.length()?)),
        StatusCode::NOT_FOUND | StatusCode::GONE | StatusCode::RANGE_NOT_SATISFIABLE => None,
        _ => return None,
    };
    if range.is_none() {
        ctx.proxy.store.remove(&found.object);
        // Other nodes hold stripes of it, and one would go on offering the start.
        if ctx.takes_stripes() {
            (ctx.proxy.peers).broadcast_purge(PurgeScope::Key(&ctx.key), PurgeMode::Hard);
        }
    }
    range.filter(|range| range.contains(&gap.start))
}

/// Runs a fill from the origin's body, and tells the flight's followers of it.
pub fn fill(
    filling: Filling,
    guard: FetchGuard,
    response: UpstreamResponse,
    why: Forward,
) -> Cursor {
    let was_hop = response.peer.is_some();
    let UpstreamResponse {
        body, link, usage, ..
    } = response;
    usage.set_miss_reason(
        filling
            .kept
            .map_or_else(|why| why.as_str(), |()| why.as_str()),
    );
    guard.publish(&filling.object, Some(&filling.cursor));
    let source = BodyReader::new(body.map_err(move |cause| Cut {
        link,
        was_hop,
        cause,
    }));
    let fill = filling.fill.run(source);
    tokio::spawn(async move {
        let unread = fill.await;
        if unread > 0 {
            usage.record_unread(unread);
        }
    });
    filling.cursor
}
