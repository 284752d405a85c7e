//! The request path: accept, identify, route, and then one handler for each kind of request.
//!
//! Invariant: every request is logged and counted once. Every response to a client that is made
//! here has `Cache-Status`.

mod access;
pub mod cache;
pub mod context;
mod deltas;
mod filters;
pub mod handlers;
mod login;
pub mod mirror;
mod rules;
pub mod telemetry;
mod transfer_memory;
mod upstream;

use std::sync::Arc;

use http::{Method, Request, Response, Version};
use http_body::Body as _;
use hyper::body::Incoming;

pub use self::context::body::Body;
pub use self::context::client::{Client, Connection};
use self::context::error::ProxyError;
use self::context::reply::Reply;
use self::context::request::RequestContext;
use self::context::request_log::RequestLog;
pub use self::context::sendfile::{NextWrite, SendfileQueue};
pub use self::context::shared::{Proxy, ProxyPorts, ProxySetupError};
use self::handlers::git::GitEndpoint;
pub use self::handlers::tunnel::Interception;
use self::handlers::{allow, client_setup, local, peer, tunnel, usage};
pub use self::telemetry::cache_status::Outcome;
pub use self::telemetry::metrics::{LATENCY_BOUNDS, ResponseCounts, Responses};
pub use self::upstream::credentials::anonymous_token;
use self::upstream::peers::request_claims;
use crate::http_cache::RequestUrl;
use crate::write_batch;

/// Answers one request from `client`.
pub async fn handle(
    proxy: Arc<Proxy>,
    client: Arc<Client>,
    request: Request<Incoming>,
) -> Response<Body> {
    let mut log = RequestLog::open(&proxy, &client, &request);
    // RFC 9112 §9.3: an HTTP/1.0 proxy in between would pass `keep-alive` on, and then hang.
    let must_close = request.version() == Version::HTTP_10 && request.uri().scheme().is_some();
    let reply = match respond(proxy, client, request, &mut log).await {
        Ok(reply) if transfer_memory::is_transfer(&reply) => {
            Box::pin(transfer_memory::admit(log.proxy(), reply)).await
        }
        reply => reply,
    };
    let mut response = reply.unwrap_or_else(Reply::from).send(log);
    if must_close {
        // This is how hyper is told: it would add `keep-alive` to a `Connection: close`.
        *response.version_mut() = Version::HTTP_10;
    }
    write_batch::join().await;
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
    let url = RequestUrl::parse(&request, client.connection.secure)?;
    log.url = Some(url.clone());
    access::remove_connection_options(&mut request.headers);
    let upgrade = request.extensions.remove();
    let node = request_claims::authenticate(&proxy, &request, &url)?;
    let hop = node.as_ref().map(|node| node.hop);
    let mut ctx = RequestContext::new(proxy, client, request, url, hop);
    match &node {
        Some(node) => login::accept_claims(&mut ctx, node),
        None if login::has_credentials(&ctx) => Box::pin(login::identify(&mut ctx)).await?,
        None => {}
    }
    log.record_principal(&ctx.principal);
    let ctx = Arc::new(ctx);

    if usage::is_requested(&ctx) {
        return usage::answer(&ctx);
    }
    if client_setup::is_requested(&ctx) {
        return Box::pin(client_setup::respond(ctx)).await;
    }
    if let Some(reply) = allow::refusal(&ctx) {
        return Ok(reply);
    }
    if let Some(node) = node {
        return Ok(Box::pin(peer::answer(ctx, node, body)).await);
    }
    if let Some(reply) = local::answer(&ctx) {
        return Ok(reply);
    }
    access::authorise(&ctx)?;
    rules::check(&ctx, &mut log.rule)?;
    if ctx.request.method == Method::CONNECT {
        return Box::pin(tunnel::open(ctx, upgrade)).await;
    }
    if !body.is_end_stream() {
        let admitted = transfer_memory::admit_upload(&ctx.proxy, body.size_hint().upper());
        log.upload_memory = Box::pin(admitted).await?;
    }
    if let Some(endpoint) = GitEndpoint::of(&ctx) {
        return Box::pin(endpoint.respond(&ctx, body)).await;
    }
    match &ctx.rule {
        Some(rule) => Box::pin(handlers::mirror::respond(&ctx, rule, body, upgrade)).await,
        None => cache::answer(&ctx, None, body, upgrade).await,
    }
}
