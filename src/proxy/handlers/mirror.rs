//! Answers a client by a preset's plan.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use crate::http_cache::{self, BypassReason, ContentRange};
use crate::presets::{MirrorRule, MirrorUrls, Rewriter};
use crate::proxy::cache;
use crate::proxy::context::body::{Content, Frames};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::BodyFilter;
use crate::proxy::filters::digest::DigestCheck;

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
    let applies = rule.applies_to(&ctx.url, &ctx.request);
    let mut reply = as_stored(ctx, rule, body, upgrade).await?;

    let (mut head, mut content) = reply.response.into_parts();
    MirrorRule::strip_for_client(&mut head);
    let rewrites = applies && rule.rewrites_body();
    rewrite_url_headers(&mut head.headers, &urls, rule, rewrites);
    if rewrites && let Some(rewriter) = Rewriter::new(rule, urls, &mut head) {
        content = Content::Streamed(rewriter.apply(content.into_frames()));
    }
    if let Some(digest) = &rule.digest
        && ctx.request.method == Method::GET
        && is_whole(&head)
    {
        let check = DigestCheck::new(ctx, digest, http_cache::content_length(&head.headers));
        content = Content::Streamed(await_first_chunk(check.apply(content.into_frames())).await?);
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
        ctx.purge().await;
    }
    let applies = rule.applies_to(&ctx.url, &ctx.request);
    let bypass = (!applies).then_some(BypassReason::Configured);
    cache::answer(ctx, bypass, body, upgrade).await
}

fn is_whole(head: &response::Parts) -> bool {
    let is_all = |part: ContentRange| part.range == (0..part.length);
    head.status == StatusCode::OK || ContentRange::from_response(head).is_some_and(is_all)
}

/// If a body fails before its first chunk, the client can still be sent an error in its place.
async fn await_first_chunk(mut body: Frames) -> Result<Frames, ProxyError> {
    let first = body.try_next().await.map_err(ProxyError::BadBody)?;
    Ok(stream::iter(first.map(Ok)).chain(body).boxed())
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
