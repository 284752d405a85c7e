//! Answers a client by a preset's plan.

use std::sync::Arc;

use http::header::{LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::courier::site;
use super::filters::{self, forget};
use crate::presets::{Plan, Rewriter, Site};
use crate::proxy::cache;
use crate::proxy::error::ProxyError;
use crate::proxy::reply::Reply;
use crate::proxy::visit::Visit;
use crate::rules::Bypass;

pub async fn respond(
    visit: &Arc<Visit>,
    plan: &Plan,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let site = site(visit, &visit.target);
    let is_read = matches!(visit.request.method, Method::GET | Method::HEAD);
    if (plan.link.as_ref()).is_some_and(|link| !is_read || !site.seal.is_on(link)) {
        return Err(ProxyError::UnknownLink);
    }
    let applies = plan.applies_to(&visit.target, &visit.request);
    let mut reply = as_stored(visit, plan, body, upgrade).await?;

    let (mut head, mut content) = reply.response.into_parts();
    Plan::finish(&mut head);
    let rewrites = applies && plan.rewrites_body();
    relocate(&mut head.headers, &site, plan, rewrites);
    if rewrites && let Some(rewriter) = Rewriter::new(plan, site, &mut head) {
        content = filters::rewritten(content, rewriter);
    }
    if let (Some(digest), &Method::GET) = (&plan.digest, &visit.request.method) {
        content = filters::verified(visit, &head, content, digest).await?;
    }
    reply.response = Response::from_parts(head, content);
    Ok(reply)
}

/// Without what is done on the way to a client.
pub async fn as_stored(
    visit: &Arc<Visit>,
    plan: &Plan,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let is_read = matches!(visit.request.method, Method::GET | Method::HEAD);
    if plan.refetches && is_read && visit.may_fetch() {
        forget(visit).await;
    }
    let applies = plan.applies_to(&visit.target, &visit.request);
    let bypass = (!applies).then_some(Bypass::Configured);
    cache::answer(visit, bypass, body, upgrade).await
}

/// Keeps a client that follows `Location`, or `Link` to a next page, on the proxy.
fn relocate(headers: &mut HeaderMap, site: &Site, plan: &Plan, is_index: bool) {
    let page = site.source(plan.link.as_ref());
    let own = |reference: &str| site.own(&page.join(reference)?);
    let location = |old: &str| match is_index {
        true => site.lead_through(&page, old, false),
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
