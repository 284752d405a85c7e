//! The request path, as a short list of steps.
//!
//! Invariant: every request gets a response with `Cache-Status`, and leaves one record.

mod access;
mod asker;
mod body;
mod cache;
mod catch_up;
mod client;
mod delivery;
mod error;
mod error_page;
mod explain;
mod fetch;
mod gap;
mod hops;
mod inbound;
mod inflow;
mod intake;
mod interim;
mod local;
mod log;
mod lookup;
mod names;
mod origin;
mod outbound;
pub mod pac;
mod prefetch;
mod preset_memory;
mod presets;
mod recent;
mod record;
mod relay;
mod reply;
pub mod stall;
mod state;
mod stats;
mod status;
mod stripe;
mod tunnel;
mod upstream;
mod validate;
mod visit;

use std::sync::Arc;

use http::{Method, Request, Response, Version};
use hyper::body::Incoming;

pub use self::body::Body;
pub use self::client::{Client, Connection};
use self::error::ProxyError;
pub use self::explain::{Explanation, LinkState, explain};
pub use self::prefetch::{PrefetchOutcome, PrefetchReport, PrefetchRequest, prefetch};
use self::record::RequestLog;
use self::reply::Reply;
pub use self::state::{Proxy, ProxyPorts, ProxySetupError};
pub use self::stats::{LATENCY_BOUNDS, ResponseCounts, Responses};
pub use self::status::Outcome;
pub use self::tunnel::Interception;
use self::visit::RequestContext;
pub use self::visit::key_of;
use crate::http_cache::RequestUrl;

/// Answers one request from `client`.
pub async fn handle(
    proxy: Arc<Proxy>,
    client: Arc<Client>,
    request: Request<Incoming>,
) -> Response<Body> {
    let mut log = RequestLog::open(&proxy, &client, &request);
    // RFC 9112 §9.3: an HTTP/1.0 proxy in between would pass `keep-alive` on, and then hang.
    let must_close = request.version() == Version::HTTP_10 && request.uri().scheme().is_some();
    let reply = respond(proxy, client, request, &mut log).await;
    let mut response = reply.unwrap_or_else(Reply::from).send(log);
    if must_close {
        // This is how hyper is told: it would add `keep-alive` to a `Connection: close`.
        *response.version_mut() = Version::HTTP_10;
    }
    response
}

async fn respond(
    proxy: Arc<Proxy>,
    client: Arc<Client>,
    request: Request<Incoming>,
    log: &mut RequestLog,
) -> Result<Reply, ProxyError> {
    let (mut request, body) = request.into_parts();
    access::check_framing(&request, &client)?;
    access::check_size(&request.headers, &proxy.config.limits)?;
    let target = RequestUrl::parse(&request, client.connection.secure)?;
    log.target = Some(target.clone());
    access::remove_connection_options(&mut request.headers);
    if let Some(authenticated) = hops::pass::authenticate(&proxy, &request, &target)? {
        let ctx = RequestContext::for_hop(proxy, client, request, target, authenticated.hop);
        return Ok(Box::pin(hops::answer::answer(ctx, authenticated, body)).await);
    }
    let upgrade = request.extensions.remove();
    let ctx = RequestContext::new(proxy, client, request, target);

    if let Some(reply) = local::answer(&ctx) {
        return Ok(reply);
    }
    access::authorise(&ctx)?;
    if ctx.request.method == Method::CONNECT {
        return Box::pin(tunnel::open(ctx, upgrade)).await;
    }
    match &ctx.rule {
        Some(rule) => Box::pin(presets::respond::respond(&ctx, rule, body, upgrade)).await,
        None => cache::answer(&ctx, None, body, upgrade).await,
    }
}
