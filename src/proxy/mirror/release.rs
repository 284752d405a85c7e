//! Chooses the version of an apt `Packages` that matches the client's `Release`.
//!
//! A request does not say which `Release` that is, but apt fetches both on one connection.
//!
//! Invariant: a client is given an older version than the upstream's only if it has just been sent
//! the `Release` that names it, or in an outage.

use std::sync::Arc;

use http::{Method, StatusCode};

use super::{as_file, listing_id, rule_of};
use crate::http_cache;
use crate::presets::ContentDigest;
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::request::RequestContext;

/// Notes the `Release` that the client is being sent. After a 304, it has one of unknown version.
pub fn note_sent(ctx: &RequestContext, status: StatusCode, version: Option<&[u8]>) {
    let key = &rule_of(ctx).url_key;
    let version = version.filter(|_| status == StatusCode::OK && ctx.request.method == Method::GET);
    let sent = version.map(|it| RecordId::release(key, it));
    ctx.client
        .sent_releases
        .replace(RecordId::listed(key.as_str()), sent);
}

/// The request for the version in the `Release` that this connection was sent.
pub fn as_in_sent_release(ctx: &RequestContext) -> Option<Arc<RequestContext>> {
    let id = listing_id(ctx.origin(), rule_of(ctx));
    let mut sent = ctx.client.sent_releases.latest_first().into_iter();
    let (digest, _) = sent.find_map(|release| listed(ctx, id.in_release(release)))?;
    Some(as_file(ctx, Some(digest)))
}

/// The request for the version in the `Release` that was last read.
pub fn as_in_last_release(ctx: &RequestContext) -> Option<Arc<RequestContext>> {
    let (digest, _) = listed(ctx, listing_id(ctx.origin(), rule_of(ctx)))?;
    Some(as_file(ctx, Some(digest)))
}

/// A request for the `Release` that lists this file.
pub fn request_for_release(ctx: &RequestContext) -> Option<Arc<RequestContext>> {
    let (_, path) = listed(ctx, listing_id(ctx.origin(), rule_of(ctx)))?;
    let url = ctx.url.join(&path)?;
    let (rule, mut request) = (ctx.origin().mirror_rule(&url)?, ctx.request.clone());
    request.method = Method::GET;
    http_cache::make_unconditional(&mut request.headers);
    rule.normalise_request(&mut request);
    Some(ctx.subrequest(&url, request, rule))
}

/// The file's digest, and the path of the `Release` that gave it.
fn listed(ctx: &RequestContext, id: RecordId) -> Option<(ContentDigest, String)> {
    match &ctx.proxy.mirror_records.get(id)?.record {
        MirrorRecord::Listed {
            digest, release, ..
        } => digest.clone().zip(release.clone()),
        _ => None,
    }
}
