//! Serves a cached response without waiting for the origin.

use std::sync::Arc;

use super::lookup::Hit;
use super::{deliver, stale_while_revalidate};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome};

/// `None` if the response has been replaced or purged since the look-up.
pub fn serve(ctx: &Arc<RequestContext>, hit: Hit) -> Option<Reply> {
    let mut status = match hit.is_arriving {
        true => CacheStatus::forwarded(Outcome::Collapsed, Forward::UriMiss),
        false => CacheStatus::new(Outcome::Hit),
    };
    status.ttl = Some(hit.found.head.ttl(hit.now));
    let head = hit.kind.head(&hit.found.head, Some(hit.age));
    let response = deliver::from_cache(ctx, &hit.found, hit.kind, head)?;
    if hit.needs_refresh {
        status.outcome = Outcome::Stale;
        status.detail = Some("stale-while-revalidate");
        stale_while_revalidate::refresh(ctx, hit.found);
    }
    Some(Reply::new(response, status))
}
