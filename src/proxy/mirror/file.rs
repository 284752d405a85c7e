//! Serves a file from whichever stored copy is known to be it.
//!
//! Invariant: knowing a digest grants nothing. Another URL's copy is used only if it is public, and
//! the client's own upstream has not refused the client.

use std::sync::Arc;

use http::header::{IF_MATCH, IF_UNMODIFIED_SINCE};
use http::{HeaderMap, Method, StatusCode};

use super::{answers, as_file, copies, outage, rule_of, verify};
use crate::http_cache;
use crate::presets::{self, ContentDigest};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome};

/// For a name, such as a tag or a path on a branch, whose digest the origin gives in a header.
pub async fn read_by_name(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let description = describe(ctx).await;
    if ctx.request.method == Method::HEAD {
        return description;
    }
    let asked = description.as_ref().ok().map(|reply| reply.status);
    let headers = description.ok().and_then(into_description);
    let digest = headers.as_ref().and_then(presets::described_digest);
    let mut reply = match &digest {
        Some(_) => read(&as_file(ctx, digest.clone()), headers).await,
        None => read(ctx, None).await,
    };
    if let (Ok(reply), Some(asked), Some(_)) = (&mut reply, asked, &digest) {
        add_description_status(&mut reply.status, asked);
    }
    // A registry may limit pulls of a tag's new manifest, or know nothing of this client's token.
    if outage::is_failure(&reply)
        && rule_of(ctx).preset.is_registry
        && let Some(last) = last_served(ctx).filter(|last| Some(last) != digest.as_ref())
        && let Ok(mut stale) = read(&as_file(ctx, Some(last)), None).await
        && stale.response.status().is_success()
    {
        outage::mark_stale(&mut stale.status);
        return Ok(stale);
    }
    reply
}

/// `description` is the URL's answer to `HEAD`, if that has been asked for.
pub async fn read(
    ctx: &Arc<RequestContext>,
    mut description: Option<HeaderMap>,
) -> Result<Reply, ProxyError> {
    let (mut source, mut reply) = (ctx.clone(), None);
    if !copies::is_stored(ctx).await {
        if let Some(former) = Box::pin(copies::under_former_key(ctx)).await {
            source = former;
        } else if let Some(shared) = Box::pin(read_shared(ctx, &mut description)).await {
            (source, reply) = (shared.0, Some(shared.1));
        }
    }
    let mut reply = match reply {
        Some(reply) => reply,
        None => verify::read(&source).await?,
    };
    if is_content(&reply) && !verify::is_other_file(ctx, &reply) {
        if let Some(own) = &description {
            presets::use_own_headers(reply.response.headers_mut(), own);
        }
        record_source(ctx, &source);
    }
    Ok(reply)
}

/// Answers from a copy that another URL has fetched, and says which request that took.
async fn read_shared(
    ctx: &Arc<RequestContext>,
    description: &mut Option<HeaderMap>,
) -> Option<(Arc<RequestContext>, Reply)> {
    let copy = copies::shared(ctx).await?;
    if description.is_none() {
        *description = match outage::with_short_wait(ctx, describe(ctx)).await {
            Some(answer) if !outage::is_failure(&answer) => Some(into_description(answer.ok()?)?),
            _ => Some(HeaderMap::new()),
        };
    }
    let reply = verify::read(&copy).await.ok().filter(is_content)?;
    Some((copy, reply))
}

/// What the URL's own upstream tells this client in answer to `HEAD`.
async fn describe(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let mut request = ctx.request.clone();
    if std::mem::replace(&mut request.method, Method::HEAD) != Method::HEAD {
        http_cache::make_unconditional(&mut request.headers);
        request.headers.remove(IF_MATCH);
        request.headers.remove(IF_UNMODIFIED_SINCE);
    }
    let ctx = ctx.subrequest(&ctx.url, request, rule_of(ctx).clone());
    match answers::lasting_description(&ctx) {
        Some(reply) => Ok(reply),
        None => outage::ask(&ctx).await,
    }
}

/// A stored body is not a plain hit if the upstream had to be asked which one the name stands for.
fn add_description_status(body: &mut CacheStatus, description: CacheStatus) {
    match (body.outcome, description.outcome) {
        (Outcome::Hit, Outcome::Stale) => *body = description,
        (Outcome::Hit, Outcome::Miss) if !description.is_hit_anywhere() => {
            *body = CacheStatus::forwarded(Outcome::Revalidated, Forward::Stale);
            body.forward_status = Some(StatusCode::NOT_MODIFIED);
        }
        _ => {}
    }
}

fn into_description(reply: Reply) -> Option<HeaderMap> {
    let (head, _) = reply.response.into_parts();
    (head.status == StatusCode::OK).then_some(head.headers)
}

fn is_content(reply: &Reply) -> bool {
    matches!(reply.response.status().as_u16(), 200 | 206 | 304)
}

/// Notes where a URL's body is, if that is not under its own key, so that a purge finds it.
fn record_source(ctx: &RequestContext, source: &RequestContext) {
    let rule = rule_of(ctx);
    if source.key != rule.url_key {
        let record = MirrorRecord::StoredAs {
            url_key: rule.url_key.to_string(),
            key: source.key.to_string(),
            digest: rule.digest.clone(),
        };
        ctx.proxy.mirror_records.put(source_id(ctx), record);
    }
}

fn last_served(ctx: &RequestContext) -> Option<ContentDigest> {
    match &ctx.proxy.mirror_records.get(source_id(ctx))?.record {
        MirrorRecord::StoredAs { digest, .. } => digest.clone(),
        _ => None,
    }
}

fn source_id(ctx: &RequestContext) -> RecordId {
    let rule = rule_of(ctx);
    RecordId::stored_as(&rule.url_key, &rule.accept_variant(&ctx.request.headers))
}
