//! The way upstream for a request that the store has a part in, so that another farthing's may.

use super::error::UpstreamError;
use super::hops::fetch::fetch;
use super::inbound::UpstreamResponse;
use super::origin;
use super::outbound::UpstreamRequest;
use super::visit::RequestContext;

pub async fn send(
    upstream_request: UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    match ctx.proxy.has_peers() && ctx.may_fetch() {
        true => Box::pin(fetch(upstream_request, ctx)).await,
        false => origin::fetch(upstream_request, ctx).await,
    }
}
