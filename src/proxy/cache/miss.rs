//! Takes in a new response: into the store if the rules allow it, and on to its client.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{AGE, AUTHORIZATION};
use http::{HeaderMap, Response, StatusCode};

use super::deliver::{self, Bought};
use super::lookup::Found;
use super::range_fetch;
use crate::http_cache::{self, ContentRange, ResponseKind, Reuse, StoredResponse, Unstorable};
use crate::proxy::context::peer_request::Trigger;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{FetchGuard, NewResponse, Object};

/// `old` is the stored response that the request was about, if any.
pub fn take_in(
    ctx: &Arc<RequestContext>,
    upstream_response: UpstreamResponse,
    guard: FetchGuard,
    forward: Forward,
    old: Option<&Found>,
) -> Reply {
    let (store, code) = (&ctx.proxy.store, upstream_response.head.status);
    // Under a preset, a refusal is about one client or one repository, and not about the key.
    let is_refusal = ctx.rule.is_some() && !matches!(code.as_u16(), 200 | 206);
    let why = match http_cache::storable(&upstream_response.exchange(ctx)) {
        _ if is_refusal => Unstorable::Status,
        Ok(head) => return keep(ctx, upstream_response, guard, forward, head),
        Err(why) => why,
    };
    if let Some(old) = old.filter(|_| !code.is_server_error()) {
        retire_if_disowned(ctx, old, why);
    }
    if let (Some(rule), Some(old)) = (&ctx.rule, old)
        && rule.should_evict((&ctx.url, &ctx.request.headers), code, &old.head)
    {
        store.remove(&old.object);
    }
    if !is_refusal && is_likely_again(why, code) {
        store.inflight.set_worth_following(&ctx.key, false);
    }
    upstream_response.usage.set_miss_reason(why.as_str());
    let mut status = upstream_response.status(Outcome::Miss, forward);
    status.detail = Some(why.as_str());
    let link = upstream_response.link;
    Reply::new(upstream_response.relay(), status).with_link(link)
}

/// Drops a stored response once the origin has said that nobody's copy of it should be kept.
pub fn retire_if_disowned(ctx: &RequestContext, old: &Found, why: Unstorable) {
    if why.is_about_resource() && !ctx.request.headers.contains_key(AUTHORIZATION) {
        ctx.proxy.store.remove(&old.object);
    }
}

fn is_likely_again(why: Unstorable, status: StatusCode) -> bool {
    match why {
        Unstorable::Status => status != StatusCode::NOT_MODIFIED,
        Unstorable::Authorization | Unstorable::Partial => true,
        _ => why.is_about_resource(),
    }
}

/// Offers a storable response to the store, and answers its client from the fill.
pub fn keep(
    ctx: &Arc<RequestContext>,
    upstream_response: UpstreamResponse,
    guard: FetchGuard,
    forward: Forward,
    head: StoredResponse,
) -> Reply {
    let (head, now, link) = (
        Arc::new(head),
        upstream_response.response_time,
        upstream_response.link,
    );
    let part = ContentRange::from_response(&upstream_response.head).map(|part| part.range);
    let range = part.clone().unwrap_or(0..head.length().unwrap_or(u64::MAX));
    // The client gets the origin's own words, unless the origin ignored its range or conditions.
    let as_sent = || Response::from_parts(upstream_response.head.clone(), ());
    let (response, answer) = match (part, ctx.answer(&head, now)) {
        (Some(part), _) if !upstream_response.is_stripe => {
            (as_sent(), ResponseKind::SingleRange(part))
        }
        (None, ResponseKind::Full | ResponseKind::MultiRange(_)) => (as_sent(), ResponseKind::Full),
        (_, answer) => (head_for_fetcher(&head, &answer, &upstream_response), answer),
    };
    note_whether_shared(ctx, &head, now);
    let arrival = NewResponse {
        object: Object::new(
            ctx.key.clone(),
            head.clone(),
            upstream_response.price_key,
            upstream_response.allowed_clients,
        ),
        range: range.clone(),
        request: &ctx.request.headers,
        max_variants: ctx.proxy.config.limits.variants,
        store_in: upstream_response.store_in,
    };
    if ctx.trigger == Trigger::Prefetch {
        arrival.object.force_admit();
    }
    let filling = ctx.proxy.store.insert(&guard, arrival);
    let mut status = upstream_response.status(Outcome::Miss, forward);
    status.ttl = Some(head.ttl(now));
    status.set_stored(filling.kept);
    let object = filling.object.clone();
    let bought = Bought::Range(
        range,
        range_fetch::fill(filling, guard, upstream_response, forward),
    );
    let response = deliver::respond(ctx, &Found { object, head }, answer, response, bought);
    Reply::new(response, status).with_link(link)
}

/// The client that caused a fetch also gets the fields that were not stored.
pub fn head_for_fetcher(
    stored: &StoredResponse,
    answer: &ResponseKind,
    upstream_response: &UpstreamResponse,
) -> Response<()> {
    let has_aged = upstream_response.head.headers.contains_key(AGE);
    let mut head = answer.head(
        stored,
        has_aged.then(|| stored.age(upstream_response.response_time)),
    );
    stored.add_private_headers(&upstream_response.head.headers, head.headers_mut());
    head
}

/// Nobody should wait for a response that is stale on arrival: each must ask for itself anyway.
pub fn note_whether_shared(ctx: &RequestContext, head: &StoredResponse, now: SystemTime) {
    let is_usable = !matches!(
        http_cache::reuse(head, &HeaderMap::new(), now),
        Reuse::Validate(_)
    );
    let flights = &ctx.proxy.store.inflight;
    // Under a preset that asking is cheap, and the body is still shared.
    flights.set_worth_following(&ctx.key, is_usable || ctx.rule.is_some());
}
