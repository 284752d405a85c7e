//! Serves what `farthing env` prints, for machines that do not have the binary.
//!
//! Invariant: a client learns only of the mirrors that would serve it.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, StatusCode};

use super::{allow, local};
use crate::client_setup::{SETUP_PATH, SetupError, SetupOptions};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;

/// A site behind the reverse proxy keeps this path for itself.
pub fn is_requested(ctx: &RequestContext) -> bool {
    ctx.url.path() == SETUP_PATH
        && ctx.request.method == Method::GET
        && ctx.hop.is_none()
        && (!local::is_forward(ctx) || local::is_own_address(ctx))
        && (ctx.origin().upstream.is_none() || ctx.origin().preset.is_some())
}

pub async fn respond(ctx: Arc<RequestContext>) -> Result<Reply, ProxyError> {
    let config = &ctx.proxy.config;
    // The settings name upstreams and internal hosts, so they are not for the public.
    let has_access_list = !config.access.clients.is_empty() || !config.access.users.is_empty();
    if has_access_list && !allow::is_known(&ctx) && ctx.principal.team.is_none() {
        return Err(ProxyError::NotAClient(ctx.principal.address));
    }
    let render = move || {
        let query = ctx.url.as_str().split_once('?').map_or("", |(_, it)| it);
        let is_served = |origin: &_| allow::is_allowed(&ctx, origin);
        SetupOptions::from_query(query)?.render(&ctx.proxy.config, &ctx.url, is_served)
    };
    let rendered = tokio::task::spawn_blocking(render).await;
    let (status, text) = match rendered.map_err(ProxyError::Internal)? {
        Ok(text) => (StatusCode::OK, text),
        Err(error @ SetupError::Ca(_)) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        Err(error) => (StatusCode::BAD_REQUEST, format!("{error}\n")),
    };
    let mut reply = Reply::synthetic(status, "env", "text/plain; charset=utf-8", text);
    let headers = reply.response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(reply)
}
