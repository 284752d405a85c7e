//! Asks the cache, and falls back on the last answer if the upstream fails or hangs.
//!
//! Invariant: a client for whom there is a stored answer waits for the upstream only briefly.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::{answers, rule_of};
use crate::egress::FetchOptions;
use crate::presets::is_outage;
use crate::proxy::cache;
use crate::proxy::context::body::Body;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome};
use crate::proxy::upstream::credentials;

pub async fn ask(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    if let Some(reply) = answers::recent_not_found(ctx) {
        return Ok(reply);
    }
    let mut asking = Box::pin(ask_and_record(ctx.clone()));
    let outcome = match with_short_wait(ctx, &mut asking).await {
        Some(outcome) => outcome,
        None => match Box::pin(last_answer(ctx)).await {
            Some(reply) => {
                (ctx.proxy.mirror_records.hung_upstreams).insert(upstream_name(ctx), ());
                ctx.client.informational.close().await;
                tokio::spawn(finish_late(ctx.clone(), asking));
                return Ok(reply);
            }
            None => asking.await,
        },
    };
    let has_failed = match challenge(ctx, &outcome) {
        Some(challenge) => {
            let options = FetchOptions::new(ctx.origin().clone(), ctx.payer());
            Box::pin(credentials::is_token_service_down(
                ctx, &options, &challenge,
            ))
            .await
        }
        None => is_failure(&outcome),
    };
    if has_failed && let Some(mut reply) = Box::pin(last_answer(ctx)).await {
        reply.status.forward_status = outcome.ok().map(|failed| failed.response.status());
        return Ok(reply);
    }
    outcome
}

/// `None` if `asking` takes longer than a client should wait when there is another answer.
pub async fn with_short_wait<T>(
    ctx: &RequestContext,
    asking: impl Future<Output = T>,
) -> Option<T> {
    let mut asking = pin!(asking);
    if let Ok(outcome) = timeout(WAIT_WHILE_HUNG, &mut asking).await {
        return Some(outcome);
    }
    if (ctx.proxy.mirror_records.hung_upstreams).contains_key(&upstream_name(ctx)) {
        return None;
    }
    timeout(FIRST_WAIT - WAIT_WHILE_HUNG, asking).await.ok()
}

/// Whether the upstream could not answer, as opposed to answering no.
pub fn is_failure(outcome: &Result<Reply, ProxyError>) -> bool {
    match outcome {
        Ok(reply) => is_outage(reply.response.status()),
        Err(ProxyError::NotCached | ProxyError::BadBody(_)) => false,
        Err(error) => is_outage(error.classify().0),
    }
}

pub fn mark_stale(status: &mut CacheStatus) {
    *status = CacheStatus::forwarded(Outcome::Stale, Forward::Stale);
    status.detail = Some("stale-if-error");
}

/// The headers with which a registry sends a client that has no token to its token service.
fn challenge(ctx: &RequestContext, outcome: &Result<Reply, ProxyError>) -> Option<HeaderMap> {
    let (rule, response) = (rule_of(ctx), &outcome.as_ref().ok()?.response);
    let is_challenge = response.status() == StatusCode::UNAUTHORIZED
        && rule.preset.is_registry
        && ctx.hop.is_none()
        && !ctx.origin().has_credentials()
        && !rule.has_credentials(&ctx.url, &ctx.request.headers);
    is_challenge.then(|| response.headers().clone())
}

async fn ask_and_record(ctx: Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let reply = cache::respond(&ctx).await?;
    if !matches!(reply.status.outcome, Outcome::Hit | Outcome::Stale) {
        answers::record(&ctx, &reply.response);
    }
    if reply.status.stored {
        ctx.proxy.mirror_records.verified.invalidate(&ctx.key);
    }
    Ok(reply)
}

async fn last_answer(ctx: &Arc<RequestContext>) -> Option<Reply> {
    if let Some(reply) = cache::respond_offline(ctx).await {
        return Some(reply);
    }
    let mut reply = answers::replay(ctx)?;
    mark_stale(&mut reply.status);
    Some(reply)
}

/// An upstream that is only slow still brings the cache up to date, for the next client.
async fn finish_late(
    ctx: Arc<RequestContext>,
    asking: impl Future<Output = Result<Reply, ProxyError>>,
) {
    let (records, outcome) = (&ctx.proxy.mirror_records, asking.await);
    let has_failed = is_failure(&outcome);
    let Some(reply) =
        (outcome.ok()).filter(|it| !has_failed && it.status.outcome != Outcome::Stale)
    else {
        return;
    };
    records.hung_upstreams.invalidate(&upstream_name(&ctx));
    if reply.status.stored && reply.response.status() == StatusCode::OK {
        let mut body = Body::new(reply.response.into_body(), None);
        while let Some(Ok(_)) = body.frame().await {}
    }
}

fn upstream_name(ctx: &RequestContext) -> String {
    format!("{} {}", ctx.url.authority(), ctx.origin().id())
}

/// The most impatient clients give up after 10 s.
const FIRST_WAIT: Duration = Duration::from_secs(4);
/// A download is many requests in a row, and they cannot each wait that long.
const WAIT_WHILE_HUNG: Duration = Duration::from_millis(500);
