//! Answers a request to an origin that has a preset.

use std::sync::Arc;

use http::header::{LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use crate::http_cache::{self, BypassReason};
use crate::presets::{self, MirrorRule, MirrorUrls};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::{cache, mirror};

pub async fn respond(
    ctx: &Arc<RequestContext>,
    rule: &MirrorRule,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let urls = ctx.route().mirror_urls(&ctx.url);
    let is_read = matches!(ctx.request.method, Method::GET | Method::HEAD);
    if (rule.external_url.as_ref()).is_some_and(|link| !is_read || !urls.signer.verify(link)) {
        return Err(ProxyError::UnknownLink);
    }
    let cached = for_cache(ctx, &body);
    let mut reply = match &cached {
        Some(ctx) => mirror::respond(ctx).await?,
        None if mirror::posted::is_query(ctx, &body) => Box::pin(query(ctx, body)).await?,
        None => pass(ctx, body, upgrade).await?,
    };
    let (mut head, content) = reply.response.into_parts();
    presets::strip_for_client(&mut head);
    if !mirror::is_forward(ctx) {
        let signs_location = cached.is_some() && rule.rewrites_body(false);
        rewrite_url_headers(&mut head.headers, &urls, rule, signs_location);
    }
    reply.response = Response::from_parts(head, content);
    Ok(reply)
}

/// For another node that has the preset too, and does what is left on the way to its client.
pub async fn as_stored(ctx: &Arc<RequestContext>, body: Incoming) -> Result<Reply, ProxyError> {
    match for_cache(ctx, &body) {
        Some(ctx) => mirror::read(&ctx).await,
        None => pass(ctx, body, None).await,
    }
}

/// The request with all that is known about its file. `None` if it may not use the cache.
fn for_cache(ctx: &Arc<RequestContext>, body: &Incoming) -> Option<Arc<RequestContext>> {
    http_cache::cacheable(&ctx.request, !body.is_end_stream(), &ctx.origin().overrides).ok()?;
    let ctx = mirror::with_known_file(ctx);
    (ctx.rule.as_ref()?.applies_to(&ctx.url, &ctx.request)).then_some(ctx)
}

async fn query(ctx: &RequestContext, body: Incoming) -> Result<Reply, ProxyError> {
    let Some(ctx) = mirror::posted::as_get(ctx, body).await else {
        let text = "the request's body did not arrive whole\n";
        return Ok(Reply::synthetic(
            StatusCode::BAD_REQUEST,
            "request-body",
            "text/plain",
            text,
        ));
    };
    mirror::respond(&ctx).await
}

async fn pass(
    ctx: &Arc<RequestContext>,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let reply = cache::answer(ctx, Some(BypassReason::Configured), body, upgrade).await?;
    if !ctx.request.method.is_safe() && reply.response.status().is_success() {
        mirror::purge::note_write(ctx);
    }
    Ok(reply)
}

/// Keeps a client that follows `Location`, or a `Link` such as to a next page, on the proxy.
fn rewrite_url_headers(
    headers: &mut HeaderMap,
    urls: &MirrorUrls,
    rule: &MirrorRule,
    signs_location: bool,
) {
    let own = |reference: &str| {
        let page = urls.upstream_url(rule.external_url.as_ref());
        urls.to_client_url(&page.join(reference)?)
    };
    let location = |old: &str| match signs_location {
        true => urls.rewrite_url(&urls.upstream_url(rule.external_url.as_ref()), old, false),
        false => own(old),
    };
    let link = |member: &str| {
        let (reference, rest) = member.split_once('>')?;
        Some(format!("{}>{rest}", own(reference)?))
    };
    let links = |old: &str| {
        let members = old
            .split('<')
            .map(|it| link(it).unwrap_or_else(|| it.to_owned()));
        members.collect::<Vec<_>>().join("<")
    };
    for (name, value) in headers.iter_mut() {
        let new = match *name {
            LOCATION => value.to_str().ok().and_then(location),
            LINK => value.to_str().ok().map(links),
            _ => None,
        };
        if let Some(new) = new.and_then(|new| HeaderValue::try_from(new).ok()) {
            *value = new;
        }
    }
}
