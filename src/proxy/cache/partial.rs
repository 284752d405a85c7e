//! Serves a response of which some bytes are stored, and the rest must be fetched.
//!
//! The first missing range is requested before any of the response is sent. A change at the origin
//! is then found while the client can still be given the new version.

use std::sync::Arc;
use std::time::SystemTime;

use http::StatusCode;

use super::coalesce::{Coalescer, too_many_fetches};
use super::lookup::{self, Found, Lookup, Miss, Next};
use super::{deliver, fill, miss, range_fetch};
use crate::http_cache::{self, Update};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{FetchGuard, Reader};

pub async fn fetch(
    ctx: &Arc<RequestContext>,
    mut found: Found,
    coalescer: &mut Coalescer,
) -> Result<Next, ProxyError> {
    let (store, forward) = (&ctx.proxy.store, Forward::Partial);
    let unusable = || Ok(Next::Restart(Lookup::Miss(Miss::Unusable(forward))));
    let kind = found.response_kind(ctx, SystemTime::now());
    let Some(wanted) = found.body_range(&kind, &ctx.request) else {
        return unusable();
    };
    store.wait_for_insert();
    let reader = Reader::new(store, &found.object, wanted);
    let Some(planned) = reader.plan_first_gap(ctx.proxy.config.timeouts.join).await else {
        return match coalescer.may_restart() {
            true => Ok(coalescer.restart_after_wait(lookup::in_memory(ctx), forward)),
            false => unusable(),
        };
    };
    let guard = store.inflight.uncoalesced(&ctx.key);
    if too_many_fetches(ctx) {
        return Err(ProxyError::TooManyFetches);
    }
    let response = range_fetch::send(ctx, &found, &planned).await?;
    let Some(range) = range_fetch::validate_response(ctx, &found, &planned, &response) else {
        if response.head.status != StatusCode::OK {
            return unusable();
        }
        let new_version = miss::handle_response(ctx, response, guard, forward, Some(&found));
        return Ok(Next::Reply(new_version));
    };
    update_headers(ctx, &mut found, &guard, &response);

    let (now, link) = (response.response_time, response.link);
    let mut head = kind.head(&found.head, Some(found.head.age(now)));
    (found.head).add_private_headers(&response.head.headers, head.headers_mut());
    let mut status = response.status(Outcome::Miss, forward);
    status.ttl = Some(found.head.ttl(now));
    let fill = range_fetch::begin_fill(ctx, planned, &response, range);
    status.set_stored(fill.stored);
    fill::spawn(fill, response, forward);
    let delivered = deliver::from_fetch(ctx, &found, &kind, head, reader);
    Ok(Next::Reply(Reply::new(delivered, status).with_link(link)))
}

/// RFC 9111 §3.4: the headers of a new part update the stored ones.
fn update_headers(
    ctx: &RequestContext,
    found: &mut Found,
    guard: &FetchGuard,
    response: &UpstreamResponse,
) {
    match http_cache::apply_update(&found.head, &response.exchange(ctx)) {
        Update::Store(head) => {
            found.head = head.into();
            (ctx.proxy.store).refresh(guard, &found.object, found.head.clone());
        }
        Update::ServeOnce(head, why) => {
            found.head = head.into();
            miss::evict_if_uncacheable(ctx, found, why);
        }
        Update::Mismatch => {}
    }
}
