//! Fetches a response that the cache lacks, stores it if the rules allow, and serves it.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{AGE, AUTHORIZATION};
use http::{HeaderMap, Response, StatusCode};

use super::lookup::{Found, Miss, Next};
use super::{deliver, fill};
use crate::http_cache::{self, ContentRange, ResponseKind, Reuse, StoredResponse, Unstorable};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::peer_request::Trigger;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{FetchGuard, NewResponse, Object, WhenUnwanted};

/// Sends the client's request as it is.
pub async fn fetch(
    ctx: Arc<RequestContext>,
    miss: Miss,
    guard: FetchGuard,
) -> Result<Next, ProxyError> {
    let response = upstream::send(UpstreamRequest::new(&ctx), &ctx).await?;
    Ok(Next::Reply(handle_response(
        &ctx,
        response,
        guard,
        miss.forward(),
        None,
    )))
}

/// `old` is the stored response that the request was about, if any.
pub fn handle_response(
    ctx: &Arc<RequestContext>,
    response: UpstreamResponse,
    guard: FetchGuard,
    forward: Forward,
    old: Option<&Found>,
) -> Reply {
    let (store, code) = (&ctx.proxy.store, response.head.status);
    // Under a preset, a refusal is about one client or one repository, and not about the key.
    let is_refusal = ctx.rule.is_some() && !matches!(code.as_u16(), 200 | 206);
    let why = match http_cache::storable(&response.exchange(ctx)) {
        _ if is_refusal => Unstorable::Status,
        Ok(head) => return store_and_serve(ctx, response, guard, forward, head),
        Err(why) => why,
    };
    if let Some(old) = old.filter(|_| !code.is_server_error()) {
        evict_if_uncacheable(ctx, old, why);
    }
    if let (Some(rule), Some(old)) = (&ctx.rule, old)
        && rule.should_evict((&ctx.url, &ctx.request.headers), code, &old.head)
    {
        store.remove(&old.object);
    }
    if !is_refusal && is_likely_to_recur(why, code) {
        store.inflight.set_hit_for_miss(&ctx.key, true);
    }
    response.usage.set_miss_reason(why.as_str());
    let mut status = response.status(Outcome::Miss, forward);
    status.detail = Some(why.as_str());
    let link = response.link;
    Reply::new(response.relay(), status).with_link(link)
}

/// Removes a stored response once the origin has said that it must not be stored for anyone.
pub fn evict_if_uncacheable(ctx: &RequestContext, old: &Found, why: Unstorable) {
    if why.is_about_resource() && !ctx.request.headers.contains_key(AUTHORIZATION) {
        ctx.proxy.store.remove(&old.object);
    }
}

fn is_likely_to_recur(why: Unstorable, status: StatusCode) -> bool {
    match why {
        Unstorable::Status => !matches!(status.as_u16(), 304 | 416),
        Unstorable::Authorization | Unstorable::Partial => true,
        _ => why.is_about_resource(),
    }
}

/// Offers a storable response to the tiers, and serves its client from the fill.
pub fn store_and_serve(
    ctx: &Arc<RequestContext>,
    response: UpstreamResponse,
    guard: FetchGuard,
    forward: Forward,
    head: StoredResponse,
) -> Reply {
    let (head, now, link) = (Arc::new(head), response.response_time, response.link);
    let part = ContentRange::from_response(&response.head).map(|part| part.range);
    let range = part.clone().unwrap_or(0..head.length().unwrap_or(u64::MAX));
    let asked_for = http_cache::select_response(&head, &ctx.request, now);
    let sent_range = matches!(asked_for, ResponseKind::SingleRange(_));
    let when_range_is_read = match forward {
        // The body is already being fetched from its start for a second time.
        Forward::Partial => WhenUnwanted::Finish,
        _ => WhenUnwanted::Linger,
    };
    let (price_key, allowed_clients) = (response.price_key, response.allowed_clients);
    let new = NewResponse {
        object: Object::new(ctx.key.clone(), head.clone(), price_key, allowed_clients),
        request: &ctx.request.headers,
        max_variants: ctx.proxy.config.limits.variants,
        body: fill::describe(ctx, &response, range, sent_range, when_range_is_read),
    };
    // A base saves money on the child's link, which this node's policy knows nothing about.
    if ctx.trigger == Trigger::Prefetch || ctx.hop.is_some_and(|hop| hop.keeps_bases) {
        new.object.force_admit();
    }
    update_hit_for_miss(ctx, &head, now);
    let (fill, reader) = ctx.proxy.store.insert(guard, new);
    let object = reader.object().clone();
    let found = Found { object, head };

    // The client gets the origin's own headers, unless the origin ignored its range or conditions.
    let as_sent = || Response::from_parts(response.head.clone(), ());
    let (head, kind) = match (part, found.response_kind(ctx, now)) {
        (Some(part), _) if !response.is_stripe => (as_sent(), ResponseKind::SingleRange(part)),
        (None, ResponseKind::Full | ResponseKind::MultiRange(_)) => (as_sent(), ResponseKind::Full),
        (_, kind) => (head_for_fetcher(&found.head, &kind, &response), kind),
    };
    let mut status = response.status(Outcome::Miss, forward);
    status.ttl = Some(found.head.ttl(now));
    status.set_stored(fill.stored);
    let delivered = deliver::from_fetch(ctx, &found, &kind, head, reader);
    fill::spawn(fill, response, forward);
    Reply::new(delivered, status).with_link(link)
}

/// The client that caused a fetch also gets the headers that were not stored.
pub fn head_for_fetcher(
    stored: &StoredResponse,
    kind: &ResponseKind,
    response: &UpstreamResponse,
) -> Response<()> {
    let has_aged = response.head.headers.contains_key(AGE);
    let mut head = kind.head(stored, has_aged.then(|| stored.age(response.response_time)));
    stored.add_private_headers(&response.head.headers, head.headers_mut());
    head
}

/// Requests should not wait for a response that is stale on arrival, since each must revalidate it
/// anyway. Under a preset they still do: revalidating is cheap there, and the body is shared.
pub fn update_hit_for_miss(ctx: &RequestContext, head: &StoredResponse, now: SystemTime) {
    let reuse = http_cache::reuse(head, &HeaderMap::new(), now);
    let is_unshared = matches!(reuse, Reuse::Validate(_)) && ctx.rule.is_none();
    (ctx.proxy.store.inflight).set_hit_for_miss(&ctx.key, is_unshared);
}
