//! Revalidates a response in the background while it is served stale (RFC 5861 §3).

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::coalesce::{Coalesce, too_many_fetches};
use super::lookup::{self, Found, Lookup, Next, Stale};
use super::{miss, revalidate};
use crate::http_cache::ValidationReason;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::store::{CoalesceRole, FetchGuard};

/// Does nothing if the response is already being revalidated, or has just been replaced.
pub fn refresh(ctx: &RequestContext, found: Found) {
    let (ctx, reason) = (ctx.in_background(), ValidationReason::Stale);
    let stale = Stale { found, reason };
    let inflight = &ctx.proxy.store.inflight;
    if let Some(by) = stale.coalesce_key(&ctx)
        && let CoalesceRole::Lead(guard) = inflight.join(&ctx.key, by, true)
        && !too_many_fetches(&ctx)
        && !stale.found.object.is_removed()
    {
        tokio::spawn(async move {
            if let Ok(Next::Reply(reply)) = fetch(&ctx, stale, guard).await {
                store_body(&ctx, reply).await;
            }
        });
    }
}

async fn fetch(
    ctx: &Arc<RequestContext>,
    stale: Stale,
    guard: FetchGuard,
) -> Result<Next, ProxyError> {
    match revalidate::fetch(ctx.clone(), stale, guard).await? {
        Next::Restart(Lookup::Miss(miss)) => {
            let guard = ctx.proxy.store.inflight.uncoalesced(&ctx.key);
            miss::fetch(ctx.clone(), miss, guard).await
        }
        next => Ok(next),
    }
}

/// Nobody has asked for a new version's bytes, so they are read only if they could not be fetched
/// later as ranges.
async fn store_body(ctx: &RequestContext, reply: Reply) {
    let hit = lookup::in_memory(ctx).into_hit();
    if reply.status.stored && hit.is_some_and(|hit| !hit.found.object.is_sliced()) {
        let mut body = reply.response.into_body().into_frames();
        while let Ok(Some(_)) = body.try_next().await {}
    }
}
