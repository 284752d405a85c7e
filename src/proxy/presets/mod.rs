//! Carries out a preset's plan around the ordinary cache.
//!
//! Invariant: the store holds what the origin sent. Links are rewritten and digests are checked
//! on the way to each client, so neither depends on who caused the fetch, or in what pieces.

mod courier;
mod fetch;
mod filters;
mod memory;

use std::sync::Arc;

use http::header::{ETAG, LINK, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

pub use self::fetch::fetch;
pub use self::memory::Memory;
use super::error::ProxyError;
use super::reply::Reply;
use super::visit::Visit;
use crate::presets::{self, Plan, Rewriter, Site};
use crate::rules::{Bypass, Failure, Stored, Target};
use crate::store::{Selection, Severity};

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
    let mut reply = respond_as_stored(visit, plan, body, upgrade).await?;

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
pub async fn respond_as_stored(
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
    super::answer(visit, bypass, body, upgrade).await
}

/// Whether `stored` may be served though the origin has failed, or is limiting its rate. What is
/// private goes only to credentials that the origin has lately accepted for this very version.
pub fn may_stand_in(visit: &Visit, stored: &Stored, failure: Failure) -> bool {
    let is_outage = match failure {
        Failure::Unreachable => true,
        Failure::Status(status) => {
            status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()
        }
    };
    let memory = &visit.proxy.presets;
    let was_accepted = || (stored.header(&ETAG)).is_some_and(|tag| memory.was_accepted(visit, tag));
    visit.plan.is_some() && is_outage && (!presets::is_private(stored) || was_accepted())
}

fn site(visit: &Visit, target: &Target) -> Site {
    let origin = visit.origin();
    Site {
        target: target.clone(),
        upstream: (origin.upstream.as_ref()).and_then(|url| url.to_string().parse().ok()),
        seal: visit.proxy.presets.seal(origin),
    }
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

/// Drops what is stored under the request's key.
async fn forget(visit: &Visit) {
    let (store, key) = (visit.proxy.store.clone(), visit.key.clone());
    if visit.hop.is_none() {
        (visit.proxy.peers).announce(Selection::Key(&key), Severity::Hard);
    }
    let purge = move || store.purge(Selection::Key(&key), Severity::Hard);
    if let Ok(Err(error)) = tokio::task::spawn_blocking(purge).await {
        tracing::warn!("cannot remove a bad copy from the disk: {error}");
    }
}
