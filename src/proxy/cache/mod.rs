//! Serves hits, and sees that concurrent misses share one fetch.
//!
//! Invariant: a follower gets only what the rules would have given it from the store.

mod deliver;
pub mod lookup;
mod miss;
mod partial;
mod pass;
mod range_fetch;
mod refetch;
mod revalidate;

use std::hash::{Hash, Hasher};
use std::pin::pin;
use std::sync::Arc;

use http::Method;
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::Xxh3Default;

use self::deliver::Bought;
use self::lookup::{Found, Hit, Miss};
use self::partial::fetch;
use super::context::body::Body;
use super::context::error::ProxyError;
use super::context::reply::Reply;
use super::context::request::RequestContext;
use super::telemetry::cache_status::{CacheStatus, Forward, Outcome};
use crate::http_cache::{self, BypassReason, ValidationReason};
use crate::store::{CoalesceKey, CoalesceRole, FetchGuard, FetchResult};

/// From the store or the origin. A caller may have its own reason to `bypass` the store.
pub async fn answer(
    ctx: &Arc<RequestContext>,
    bypass: Option<BypassReason>,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let overrides = &ctx.origin().overrides;
    let cacheable = http_cache::cacheable(&ctx.request, !body.is_end_stream(), overrides);
    if let Some(bypass) = cacheable.err().or(bypass) {
        return Box::pin(pass::pass(ctx, bypass, body, upgrade)).await;
    }
    respond(ctx).await
}

pub async fn respond(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    match lookup::find(ctx) {
        Ok(hit) => Ok(serve(ctx, hit)),
        // Boxed, so that a connection's future is only as large as a hit needs.
        Err(miss) => Box::pin(fetch_or_follow(ctx.clone(), miss)).await,
    }
}

/// Whether either tier could answer with no word from the origin.
pub async fn is_stored(ctx: &RequestContext) -> bool {
    let _on_disk = ctx
        .proxy
        .store
        .load_from_disk(&ctx.key, ctx.route().price_key)
        .await;
    lookup::find(ctx).is_ok_and(|hit| !hit.needs_refresh && hit.found.head.status().is_success())
}

pub fn serve(ctx: &Arc<RequestContext>, hit: Hit) -> Reply {
    let ttl = hit.found.head.ttl(hit.now);
    let mut status = match hit.is_arriving {
        true => CacheStatus::forwarded(Outcome::Collapsed, Forward::UriMiss),
        false => CacheStatus::new(Outcome::Hit),
    };
    status.ttl = Some(ttl);
    if hit.needs_refresh {
        status.outcome = Outcome::Stale;
        status.detail = Some("stale-while-revalidate");
        refresh_in_background(ctx, hit.found.clone());
    }
    let head = hit.answer.head(&hit.found.head, Some(hit.age));
    let response = deliver::respond(ctx, &hit.found, hit.answer, head, Bought::Nothing);
    Reply::new(response, status)
}

async fn fetch_or_follow(ctx: Arc<RequestContext>, mut miss: Miss) -> Result<Reply, ProxyError> {
    let on_disk = ctx
        .proxy
        .store
        .load_from_disk(&ctx.key, ctx.route().price_key)
        .await;
    if !on_disk.is_empty() {
        match lookup::find(&ctx) {
            Ok(hit) => return Ok(serve(&ctx, hit)),
            Err(still) => miss = still,
        }
    }
    if http_cache::only_if_cached(&ctx.request.headers) || !ctx.may_fetch() {
        return Err(ProxyError::NotCached);
    }
    let flights = &ctx.proxy.store.inflight;
    let deadline = Instant::now() + ctx.proxy.config.timeouts.join;
    for _ in 0..MOST_FETCHES_FOLLOWED {
        if !flights.is_worth_following(&ctx.key) || !could_use_anothers(&miss) {
            break;
        }
        let follower = match flights.join(&ctx.key, tag(&ctx, &miss), could_share(&ctx, &miss)) {
            CoalesceRole::Lead(guard) => return lead(ctx, guard).await,
            CoalesceRole::Follow(follower) => follower,
        };
        let mut result = pin!(follower.landing());
        match timeout_at(deadline, &mut result).await {
            Ok(Some(result)) => match share(&ctx, &result, &miss) {
                Ok(reply) => return Ok(reply),
                Err(still) => miss = still,
            },
            Ok(None) => break,
            Err(_) => return Box::pin(race(&ctx, result, &miss)).await,
        }
        if matches!(miss, Miss::Unconfirmed(..) | Miss::Absent) {
            break;
        }
    }
    lead(ctx.clone(), flights.uncoalesced(&ctx.key)).await
}

/// The fetch that is being followed may never answer, so this client starts its own. If the other
/// does come first, its own is dropped: a slow origin is asked twice, and sends one body.
async fn race(
    ctx: &Arc<RequestContext>,
    result: impl Future<Output = Option<FetchResult>>,
    miss: &Miss,
) -> Result<Reply, ProxyError> {
    let followed = async { share(ctx, &result.await?, miss).ok() };
    let own = lead(ctx.clone(), ctx.proxy.store.inflight.uncoalesced(&ctx.key));
    let reply = tokio::select! {
        biased;
        Some(reply) = followed => Ok(reply),
        reply = own => reply,
    };
    ctx.client.informational.close().await;
    reply
}

async fn lead(ctx: Arc<RequestContext>, guard: FetchGuard) -> Result<Reply, ProxyError> {
    // Another fetch may have landed between the first look and the start of this one.
    let miss = match lookup::find(&ctx) {
        Ok(hit) => {
            guard.publish(&hit.found.object, None);
            return Ok(serve(&ctx, hit));
        }
        Err(miss) => miss,
    };
    if is_crowded(&ctx) {
        return Err(ProxyError::TooManyFetches);
    }
    let is_shared = guard.may_be_followed();
    // It is large, and each future that wraps it would hold and move it again.
    let fetch = Box::pin(fetch(ctx.clone(), miss, guard));
    let informational = &ctx.client.informational;
    if !is_shared {
        return informational.open_during(fetch).await;
    }
    // As a task, it goes on for the followers even if this client leaves.
    let task = async { tokio::spawn(fetch).await };
    informational
        .open_during(task)
        .await
        .map_err(ProxyError::Internal)?
}

/// A fetch outlasts a client that leaves, so the limits on connections do not bound them.
fn is_crowded(ctx: &RequestContext) -> bool {
    ctx.proxy.store.inflight.count() > ctx.proxy.config.limits.fetches
}

/// Answers from what another client's fetch has brought, if that suits this one.
fn share(ctx: &Arc<RequestContext>, result: &FetchResult, miss: &Miss) -> Result<Reply, Miss> {
    let hit = lookup::find_among(ctx, std::slice::from_ref(&result.object))?;
    let mut reply = serve(ctx, hit);
    reply.status.outcome = Outcome::Collapsed;
    reply.status.forward = Some(miss.forward());
    Ok(reply)
}

/// RFC 5861 §3.
fn refresh_in_background(ctx: &RequestContext, found: Found) {
    let ctx = ctx.in_background();
    let miss = Miss::Unconfirmed(found, ValidationReason::Stale);
    let flights = &ctx.proxy.store.inflight;
    let CoalesceRole::Lead(guard) = flights.join(&ctx.key, tag(&ctx, &miss), true) else {
        return;
    };
    if is_crowded(&ctx) {
        return;
    }
    tokio::spawn(async move {
        let fetched = fetch(ctx.clone(), miss, guard).await;
        // Nobody has asked for the new bytes. They are read only if they could not be had later.
        if let Ok(Reply {
            response, status, ..
        }) = fetched
            && status.stored
            && lookup::find(&ctx).is_ok_and(|hit| !hit.found.object.is_sliced())
        {
            let mut body = Body::new(response.into_body(), None);
            while let Some(Ok(_)) = body.frame().await {}
        }
    });
}

/// A request that must itself reach the origin gains nothing by waiting.
fn could_use_anothers(miss: &Miss) -> bool {
    match miss {
        Miss::Unconfirmed(_, reason) => {
            matches!(reason, ValidationReason::Stale | ValidationReason::Purged)
        }
        _ => true,
    }
}

/// Others should not wait for a response that is likely to have no body.
fn could_share(ctx: &RequestContext, miss: &Miss) -> bool {
    let headers = &ctx.request.headers;
    let is_conditional =
        headers.contains_key(IF_NONE_MATCH) || headers.contains_key(IF_MODIFIED_SINCE);
    let is_ours_to_phrase = matches!(miss, Miss::Unconfirmed(..) | Miss::Partial(_, Some(_)));
    ctx.request.method == Method::GET && (is_ours_to_phrase || !is_conditional)
}

/// Equal for requests that, as far as is known, would get the same bytes.
fn tag(ctx: &RequestContext, miss: &Miss) -> CoalesceKey {
    let headers = &ctx.request.headers;
    let mut hasher = Xxh3Default::new();
    match miss {
        Miss::Absent => {}
        Miss::OtherVariant(other) => {
            for name in other.varies_by() {
                name.hash(&mut hasher);
                headers
                    .get_all(name)
                    .iter()
                    .for_each(|value| value.hash(&mut hasher));
            }
        }
        Miss::Partial(found, Some(gap)) => return CoalesceKey::of_gap(&found.object, gap.start),
        Miss::Unconfirmed(found, _) | Miss::Partial(found, None) => {
            Arc::as_ptr(&found.object).hash(&mut hasher);
        }
    }
    headers.get(RANGE).hash(&mut hasher);
    CoalesceKey(hasher.finish())
}

/// The first may show that the URL has variants, the second bring the right one, and the third
/// fill a gap in it.
const MOST_FETCHES_FOLLOWED: usize = 3;
