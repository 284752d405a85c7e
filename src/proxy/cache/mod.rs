//! The cache's state machine: one look-up, and one `match` on its result.

mod coalesce;
mod deliver;
mod fill;
pub mod hit;
pub mod lookup;
mod miss;
mod partial;
mod pass;
mod range_fetch;
mod refetch;
mod revalidate;
mod stale_if_error;
mod stale_while_revalidate;

use std::sync::Arc;

use http_body::Body as _;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use self::coalesce::Coalescer;
use self::lookup::{Lookup, Next, PassRequest};
use super::context::error::ProxyError;
use super::context::reply::Reply;
use super::context::request::RequestContext;
use crate::http_cache::{self, BypassReason, ValidationFailure};

/// Answers from the cache or the origin. A caller may have its own reason to `bypass` the cache.
pub async fn answer(
    ctx: &Arc<RequestContext>,
    bypass: Option<BypassReason>,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let overrides = &ctx.origin().overrides;
    let cacheable = http_cache::cacheable(&ctx.request, !body.is_end_stream(), overrides);
    let pass = cacheable.err().or(bypass).map(|reason| {
        Box::new(PassRequest {
            reason,
            body,
            upgrade,
        })
    });
    run(ctx, pass).await
}

/// Answers a `GET` or `HEAD` that has no body.
pub async fn respond(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    run(ctx, None).await
}

/// Every arm but the first is boxed, so that a connection's future is only as large as a hit needs.
async fn run(
    ctx: &Arc<RequestContext>,
    pass: Option<Box<PassRequest>>,
) -> Result<Reply, ProxyError> {
    let (mut lookup, _on_disk) = match pass {
        Some(request) => (Lookup::Pass(request), Vec::new()),
        None => lookup::find(ctx).await,
    };
    let mut coalescer = Coalescer::default();
    loop {
        let next = match lookup {
            Lookup::Hit(hit) => match hit::serve(ctx, hit) {
                Some(reply) => return Ok(coalescer.mark(reply)),
                None => Next::Restart(lookup::in_memory(ctx)),
            },
            Lookup::Pass(request) => return Box::pin(pass::pass(ctx, *request)).await,
            _ if !lookup.may_go_upstream(ctx) => return Err(ProxyError::NotCached),
            Lookup::Stale(stale) => Box::pin(coalescer.run(ctx, stale, revalidate::fetch)).await?,
            Lookup::Miss(miss) => Box::pin(coalescer.run(ctx, miss, miss::fetch)).await?,
            Lookup::Partial(found) => Box::pin(partial::fetch(ctx, found, &mut coalescer)).await?,
        };
        match next {
            Next::Reply(reply) => return Ok(reply),
            Next::Restart(again) => lookup = again,
        }
    }
}

/// Answers as if the origin were unreachable, without waiting for a fetch in progress.
pub async fn respond_offline(ctx: &Arc<RequestContext>) -> Option<Reply> {
    match lookup::find(ctx).await {
        (Lookup::Hit(found), _on_disk) => hit::serve(ctx, found),
        (Lookup::Stale(stale), _on_disk) => {
            let failure = ValidationFailure::Unreachable;
            stale_if_error::serve(ctx, &stale.found, failure, stale.forward())
        }
        _ => None,
    }
}

/// Whether either tier could answer without contacting the origin.
pub async fn is_stored(ctx: &RequestContext) -> bool {
    let (lookup, _on_disk) = lookup::find(ctx).await;
    (lookup.into_hit())
        .is_some_and(|hit| !hit.needs_refresh && hit.found.head.status().is_success())
}
