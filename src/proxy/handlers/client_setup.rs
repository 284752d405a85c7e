//! Serves what `farthing env` prints, for machines that do not have the binary.
//!
//! Invariant: a client learns only of the mirrors that would serve it.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, StatusCode};

use super::{allow, local};
use crate::client_setup::{SETUP_PATH, SetupAccess, SetupError, SetupOptions};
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
        let text = format!(
            "{} may not fetch the settings; add it to `access.clients` or a team, or log in as one \
             of `access.users`\n",
            ctx.principal.address
        );
        return Ok(text_reply(StatusCode::FORBIDDEN, text));
    }
    let render = move || {
        let query = ctx.url.as_str().split_once('?').map_or("", |(_, it)| it);
        let access = SetupAccess {
            is_served_by: |origin: &_| allow::is_allowed(&ctx, origin),
            may_use_proxy: allow::is_known(&ctx),
        };
        SetupOptions::from_query(query)?.render(&ctx.proxy.config, &ctx.url, access)
    };
    let rendered = tokio::task::spawn_blocking(render).await;
    let (status, text) = match rendered.map_err(ProxyError::Internal)? {
        Ok(text) => (StatusCode::OK, text),
        Err(error @ SetupError::Ca(_)) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        Err(error @ (SetupError::NotServed | SetupError::NotAClient)) => {
            (StatusCode::FORBIDDEN, format!("{error}\n"))
        }
        Err(error) => (StatusCode::BAD_REQUEST, format!("{error}\n")),
    };
    Ok(text_reply(status, text))
}

fn text_reply(status: StatusCode, text: String) -> Reply {
    let mut reply = Reply::synthetic(status, "env", "text/plain; charset=utf-8", text);
    let headers = reply.response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}
