//! Asks the origin for what the store lacks.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;

use super::deliver::{self, Bought};
use super::lookup::{Found, Miss};
use super::{miss, range_fetch, revalidate};
use crate::http_cache::{self, Update};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::store::FetchGuard;

pub async fn fetch(
    ctx: Arc<RequestContext>,
    miss: Miss,
    guard: FetchGuard,
) -> Result<Reply, ProxyError> {
    let forward = miss.forward();
    let reply = match miss {
        Miss::Unconfirmed(found, _) => {
            Box::pin(revalidate::validate(&ctx, found, guard, forward)).await?
        }
        Miss::Partial(found, Some(gap)) if !http_cache::forbids_storing(&ctx.request.headers) => {
            Box::pin(complete(&ctx, found, gap, guard)).await?
        }
        _ => return afresh(&ctx, guard, forward).await,
    };
    match reply {
        Some(reply) => Ok(reply),
        None => {
            afresh(
                &ctx,
                ctx.proxy.store.inflight.uncoalesced(&ctx.key),
                forward,
            )
            .await
        }
    }
}

/// Sends the client's request as it is.
async fn afresh(
    ctx: &Arc<RequestContext>,
    guard: FetchGuard,
    forward: Forward,
) -> Result<Reply, ProxyError> {
    let upstream_response = upstream::send(UpstreamRequest::new(ctx), ctx).await?;
    Ok(miss::take_in(ctx, upstream_response, guard, forward, None))
}

/// Fetches the first missing stretch before any of the response is sent, so that a change at the
/// origin is found while the client can still be given the new version. `None` if what is held
/// turns out to be of no help.
async fn complete(
    ctx: &Arc<RequestContext>,
    mut found: Found,
    gap: Range<u64>,
    guard: FetchGuard,
) -> Result<Option<Reply>, ProxyError> {
    let upstream_response =
        upstream::send(range_fetch::request(ctx, &found.head, &gap), ctx).await?;
    let Some(range) = range_fetch::brought(ctx, &found, &gap, &upstream_response) else {
        let is_new_version = upstream_response.head.status == StatusCode::OK;
        let take_in = || {
            miss::take_in(
                ctx,
                upstream_response,
                guard,
                Forward::Partial,
                Some(&found),
            )
        };
        return Ok(is_new_version.then(take_in));
    };
    // RFC 9111 §3.4: a new part's fields update the stored ones.
    match http_cache::apply_update(&found.head, &upstream_response.exchange(ctx)) {
        Update::Store(head) => {
            found.head = head.into();
            ctx.proxy
                .store
                .refresh(&guard, &found.object, found.head.clone());
        }
        Update::ServeOnce(head, why) => {
            found.head = head.into();
            miss::retire_if_disowned(ctx, &found, why);
        }
        Update::Mismatch => {}
    }
    let now = upstream_response.response_time;
    let answer = ctx.answer(&found.head, now);
    let mut head = answer.head(&found.head, Some(found.head.age(now)));
    found
        .head
        .add_private_headers(&upstream_response.head.headers, head.headers_mut());
    let mut status = upstream_response.status(Outcome::Miss, Forward::Partial);
    status.ttl = Some(found.head.ttl(now));
    let link = upstream_response.link;

    let filling = ctx
        .proxy
        .store
        .extend(&found.object, range.clone(), upstream_response.store_in);
    status.set_stored(filling.kept);
    let cursor = range_fetch::fill(filling, guard, upstream_response, Forward::Partial);
    let response = deliver::respond(ctx, &found, answer, head, Bought::Range(range, cursor));
    Ok(Some(Reply::new(response, status).with_link(link)))
}
