//! Sends a request to its origin: as it is, by its preset's rule, or to a signed name's mirrors.

use std::time::SystemTime;

use http::header::IF_RANGE;
use http::{Request, Version};
use http_body::Body;

use super::git::{self, GitRequest};
use super::mirror::fetch as fetch_by_plan;
use super::request::UpstreamRequest;
use super::response::UpstreamResponse;
use super::{credentials, signed};
use crate::egress::EgressError;
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_body::UpstreamBody;
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::signed::edge::FromPeer;
use crate::store::StoreIn;

pub async fn fetch(
    upstream_request: UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    if !ctx.may_fetch() {
        return Err(UpstreamError::CacheOnly);
    }
    let may_be_abridged = upstream_request.headers.contains_key(IF_RANGE);
    let mut request = Request::new(upstream_request.body);
    *request.method_mut() = upstream_request.method;
    *request.headers_mut() = upstream_request.headers;
    *request.version_mut() = ctx.request.version;
    *request.uri_mut() = (ctx.url.to_uri()).ok_or(EgressError::Url("it is too long"))?;

    let limit = &ctx.proxy.store.memory_limit;
    let mut memory = limit.reserve_for_request().await?;
    let request_time = SystemTime::now();
    let fetched = match ctx.name().transpose()? {
        None if let Some(git) = GitRequest::of(ctx) => {
            let fetching = git::fetch(ctx, git, &upstream_request.options, request);
            Box::pin(fetching).await?.map(UpstreamBody::Origin)
        }
        None if let Some(rule) = &ctx.rule => {
            let stored = upstream_request.revalidates.as_deref();
            let fetching = fetch_by_plan(ctx, rule, &upstream_request.options, request, stored);
            Box::pin(fetching).await?.map(UpstreamBody::Origin)
        }
        None => (credentials::send(ctx, &upstream_request.options, request).await?)
            .map(UpstreamBody::Origin),
        Some(name) => {
            let verifying = Box::pin(signed::fetch(ctx, name, request.into_parts().0));
            verifying
                .await?
                .map(|body| UpstreamBody::Signed(body.into()))
        }
    };
    let is_from_peer = fetched.response.extensions().get::<FromPeer>().is_some();
    if fetched.response.version() == Version::HTTP_2 {
        memory = limit.reserve_for_window(fetched.response.body().size_hint().upper())?;
    }
    let fetched = fetched.map(|body| body.holding(memory));
    let mut response = UpstreamResponse::new(ctx, fetched, request_time, None);
    response.may_be_abridged = may_be_abridged;
    if is_from_peer {
        (response.peer, response.store_in) = (Some((UpstreamKind::Peer, true)), StoreIn::Neither);
    }
    Ok(response)
}
