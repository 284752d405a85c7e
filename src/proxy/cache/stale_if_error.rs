//! Serves a stale response when its origin fails (RFC 5861 §4, RFC 9111 §4.2.4).

use std::sync::Arc;
use std::time::SystemTime;

use super::deliver;
use super::lookup::Found;
use crate::http_cache::{self, ValidationFailure};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome};
use crate::proxy::upstream::mirror::may_serve_in_outage;

/// `None` unless the caching rules or the preset allow it, and the wanted bytes are all there.
pub fn serve(
    ctx: &Arc<RequestContext>,
    found: &Found,
    failure: ValidationFailure,
    forward: Forward,
) -> Option<Reply> {
    let now = SystemTime::now();
    let is_allowed = http_cache::may_serve_stale(&found.head, &ctx.request.headers, failure, now)
        || may_serve_in_outage(ctx, &found.head, failure);
    if !is_allowed || !found.has_wanted_bytes(ctx) {
        return None;
    }
    let mut status = CacheStatus::forwarded(Outcome::Stale, forward);
    status.ttl = Some(found.head.ttl(now));
    status.detail = Some("stale-if-error");
    if let ValidationFailure::Status(failed) = failure {
        status.forward_status = Some(failed);
    }
    let kind = found.response_kind(ctx, now);
    let head = kind.head(&found.head, Some(found.head.age(now)));
    Some(Reply::new(
        deliver::from_cache(ctx, found, kind, head)?,
        status,
    ))
}
