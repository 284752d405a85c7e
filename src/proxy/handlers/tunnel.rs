//! Tunnels for `CONNECT` and after a `101`. The bytes are copied both ways and billed, never
//! parsed.

use std::sync::Arc;

use http::Response;
use http::uri::Authority;
use hyper::upgrade::OnUpgrade;

use crate::egress::FetchOptions;
use crate::http_cache::{RequestUrl, RequestUrlError};
use crate::proxy::context::body::Content;
use crate::proxy::context::error::{ProxyError, UpstreamError};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::tunnel_body::join;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome};

/// A response extension that tells the server to intercept this tunnel.
#[derive(Clone)]
pub struct Interception {
    pub target: RequestUrl,
    pub upgrade: OnUpgrade,
    pub user: Option<Arc<str>>,
}

pub async fn open(
    ctx: Arc<RequestContext>,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    if let Some(name) = ctx.name() {
        name.map_err(UpstreamError::from)?;
        return Err(ProxyError::NameInTunnel);
    }
    let target = ctx.url.clone();
    if let Some(upgrade) = upgrade.clone().filter(|_| {
        ctx.proxy
            .config
            .intercept
            .covers(target.host(), target.port())
    }) {
        let mut reply = Reply::new(
            Response::new(Content::EMPTY),
            CacheStatus::new(Outcome::Local),
        );
        reply.status.detail = Some("intercepted");
        reply.response.extensions_mut().insert(Interception {
            target,
            upgrade,
            user: ctx.principal.user.clone(),
        });
        return Ok(reply);
    }
    if ctx.route().is_catch_all && ctx.origin().upstream.is_some() {
        return Err(ProxyError::NoTunnels);
    }
    let authority = format!("{}:{}", ctx.url.host(), ctx.url.port());
    let (Ok(authority), Some(upgrade)) = (Authority::try_from(authority), upgrade) else {
        return Err(RequestUrlError::InvalidTunnel.into());
    };
    let options = FetchOptions::new(ctx.origin().clone(), ctx.payer());
    let (origin, link) = ctx
        .proxy
        .egress
        .tunnel(&options, &authority)
        .await
        .map_err(UpstreamError::from)?;
    let mut status = CacheStatus::forwarded(Outcome::Tunnel, Forward::Method);
    status.detail = Some("tunnel");
    Ok(Reply {
        is_hop: false,
        response: Response::new(Content::EMPTY),
        status,
        link: Some(link),
        tunnel: Some(join(upgrade, origin, ctx.proxy.config.timeouts.tunnel)),
    })
}
