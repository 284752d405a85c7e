//! Finds a stored copy of a file under a key that is not the request's own.
//!
//! Invariant: a shared copy is asked for as the URL that fetched it, with no credentials. So
//! whatever of it has been evicted comes from its own upstream, and from no other.

use std::sync::Arc;

use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE, RANGE};
use http::{HeaderValue, Method};

use super::rule_of;
use crate::config::{HeaderRewrite, OriginConfig};
use crate::http_cache::{self, CacheKey, RequestUrl};
use crate::presets::{self, ContentDigest};
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::digest::WholeCopy;

/// Whether this node has any of the file under the request's key.
pub async fn is_stored(ctx: &RequestContext) -> bool {
    let store = &ctx.proxy.store;
    let is_indexed = || {
        let variants = store.variants(&ctx.key).unwrap_or_default();
        (variants.iter()).any(|object| !rule_of(ctx).rejects(&object.head()))
    };
    is_indexed() || {
        let _on_disk = Box::pin(store.load_from_disk(&ctx.key, ctx.route().price_key)).await;
        is_indexed()
    }
}

/// The request under the key that an earlier version gave it, if something is stored there.
pub async fn under_former_key(ctx: &RequestContext) -> Option<Arc<RequestContext>> {
    let (mut rule, key) = (
        rule_of(ctx).clone(),
        ctx.origin().mirror_options().former_key(&ctx.url),
    );
    rule.key = key.filter(|key| *key != ctx.key)?;
    let former = ctx.subrequest(&ctx.url, ctx.request.clone(), rule);
    is_stored(&former).await.then_some(former)
}

/// A request for a public copy that another URL has fetched, and that has the same digest.
pub async fn shared(ctx: &RequestContext) -> Option<Arc<RequestContext>> {
    let digest = (rule_of(ctx).digest.as_ref()).filter(|_| ctx.request.method == Method::GET)?;
    for scope in [&ctx.origin().id(), ""] {
        let Some(copy) = recorded_copy(ctx, scope, digest) else {
            continue;
        };
        // In a cluster it is on another node. A range of it could not be verified here.
        let may_be_elsewhere =
            ctx.proxy.peers.cluster.is_some() && !ctx.request.headers.contains_key(RANGE);
        let is_public = |copy: WholeCopy| !presets::is_private(&copy.object.head());
        if may_be_elsewhere
            || (is_stored(&copy).await && WholeCopy::find(&copy).await.is_some_and(is_public))
        {
            return Some(copy);
        }
    }
    None
}

fn recorded_copy(
    ctx: &RequestContext,
    scope: &str,
    digest: &ContentDigest,
) -> Option<Arc<RequestContext>> {
    let found = ctx
        .proxy
        .mirror_records
        .get(RecordId::copy(scope, digest))?;
    let MirrorRecord::Copy { url, key } = &found.record else {
        return None;
    };
    let url: RequestUrl = url.parse().ok().filter(|_| key != ctx.key.as_str())?;
    let mut rule = *ctx.proxy.routes.resolve(&url).rule?;
    rule.set_linked();
    (rule.key, rule.digest) = (CacheKey::from_name(key), Some(digest.clone()));
    let mut request = ctx.request.clone();
    request.headers = presets::cross_origin_headers(&request.headers);
    // These are about the client's own URL.
    for name in [IF_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE] {
        request.headers.remove(name);
    }
    rule.ask_for_file(&mut request.headers);
    let copy = ctx.subrequest(&url, request, rule);
    let may_use_proxy =
        ctx.proxy.config.access.allows(ctx.principal.address) || ctx.principal.user.is_some();
    let may_read = scope == scope_of(copy.origin()) && (copy.upstream().is_some() || may_use_proxy);
    may_read.then_some(copy)
}

/// Offers the request's copy, which has just been verified, to other URLs with its digest.
pub fn offer(ctx: &RequestContext, directives: Option<&HeaderValue>) {
    if let Some(digest) = &rule_of(ctx).digest
        && digest.is_collision_resistant()
        && !presets::says_private(directives)
        && http_cache::redacted(ctx.url.as_str()).is_none()
    {
        let (url, key) = (ctx.url.to_string(), ctx.key.to_string());
        let id = RecordId::copy(&scope_of(ctx.origin()), digest);
        (ctx.proxy.mirror_records).put(id, MirrorRecord::Copy { url, key });
    }
}

/// Empty if the origin's public files are anyone's. A header that its config sets may be a
/// credential.
fn scope_of(origin: &OriginConfig) -> String {
    let sets_header =
        (origin.request_headers.iter()).any(|it| matches!(it, HeaderRewrite::Set(..)));
    match origin.is_restricted() || sets_header {
        true => origin.id(),
        false => String::new(),
    }
}
