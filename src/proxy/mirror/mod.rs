//! Reads from a mirror: the cache, with what is known about each file and for use in an outage.
//!
//! Trust follows evidence. A file whose digest is known is verified, and shared by every URL with
//! that digest ([`file`]). Digests come from the URL, from an [`index`], or from the answer to a
//! `HEAD`. Every request to the cache goes through [`outage`], which has an answer for each step
//! of a client's conversation while the upstream is down.

mod answers;
mod copies;
mod file;
pub mod index;
mod learner;
mod outage;
pub mod posted;
pub mod purge;
mod release;
mod verify;

use std::sync::Arc;

use http::header::{CACHE_CONTROL, PRAGMA};

use super::cache;
use super::context::error::ProxyError;
use super::context::mirror_records::{MirrorRecord, RecordId};
use super::context::peer_request::PeerRole;
use super::context::reply::Reply;
use super::context::request::RequestContext;
use crate::config::{OriginConfig, Upstream};
use crate::presets::{ContentDigest, EXPECTED_DIGEST, MirrorRule};

/// Answers a `GET` or `HEAD` that may use the cache, with the body as it is stored. `ctx` has been
/// through [`with_known_file`].
pub async fn read(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let rule = rule_of(ctx);
    // The node that asks has chosen the key, and checks the body itself.
    if (ctx.hop.as_ref()).is_some_and(|hop| hop.has_preset && hop.role != PeerRole::Child) {
        outage::ask(ctx).await
    } else if rule.has_digest_header() && rule.digest.is_none() {
        Box::pin(file::read_by_name(ctx)).await
    } else {
        file::read(ctx, None).await
    }
}

/// Answers a request that the proxy makes itself, for a URL with a preset or without.
pub async fn respond(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    match &ctx.rule {
        Some(rule) if rule.is_index() => Box::pin(index::read(ctx)).await,
        Some(rule) if rule.is_cacheable() => read(ctx).await,
        _ => cache::respond(ctx).await,
    }
}

/// The request, with what an index or the asking node has said about its URL.
pub fn with_known_file(ctx: &Arc<RequestContext>) -> Arc<RequestContext> {
    let Some(rule) = ctx.rule.as_deref().filter(|rule| rule.digest.is_none()) else {
        return ctx.clone();
    };
    let from_node = (ctx.request.headers.get(EXPECTED_DIGEST))
        .filter(|_| ctx.hop.as_ref().is_some_and(|hop| hop.has_preset))
        .and_then(ContentDigest::from_header);
    match from_node
        .map(Some)
        .or_else(|| listing(ctx, rule))
        .or_else(|| digest_without_extra_parameters(ctx, rule).map(Some))
    {
        Some(digest) => as_file(ctx, digest),
        None => ctx.clone(),
    }
}

/// Whether the client believes that it is talking to the real server, and so must see real URLs.
pub fn is_forward(ctx: &RequestContext) -> bool {
    let is_asked_for = |upstream: &Upstream| {
        upstream.authority == ctx.url.authority() && ctx.origin().mount.path.is_empty()
    };
    ctx.client.connection.tunnel_to.is_some() || ctx.upstream().is_none_or(is_asked_for)
}

/// `Some` if an index links to the URL as a download, with the digest if it gives one.
fn listing(ctx: &RequestContext, rule: &MirrorRule) -> Option<Option<ContentDigest>> {
    let records = &ctx.proxy.mirror_records;
    let id = (rule.may_be_listed()).then(|| listing_id(ctx.origin(), rule))?;
    let MirrorRecord::Listed {
        digest, listed_in, ..
    } = &records.get(id)?.record
    else {
        return None;
    };
    let is_current = listed_in.as_ref().is_none_or(|(index, version)| {
        records.get(*index).is_some_and(|index| {
            matches!(&index.record, MirrorRecord::Listed { digest: Some(it), .. } if it == version)
        })
    });
    Some(digest.clone().filter(|_| is_current))
}

/// What an index says holds under every name of the mirror, unless the upstream sees that name.
fn listing_id(origin: &OriginConfig, rule: &MirrorRule) -> RecordId {
    let (key, upstream) = (&rule.url_key, origin.upstream.as_ref());
    match upstream.is_some_and(|upstream| upstream.use_upstream_host) {
        true => {
            let path = &key.as_str()[key.origin().len()..];
            RecordId::listed(&format!("{} {path}", origin.host))
        }
        false => RecordId::listed(key.as_str()),
    }
}

/// A client may add parameters before or after those of a link. It is still owed that file.
fn digest_without_extra_parameters(
    ctx: &RequestContext,
    rule: &MirrorRule,
) -> Option<ContentDigest> {
    let (base, query) = (ctx.url.as_str().split_once('?')).filter(|_| rule.may_be_listed())?;
    let pairs: Vec<_> = query.split('&').collect();
    let lengths = (1..pairs.len()).rev().take(MAX_EXTRA_PARAMETERS);
    let runs = lengths.flat_map(|length| pairs.windows(length));
    let urls = runs.map(|run| format!("{base}?{}", run.join("&")));
    urls.chain([base.to_owned()]).find_map(|url| {
        let rule = ctx.origin().mirror_rule(&url.parse().ok()?)?;
        listing(ctx, &rule)?
    })
}

/// The same request, now known to be for a file.
fn as_file(ctx: &RequestContext, digest: Option<ContentDigest>) -> Arc<RequestContext> {
    let (mut rule, mut request) = (rule_of(ctx).clone(), ctx.request.clone());
    rule.set_linked();
    if let Some(digest) = digest {
        rule.set_digest(digest, &ctx.origin().mirror_options());
        // The origin could say no more than the digest does.
        if ctx.hop.is_none() {
            request.headers.remove(CACHE_CONTROL);
            request.headers.remove(PRAGMA);
        }
    }
    rule.ask_for_file(&mut request.headers);
    ctx.subrequest(&ctx.url, request, rule)
}

fn rule_of(ctx: &RequestContext) -> &MirrorRule {
    (ctx.rule.as_deref()).expect("only requests under a preset reach this module")
}

/// For a link that has a query of its own. This bounds the look-ups for one request at 15.
const MAX_EXTRA_PARAMETERS: usize = 4;
