//! Asks the origin whether a stored response is still valid (RFC 9111 §4.3).

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{IF_RANGE, RANGE};
use http::{HeaderMap, Method, StatusCode};

use super::lookup::{Found, Hit, Lookup, Miss, Next, Stale};
use super::{deliver, miss, stale_if_error};
use crate::egress::EgressError;
use crate::http_cache::{self, Reuse, Update, ValidationFailure, ValidationReason};
use crate::proxy::context::error::{ProxyError, UpstreamError};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::FetchGuard;

pub async fn fetch(
    ctx: Arc<RequestContext>,
    stale: Stale,
    guard: FetchGuard,
) -> Result<Next, ProxyError> {
    let (ctx, forward, found) = (&ctx, stale.forward(), stale.found);
    let is_conditional = found.head.has_validator() && found.can_answer(ctx);
    let request = match is_conditional {
        true => conditional_request(ctx, &found),
        false => UpstreamRequest::new(ctx),
    };
    let response = match upstream::send(request, ctx).await {
        Ok(response) => response,
        Err(error) => {
            if matches!(error, UpstreamError::Egress(EgressError::Refused(_)))
                && let Some(hit) = hit_despite_max_age(ctx, &found, stale.reason)
            {
                return Ok(Next::Restart(Lookup::Hit(hit)));
            }
            let reply = stale_if_error::serve(ctx, &found, ValidationFailure::Unreachable, forward);
            return reply
                .map(Next::Reply)
                .ok_or(ProxyError::CannotRevalidate(error));
        }
    };
    let status = response.head.status;
    if let Some(reply) =
        stale_if_error::serve(ctx, &found, ValidationFailure::Status(status), forward)
    {
        count_as_revalidation(&response);
        return Ok(Next::Reply(reply.with_link(response.link)));
    }
    if status == StatusCode::NOT_MODIFIED && is_conditional {
        count_as_revalidation(&response);
        return Ok(
            match serve_confirmed(ctx, found, &response, guard, forward) {
                Some(reply) => Next::Reply(reply),
                None => Next::Restart(Lookup::Miss(Miss::Unusable(forward))),
            },
        );
    }
    if ctx.request.method == Method::HEAD && status.is_success() {
        let store = &ctx.proxy.store;
        match http_cache::apply_update(&found.head, &response.exchange(ctx)) {
            Update::Store(head) => store.refresh(&guard, &found.object, head.into()),
            Update::ServeOnce(..) => {}
            Update::Mismatch => store.remove(&found.object),
        }
    }
    let reply = miss::handle_response(ctx, response, guard, forward, Some(&found));
    Ok(Next::Reply(reply))
}

/// pip, apt and a browser's reload send `max-age=0`. A client that may not fetch still gets a fresh
/// response, since request directives are advisory (RFC 9111 §5.2.1).
fn hit_despite_max_age(
    ctx: &RequestContext,
    found: &Found,
    reason: ValidationReason,
) -> Option<Hit> {
    let now = SystemTime::now();
    let Reuse::Serve { age } = http_cache::reuse(&found.head, &HeaderMap::new(), now) else {
        return None;
    };
    (reason == ValidationReason::RequestMaxAge && found.has_wanted_bytes(ctx)).then(|| Hit {
        found: found.clone(),
        kind: found.response_kind(ctx, now),
        now,
        age,
        needs_refresh: false,
        is_arriving: false,
    })
}

fn conditional_request(ctx: &RequestContext, found: &Found) -> UpstreamRequest {
    let mut request = UpstreamRequest::new(ctx);
    http_cache::make_conditional(&mut request.headers, &found.head);
    request.revalidates = Some(found.head.clone());
    // If the response has changed, only the range that the client wants need be fetched.
    for name in [RANGE, IF_RANGE] {
        for value in ctx.request.headers.get_all(&name) {
            request.headers.append(&name, value.clone());
        }
    }
    request
}

fn count_as_revalidation(response: &UpstreamResponse) {
    response.usage.set_miss_reason("revalidation");
    response.usage.mark_overhead();
}

/// Serves the stored bytes with the headers that a 304 has updated. `None` if the 304 is about
/// another version, or the bytes have been evicted meanwhile.
fn serve_confirmed(
    ctx: &Arc<RequestContext>,
    mut found: Found,
    response: &UpstreamResponse,
    guard: FetchGuard,
    forward: Forward,
) -> Option<Reply> {
    let (store, now) = (&ctx.proxy.store, response.response_time);
    let mut unstorable = None;
    match http_cache::apply_update(&found.head, &response.exchange(ctx)) {
        Update::Store(head) => {
            found.head = head.into();
            store.refresh(&guard, &found.object, found.head.clone());
            miss::update_hit_for_miss(ctx, &found.head, now);
            guard.publish(&found.object);
        }
        Update::ServeOnce(head, why) => (found.head, unstorable) = (head.into(), Some(why)),
        Update::Mismatch => {
            store.remove(&found.object);
            return None;
        }
    }
    if !found.can_answer(ctx) {
        return None;
    }
    let mut status = response.status(Outcome::Revalidated, forward);
    status.ttl = Some(found.head.ttl(now));
    let kind = found.response_kind(ctx, now);
    let head = miss::head_for_fetcher(&found.head, &kind, response);
    let delivered = deliver::from_cache(ctx, &found, kind, head)?;
    // Only now does this client have a reader, which keeps the bytes of a removed object.
    if let Some(why) = unstorable {
        status.detail = Some(why.as_str());
        miss::evict_if_uncacheable(ctx, &found, why);
    }
    Some(Reply::new(delivered, status).with_link(response.link))
}
