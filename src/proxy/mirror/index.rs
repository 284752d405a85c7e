//! Serves an index: has its digests learned, and rewrites its links.

use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, RANGE, VARY,
};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, response};

use super::learner::IndexLearner;
use super::{is_forward, release, rule_of, verify};
use crate::http_cache;
use crate::presets::{self, CargoConfig, IndexFormat, IndexReader, IndexSite};
use crate::proxy::context::body::Content;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::BodyFilter;
use crate::proxy::filters::index::{IndexObserver, IndexRewriter};

pub async fn read(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    if rule_of(ctx).is_named_package_list() {
        return read_version(&with_matching_version(ctx).await).await;
    }
    let reply = read_version(ctx).await?;
    if rule_of(ctx).format() == Some(IndexFormat::AptRelease) {
        let version = version(ctx, reply.response.headers());
        release::note_sent(ctx, reply.response.status(), version.as_deref());
    }
    Ok(reply)
}

/// A client that was not sent a `Release` here may hold a newer one than the mirror has seen.
async fn with_matching_version(ctx: &Arc<RequestContext>) -> Arc<RequestContext> {
    if let Some(pinned) = release::as_in_sent_release(ctx) {
        return pinned;
    }
    if let Some(request) = release::request_for_release(ctx) {
        learn(request).await;
    }
    release::as_in_last_release(ctx).unwrap_or_else(|| ctx.clone())
}

async fn read_version(ctx: &Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let rule = rule_of(ctx);
    let rewrites = rule.rewrites_body(is_forward(ctx));
    let last_read = ctx.proxy.mirror_records.read_indexes.get(&ctx.key);
    let mut request = ctx.request.clone();
    if rewrites {
        // The client's ranges and validators are about the rewritten body.
        http_cache::make_unconditional(&mut request.headers);
        (request.headers).insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    } else if last_read.is_none() && !request.headers.contains_key(RANGE) {
        // The client may have it already, but the mirror has to see it.
        request.headers.remove(IF_NONE_MATCH);
        request.headers.remove(IF_MODIFIED_SINCE);
    }
    let mut reply = super::read(&ctx.subrequest(&ctx.url, request, rule.clone())).await?;
    let is_unseen = reply.response.status() == StatusCode::NOT_MODIFIED && reply.status.stored;
    if is_unseen && last_read.is_some() {
        // The client already has a version that is new to the mirror.
        ctx.proxy.mirror_records.read_indexes.invalidate(&ctx.key);
        let mut request = ctx.request.clone();
        http_cache::make_unconditional(&mut request.headers);
        learn(ctx.subrequest(&ctx.url, request, rule.clone())).await;
    }
    let (mut head, mut content) = reply.response.into_parts();
    let version = version(ctx, &head.headers);
    let is_new = ctx.request.method == Method::GET && (version.is_none() || version != last_read);
    let learner = (is_new && verify::is_whole(&head)).then(|| IndexLearner {
        ctx: ctx.clone(),
        version: version.clone(),
    });
    if rewrites {
        content = rewrite(ctx, &mut head, content, version, learner).await?;
    } else if let Some(learner) = learner
        && let Some(reader) = IndexReader::new(rule, site(ctx).await, &head.headers)
    {
        let length = http_cache::content_length(&head.headers);
        content = Content::Streamed(
            IndexObserver::new(reader, learner, length).apply(content.into_frames()),
        );
    }
    reply.response = Response::from_parts(head, content);
    Ok(reply)
}

async fn rewrite(
    ctx: &Arc<RequestContext>,
    head: &mut response::Parts,
    content: Content,
    version: Option<Vec<u8>>,
    learner: Option<IndexLearner>,
) -> Result<Content, ProxyError> {
    let compresses = presets::accepts_gzip(&ctx.request.headers);
    let reader = match head.status {
        StatusCode::OK => IndexReader::new(rule_of(ctx), site(ctx).await, &head.headers),
        // An error page may be compressed only because the mirror asked for that.
        _ if !compresses => IndexReader::decompressing(site(ctx).await, &head.headers),
        _ => None,
    };
    let Some(reader) = reader else {
        return Ok(content);
    };
    let headers = &mut head.headers;
    for name in [
        ACCEPT_RANGES,
        CONTENT_ENCODING,
        CONTENT_LENGTH,
        ETAG,
        LAST_MODIFIED,
    ] {
        headers.remove(name);
    }
    for name in ["content-digest", "content-md5", "digest", "repr-digest"] {
        headers.remove(name);
    }
    headers.append(VARY, HeaderValue::from_static("accept-encoding"));
    let tag = version
        .filter(|_| head.status == StatusCode::OK)
        .map(|it| rewritten_tag(ctx, &it));
    headers.extend(
        tag.iter()
            .filter_map(|tag| Some((ETAG, format!("W/{tag}").try_into().ok()?))),
    );
    let mut known = ctx.request.headers.get_all(IF_NONE_MATCH).iter();
    if tag.is_some_and(|tag| known.any(|it| it.to_str().is_ok_and(|it| it.contains(&tag)))) {
        if learner.is_some() {
            let mut body = IndexRewriter::new(reader, learner, false).apply(content.into_frames());
            while (body.try_next().await.map_err(ProxyError::BadBody)?).is_some() {}
        }
        head.status = StatusCode::NOT_MODIFIED;
        return Ok(Content::EMPTY);
    }
    if compresses {
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    let rewriter = IndexRewriter::new(reader, learner, compresses);
    Ok(Content::Streamed(rewriter.apply(content.into_frames())))
}

/// Changes when the stored body does. `None` if the response has no validator.
fn version(ctx: &RequestContext, headers: &HeaderMap) -> Option<Vec<u8>> {
    let validator = headers.get(ETAG).or(headers.get(LAST_MODIFIED))?;
    let digest = rule_of(ctx).digest.as_ref().map(|it| it.to_header());
    let length = headers
        .get(CONTENT_LENGTH)
        .filter(|_| !headers.contains_key(ETAG));
    let parts = [
        Some(validator),
        headers.get(CONTENT_TYPE),
        length,
        digest.as_ref(),
    ];
    Some(
        parts
            .map(|it| it.map_or(&[][..], HeaderValue::as_bytes))
            .join(&b'\n'),
    )
}

/// It also changes with all that goes into the links, so no client keeps links that have lapsed.
fn rewritten_tag(ctx: &RequestContext, version: &[u8]) -> String {
    let urls = ctx.route().mirror_urls(&ctx.url);
    let (upstream, has_credentials) = (urls.upstream_url(None), ctx.origin().has_credentials());
    let setting = format!("{} {upstream} {has_credentials} ", urls.client_base());
    let variant = rule_of(ctx).accept_variant(&ctx.request.headers);
    format!(
        "\"{}\"",
        urls.signer
            .tag(&[setting.as_bytes(), &variant, version].concat())
    )
}

async fn site(ctx: &Arc<RequestContext>) -> IndexSite {
    let (rule, urls) = (rule_of(ctx), ctx.route().mirror_urls(&ctx.url));
    let mut site = IndexSite::new(rule, urls, is_forward(ctx));
    site.holds_credentials = ctx.origin().has_credentials();
    if rule.format() == Some(IndexFormat::CargoIndex) {
        site.cargo_config = cargo_config(ctx).await;
    }
    site
}

/// Cargo keeps its own copy of `config.json`, so the mirror may have to ask for it.
async fn cargo_config(ctx: &Arc<RequestContext>) -> Option<CargoConfig> {
    let url = presets::cargo_config_url(&ctx.url)?;
    let rule = *ctx.proxy.routes.resolve(&url).rule?;
    let id = RecordId::cargo_config(&rule.url_key);
    let recorded = || match &ctx.proxy.mirror_records.get(id)?.record {
        MirrorRecord::CargoConfig(config) => Some(config.clone()),
        _ => None,
    };
    if recorded().is_none() && rule.format() == Some(IndexFormat::CargoConfig) {
        let mut request = ctx.request.clone();
        http_cache::make_unconditional(&mut request.headers);
        ctx.proxy.mirror_records.read_indexes.invalidate(&rule.key);
        learn(ctx.subrequest(&url, request, rule)).await?;
    }
    recorded()
}

/// Reads an index for what it says, and sends it to no client. Boxed, since it is recursive.
fn learn(ctx: Arc<RequestContext>) -> BoxFuture<'static, Option<()>> {
    Box::pin(async move {
        let reply = read_version(&ctx).await.ok()?;
        let mut body = reply.response.into_body().into_frames();
        while body.try_next().await.ok()?.is_some() {}
        Some(())
    })
}
