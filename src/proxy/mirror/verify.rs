//! Checks a file on its way to a client, as far as what is known about it allows.
//!
//! Invariant: a whole body with a digest is hashed, unless these same stored bytes have been.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{CDN_CACHE_CONTROL, CONTENT_ENCODING, RANGE};
use http::{HeaderValue, Method, Response, StatusCode, response};

use super::{copies, outage, rule_of};
use crate::http_cache::ContentRange;
use crate::presets::{self, DigestMatch};
use crate::proxy::context::body::{Content, Frames};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::BodyFilter;
use crate::proxy::filters::digest::{DigestCheck, WholeCopy};
use crate::proxy::filters::notice::NoticeCheck;
use crate::proxy::telemetry::cache_status::Outcome;

pub async fn read(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let rule = rule_of(ctx);
    if ctx.request.method != Method::GET || !rule.is_file() {
        return outage::ask(ctx).await;
    }
    if rule.digest.is_some() && ctx.request.headers.contains_key(RANGE) {
        Box::pin(verify_before_range(ctx)).await;
        // The client may be resuming the download that was aborted, and a range is not checked.
        if ctx.proxy.mirror_records.mismatched.contains_key(&ctx.key) {
            let mut request = ctx.request.clone();
            request.headers.remove(RANGE);
            let whole = ctx.subrequest(&ctx.url, request, rule.clone());
            return Box::pin(read_checked(&whole)).await;
        }
    } else if rule.digest.is_some() && has_unverified_ranges(ctx) {
        Box::pin(verify_before_whole(ctx)).await;
    }
    read_checked(ctx).await
}

async fn read_checked(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let (rule, verified) = (rule_of(ctx), &ctx.proxy.mirror_records.verified);
    let mut reply = outage::ask(ctx).await?;
    let is_from_store = match reply.status.outcome {
        Outcome::Hit | Outcome::Stale => true,
        Outcome::Revalidated => Box::pin(WholeCopy::find(ctx)).await.is_some(),
        _ => false,
    };
    if !is_from_store {
        verified.invalidate(&ctx.key);
    }
    let is_settled = match &rule.digest {
        Some(_) => is_other_file(ctx, &reply) || verified.get(&ctx.key).flatten() == rule.digest,
        None => is_from_store || !rule.cannot_be_web_page(),
    };
    let (head, mut content) = reply.response.into_parts();
    let is_part = head.status == StatusCode::PARTIAL_CONTENT && !is_whole(&head);
    if is_part && !is_settled && rule.digest.is_some() {
        let id = RecordId::unverified_ranges(&ctx.key);
        (ctx.proxy.mirror_records).put(id, MirrorRecord::UnverifiedRanges);
    }
    if !is_settled && is_whole(&head) {
        let directives = head.headers.get(CDN_CACHE_CONTROL).cloned();
        let (owner, has_coding) = (ctx.clone(), head.headers.contains_key(CONTENT_ENCODING));
        let on_match = move |how| accept(&owner, how, has_coding, directives.as_ref());
        let body = content.into_frames();
        content = Content::Streamed(match DigestCheck::new(ctx, &head.headers, on_match) {
            Some(check) => await_first_chunk(check.apply(body)).await?,
            None => NoticeCheck::new(ctx).apply(body),
        });
    }
    reply.response = Response::from_parts(head, content);
    Ok(reply)
}

/// Whether a name came to stand for another file between the `HEAD` and the `GET`.
pub fn is_other_file(ctx: &RequestContext, reply: &Reply) -> bool {
    let (rule, headers) = (rule_of(ctx), reply.response.headers());
    presets::says_no_store(headers.get(CDN_CACHE_CONTROL)) && rule.states_other_digest(headers)
}

/// A range cannot be verified by itself, so the copy is hashed once it is whole. For a large one,
/// the client does not wait for the result.
async fn verify_before_range(ctx: &Arc<RequestContext>) {
    let verified = &ctx.proxy.mirror_records.verified;
    if verified.contains_key(&ctx.key) {
        return;
    }
    let Some(copy) = WholeCopy::find(ctx).await else {
        return;
    };
    verified.insert(ctx.key.clone(), None);
    let ctx = ctx.clone();
    let checking = tokio::spawn(async move {
        let head = copy.object.head();
        let has_coding = head.header(&CONTENT_ENCODING).is_some();
        match copy.verify(&ctx).await {
            Some(how) => accept(&ctx, how, has_coding, head.header(&CDN_CACHE_CONTROL)),
            None => ctx.proxy.mirror_records.verified.invalidate(&ctx.key),
        }
    });
    let _ = tokio::time::timeout(MAX_WAIT_FOR_HASH, checking).await;
}

fn has_unverified_ranges(ctx: &RequestContext) -> bool {
    let id = RecordId::unverified_ranges(&ctx.key);
    ctx.proxy.mirror_records.get(id).is_some()
}

/// A bad range would be noticed only at the end of this client's download. So the copy is first
/// completed and hashed, which drops it if it is wrong. A slow one is left to the usual check.
async fn verify_before_whole(ctx: &RequestContext) {
    let completing = async {
        let reply = read_checked(&ctx.in_background()).await.ok()?;
        let mut body = reply.response.into_body().into_frames();
        while body.try_next().await.ok()?.is_some() {}
        Some(())
    };
    let _ = tokio::time::timeout(MAX_WAIT_FOR_REST, completing).await;
    (ctx.proxy.mirror_records).remove(RecordId::unverified_ranges(&ctx.key));
}

fn accept(
    ctx: &RequestContext,
    how: DigestMatch,
    has_coding: bool,
    directives: Option<&HeaderValue>,
) {
    let digest = rule_of(ctx).digest.clone();
    (ctx.proxy.mirror_records.verified).insert(ctx.key.clone(), digest);
    (ctx.proxy.mirror_records).remove(RecordId::unverified_ranges(&ctx.key));
    if how == DigestMatch::Bytes && !has_coding {
        copies::offer(ctx, directives);
    }
}

pub fn is_whole(head: &response::Parts) -> bool {
    let is_all = |part: ContentRange| part.range == (0..part.length);
    head.status == StatusCode::OK || ContentRange::from_response(head).is_some_and(is_all)
}

/// If a body fails before its first chunk, the client can still be sent an error in its place.
async fn await_first_chunk(mut body: Frames) -> Result<Frames, ProxyError> {
    let first = body.try_next().await.map_err(ProxyError::BadBody)?;
    Ok(stream::iter(first.map(Ok)).chain(body).boxed())
}

const MAX_WAIT_FOR_HASH: Duration = Duration::from_secs(2);
/// The most impatient clients give up after 10 s.
const MAX_WAIT_FOR_REST: Duration = Duration::from_secs(5);
