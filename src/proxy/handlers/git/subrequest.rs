//! Turns a git request into a `GET` under a key of its own, which the cache can answer.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, EXPECT, PRAGMA};
use http::{HeaderMap, Method};
use http_body_util::Full;

use crate::egress::Upload;
use crate::http_cache::{self, CacheKey};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream::git::GitRequest;
use crate::proxy::upstream::{self, request::UpstreamRequest};

/// A `GET` for `key`. If the cache cannot answer it, `request` is sent upstream with `headers`.
pub fn new(
    ctx: &RequestContext,
    key: &str,
    headers: HeaderMap,
    request: GitRequest,
) -> Arc<RequestContext> {
    let mut head = ctx.request.clone();
    (head.method, head.headers) = (Method::GET, headers);
    head.extensions.insert(request);
    let (proxy, client) = (ctx.proxy.clone(), ctx.client.clone());
    let mut new = RequestContext::new(proxy, client, head, ctx.url.clone(), None);
    (new.principal, new.key, new.rule) = (ctx.principal.clone(), CacheKey::from_name(key), None);
    Arc::new(new)
}

/// The client's headers, without those by which git keeps ordinary caches out.
pub fn headers(ctx: &RequestContext) -> HeaderMap {
    let mut headers = ctx.request.headers.clone();
    http_cache::make_unconditional(&mut headers);
    for name in [CACHE_CONTROL, PRAGMA, EXPECT] {
        headers.remove(name);
    }
    headers
}

/// Sends a `POST` upstream, and stores nothing.
pub async fn relay(
    ctx: &RequestContext,
    request: GitRequest,
    body: Upload,
) -> Result<Reply, ProxyError> {
    relay_with(ctx, headers(ctx), request, body).await
}

pub async fn relay_with(
    ctx: &RequestContext,
    headers: HeaderMap,
    request: GitRequest,
    body: Upload,
) -> Result<Reply, ProxyError> {
    let ctx = new(ctx, ctx.key.as_str(), headers, request);
    let mut request = UpstreamRequest::new(&ctx);
    request.body = body;
    let response = upstream::send(request, &ctx).await?;
    response.usage.set_miss_reason("method");
    let (status, link) = (
        response.status(Outcome::Miss, Forward::Method),
        response.link,
    );
    Ok(Reply::new(response.relay(), status).with_link(link))
}

pub fn upload(body: Bytes) -> Upload {
    Upload::new(Full::new(body))
}
