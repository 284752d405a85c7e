//! Where the cache gets a response: from another node if one has it, or else from the origin.

mod acceptance;
pub mod credentials;
pub mod git;
pub mod mirror;
pub mod named_url;
pub mod origin;
pub mod peers;
pub mod redirects;
mod registry;
pub mod request;
pub mod response;
mod signed;

use http_body::Body;

use self::git::GitRequest;
use self::peers::fetch;
use self::redirects::PostedQuery;
use self::request::UpstreamRequest;
use self::response::UpstreamResponse;
use super::context::error::UpstreamError;
use super::context::request::RequestContext;

pub async fn send(
    upstream_request: UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    // Another node could not tell from the URL what a git request or a `POST` asks for.
    let may_ask_nodes = ctx.proxy.has_peers()
        && ctx.may_fetch()
        && GitRequest::of(ctx).is_none()
        && PostedQuery::of(ctx).is_none();
    let mut response = match may_ask_nodes {
        true => Box::pin(fetch(upstream_request, ctx)).await?,
        false => origin::fetch(upstream_request, ctx).await?,
    };
    let length = response.body.size_hint().upper();
    response.memory = ctx
        .proxy
        .store
        .memory_limit
        .reserve_for_fetch(length)
        .await?;
    Ok(response)
}
