//! Carries out the fetches that an object's planner starts.
//!
//! Invariant: bytes join an object only if a strong validator shows them to be of its version.

use std::ops::Range;
use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, IF_RANGE, RANGE};
use http::{HeaderValue, Method, StatusCode};

use super::fill;
use super::lookup::Found;
use crate::http_cache::{self, RangeSpec, StoredResponse};
use crate::proxy::context::error::{UpstreamAborted, UpstreamError};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::stripe::{in_one_stripe, is_striped};
use crate::proxy::telemetry::cache_status::Forward;
use crate::proxy::upstream;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{Fill, PlannedFetch, PurgeMode, PurgeScope, WhenUnwanted};

#[derive(Debug, thiserror::Error)]
#[error("the origin did not send the rest of the version that the client was reading")]
pub struct VersionChanged;

/// Fetches bytes for a response that is already being sent. It runs as a task, since the client
/// that needs them first may stall while other readers wait.
pub fn spawn(ctx: Arc<RequestContext>, found: Found, planned: PlannedFetch) {
    tokio::spawn(async move {
        let response = match send(&ctx, &found, &planned).await {
            Ok(response) => response,
            Err(error) => return planned.handle.fail(Arc::new(error)),
        };
        match validate_response(&ctx, &found, &planned, &response) {
            Some(range) => {
                let fill = begin_fill(&ctx, planned, &response, range);
                fill::spawn(fill, response, Forward::Partial);
            }
            None => planned.handle.fail(Arc::new(VersionChanged)),
        }
    });
}

/// A retry avoids the link, or the other caches, that failed.
pub async fn send(
    ctx: &RequestContext,
    found: &Found,
    planned: &PlannedFetch,
) -> Result<UpstreamResponse, UpstreamError> {
    let mut request = request(ctx, &found.head, &planned.range);
    if let Some(aborted) = planned.failure.as_ref().and_then(UpstreamAborted::of) {
        (request.options.try_last, request.may_ask_caches) = (aborted.link, !aborted.was_peer);
    }
    upstream::send(request, ctx).await
}

/// A request for `gap` of the version that `head` describes.
pub fn request(
    ctx: &RequestContext,
    head: &Arc<StoredResponse>,
    gap: &Range<u64>,
) -> UpstreamRequest {
    let gap = match is_striped(head) && ctx.takes_stripes() {
        true => in_one_stripe(gap.clone()),
        false => gap.clone(),
    };
    let mut request = UpstreamRequest::new(ctx);
    request.method = Method::GET;
    request.resumes = Some(head.clone());
    request.options.on_informational = None;
    let headers = &mut request.headers;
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
    request
}

/// The range of the object that the response has, if that includes the start of the planned range.
/// If the response shows that the origin no longer has this version, the object is removed.
pub fn validate_response(
    ctx: &RequestContext,
    found: &Found,
    planned: &PlannedFetch,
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
        // Other nodes store stripes of this version, and would go on serving them.
        if ctx.takes_stripes() {
            (ctx.proxy.peers).broadcast_purge(PurgeScope::Key(&ctx.key), PurgeMode::Hard);
        }
    }
    range.filter(|range| range.contains(&planned.range.start))
}

pub fn begin_fill(
    ctx: &RequestContext,
    planned: PlannedFetch,
    response: &UpstreamResponse,
    range: Range<u64>,
) -> Fill {
    let body = fill::describe(ctx, response, range, true, WhenUnwanted::Finish);
    ctx.proxy.store.extend(planned.handle, body)
}
