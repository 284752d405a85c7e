//! The way upstream for a request that the store has a part in, so that another farthing's may.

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

use self::git::GitRequest;
use self::peers::fetch;
use self::request::UpstreamRequest;
use self::response::UpstreamResponse;
use super::context::error::UpstreamError;
use super::context::request::RequestContext;

pub async fn send(
    upstream_request: UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    // Another node could not tell from the URL what a git request asks for.
    match ctx.proxy.has_peers() && ctx.may_fetch() && GitRequest::of(ctx).is_none() {
        true => Box::pin(fetch(upstream_request, ctx)).await,
        false => origin::fetch(upstream_request, ctx).await,
    }
}
