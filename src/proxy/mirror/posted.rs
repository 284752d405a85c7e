//! Turns a `POST` that only reads into a `GET` under a key of its own, so that its answer is kept
//! for an outage like that of any index.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use http::Method;
use http::header::{CONTENT_TYPE, EXPECT};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use ring::digest::{SHA256, digest};
use tokio::time::timeout;

use super::rule_of;
use crate::http_cache::{self, CacheKey};
use crate::proxy::context::request::RequestContext;
use crate::proxy::upstream::redirects::PostedQuery;

pub fn is_query(ctx: &RequestContext, body: &Incoming) -> bool {
    ctx.request.method == Method::POST
        && rule_of(ctx).reads_by_post()
        && !ctx.origin().overrides.bypass
        && (body.size_hint().exact()).is_some_and(|length| length <= MAX_QUERY_LEN)
}

/// `None` if the client does not send the whole body in time.
pub async fn as_get(ctx: &RequestContext, body: Incoming) -> Option<Arc<RequestContext>> {
    let body = timeout(ctx.proxy.config.timeouts.idle, body.collect()).await;
    let body = body.ok()?.ok()?.to_bytes();
    let (mut rule, mut request) = (rule_of(ctx).clone(), ctx.request.clone());
    let media_type = (request.headers.get(CONTENT_TYPE)).map_or(&[][..], |it| it.as_bytes());
    let hash = digest(&SHA256, &[media_type, &body].join(&b'\n'));
    rule.key = CacheKey::from_name(&format!("{}#{}", rule.key, HEXLOWER.encode(hash.as_ref())));
    rule.url_key = rule.key.clone();
    request.method = Method::GET;
    request.headers.remove(EXPECT);
    request.extensions.insert(PostedQuery(body));
    http_cache::make_unconditional(&mut request.headers);
    rule.normalise_request(&mut request);
    Some(ctx.subrequest(&ctx.url, request, rule))
}

const MAX_QUERY_LEN: u64 = 64 << 10;
