//! Asks the origin whether a stored response still holds (RFC 9111 §4.3).

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{IF_RANGE, RANGE};
use http::{Method, StatusCode};

use super::deliver::{self, Bought};
use super::lookup::{Found, Miss};
use super::miss;
use crate::http_cache::{self, Update, ValidationFailure};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome};
use crate::proxy::upstream;
use crate::proxy::upstream::mirror::may_serve_in_outage;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::FetchGuard;

/// `None` if what is stored turns out to be of no help.
pub async fn validate(
    ctx: &Arc<RequestContext>,
    found: Found,
    guard: FetchGuard,
    forward: Forward,
) -> Result<Option<Reply>, ProxyError> {
    let is_conditional = found.head.has_validator() && can_answer(ctx, &found);
    let upstream_request = match is_conditional {
        true => conditional(ctx, &found),
        false => UpstreamRequest::new(ctx),
    };
    let upstream_response = match upstream::send(upstream_request, ctx).await {
        Ok(upstream_response) => upstream_response,
        Err(error) => {
            let reply = stand_in(ctx, &found, ValidationFailure::Unreachable, forward);
            return reply.map(Some).ok_or(ProxyError::CannotRevalidate(error));
        }
    };
    let status = upstream_response.head.status;
    if let Some(reply) = stand_in(ctx, &found, ValidationFailure::Status(status), forward) {
        upstream_response.usage.set_miss_reason("revalidation");
        upstream_response.usage.mark_overhead();
        return Ok(Some(reply.with_link(upstream_response.link)));
    }
    if status == StatusCode::NOT_MODIFIED && is_conditional {
        return Ok(confirm(ctx, found, &upstream_response, guard, forward));
    }
    if ctx.request.method == Method::HEAD && status.is_success() {
        let store = &ctx.proxy.store;
        match http_cache::apply_update(&found.head, &upstream_response.exchange(ctx)) {
            Update::Store(head) => store.refresh(&guard, &found.object, head.into()),
            Update::ServeOnce(..) => {}
            Update::Mismatch => store.remove(&found.object),
        }
    }
    Ok(Some(miss::take_in(
        ctx,
        upstream_response,
        guard,
        forward,
        Some(&found),
    )))
}

/// Whether the bytes that the client wants are held, or can be fetched by themselves.
fn can_answer(ctx: &RequestContext, found: &Found) -> bool {
    let answer = found.answer(ctx, SystemTime::now());
    !matches!(answer, Err(Miss::Partial(_, None)))
}

fn conditional(ctx: &RequestContext, found: &Found) -> UpstreamRequest {
    let mut upstream_request = UpstreamRequest::new(ctx);
    http_cache::make_conditional(&mut upstream_request.headers, &found.head);
    upstream_request.revalidates = Some(found.head.clone());
    // If it has changed, only the range that the client wants need be bought.
    for name in [RANGE, IF_RANGE] {
        for value in ctx.request.headers.get_all(&name) {
            upstream_request.headers.append(&name, value.clone());
        }
    }
    upstream_request
}

/// Serves the stored bytes under the head that a 304 has updated.
fn confirm(
    ctx: &Arc<RequestContext>,
    mut found: Found,
    upstream_response: &UpstreamResponse,
    guard: FetchGuard,
    forward: Forward,
) -> Option<Reply> {
    upstream_response.usage.set_miss_reason("revalidation");
    upstream_response.usage.mark_overhead();
    let (store, now) = (&ctx.proxy.store, upstream_response.response_time);
    let mut status = upstream_response.status(Outcome::Revalidated, forward);
    let mut refusal = None;
    match http_cache::apply_update(&found.head, &upstream_response.exchange(ctx)) {
        Update::Store(head) => {
            found.head = head.into();
            store.refresh(&guard, &found.object, found.head.clone());
            miss::note_whether_shared(ctx, &found.head, now);
            guard.publish(&found.object, None);
        }
        Update::ServeOnce(head, why) => {
            found.head = head.into();
            refusal = Some(why);
        }
        Update::Mismatch => {
            store.remove(&found.object);
            return None;
        }
    }
    if !can_answer(ctx, &found) {
        return None;
    }
    status.ttl = Some(found.head.ttl(now));
    let answer = ctx.answer(&found.head, now);
    let head = miss::head_for_fetcher(&found.head, &answer, upstream_response);
    let response = deliver::respond(ctx, &found, answer, head, Bought::Nothing);
    // Not before: its bytes would go before this client had a hold on them.
    if let Some(why) = refusal {
        status.detail = Some(why.as_str());
        miss::retire_if_disowned(ctx, &found, why);
    }
    Some(Reply::new(response, status).with_link(upstream_response.link))
}

/// The stored response in place of a failure, if the rules allow it and it is all there.
fn stand_in(
    ctx: &Arc<RequestContext>,
    found: &Found,
    failure: ValidationFailure,
    forward: Forward,
) -> Option<Reply> {
    let now = SystemTime::now();
    if !http_cache::may_serve_stale(&found.head, &ctx.request.headers, failure, now)
        && !may_serve_in_outage(ctx, &found.head, failure)
    {
        return None;
    }
    let (answer, _) = found.answer(ctx, now).ok()?;
    let mut status = CacheStatus::forwarded(Outcome::Stale, forward);
    status.ttl = Some(found.head.ttl(now));
    status.detail = Some("stale-if-error");
    if let ValidationFailure::Status(failed) = failure {
        status.forward_status = Some(failed);
    }
    let head = answer.head(&found.head, Some(found.head.age(now)));
    let response = deliver::respond(ctx, found, answer, head, Bought::Nothing);
    Some(Reply::new(response, status))
}
