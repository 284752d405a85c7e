//! Answers a client by a preset's plan.

use std::sync::Arc;

use http::header::{LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::mirror_filters::{self, forget};
use crate::http_cache::BypassReason;
use crate::presets::{MirrorRule, MirrorUrls, Rewriter};
use crate::proxy::cache;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::upstream::redirects::site;

pub async fn respond(
    ctx: &Arc<RequestContext>,
    rule: &MirrorRule,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let urls = site(ctx, &ctx.url);
    let is_read = matches!(ctx.request.method, Method::GET | Method::HEAD);
    if (rule.external_url.as_ref()).is_some_and(|link| !is_read || !urls.signer.verify(link)) {
        return Err(ProxyError::UnknownLink);
    }
    let applies = rule.applies_to(&ctx.url, &ctx.request);
    let mut reply = as_stored(ctx, rule, body, upgrade).await?;

    let (mut head, mut content) = reply.response.into_parts();
    MirrorRule::strip_for_client(&mut head);
    let rewrites = applies && rule.rewrites_body();
    rewrite_url_headers(&mut head.headers, &urls, rule, rewrites);
    if rewrites && let Some(rewriter) = Rewriter::new(rule, urls, &mut head) {
        content = mirror_filters::rewritten(content, rewriter);
    }
    if let (Some(digest), &Method::GET) = (&rule.digest, &ctx.request.method) {
        content = mirror_filters::verified(ctx, &head, content, digest).await?;
    }
    reply.response = Response::from_parts(head, content);
    Ok(reply)
}

/// Without what is done on the way to a client.
pub async fn as_stored(
    ctx: &Arc<RequestContext>,
    rule: &MirrorRule,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let is_read = matches!(ctx.request.method, Method::GET | Method::HEAD);
    if rule.forces_refetch && is_read && ctx.may_fetch() {
        forget(ctx).await;
    }
    let applies = rule.applies_to(&ctx.url, &ctx.request);
    let bypass = (!applies).then_some(BypassReason::Configured);
    cache::answer(ctx, bypass, body, upgrade).await
}

/// Keeps a client that follows `Location`, or `Link` to a next page, on the proxy.
fn rewrite_url_headers(
    headers: &mut HeaderMap,
    urls: &MirrorUrls,
    rule: &MirrorRule,
    is_index: bool,
) {
    let page = urls.upstream_url(rule.external_url.as_ref());
    let own = |reference: &str| urls.to_client_url(&page.join(reference)?);
    let location = |old: &str| match is_index {
        true => urls.rewrite_url(&page, old, false),
        false => own(old),
    };
    let link = |old: &str| {
        let (reference, rest) = old.strip_prefix('<')?.split_once('>')?;
        Some(format!("<{}>{rest}", own(reference)?))
    };
    for (name, value) in headers.iter_mut() {
        let new = match *name {
            LOCATION => value.to_str().ok().and_then(location),
            LINK => value.to_str().ok().and_then(link),
            _ => None,
        };
        if let Some(new) = new.and_then(|new| HeaderValue::try_from(new).ok()) {
            *value = new;
        }
    }
}
