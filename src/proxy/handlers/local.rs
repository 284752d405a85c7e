//! The requests that the proxy answers itself.

use http::header::{ALLOW, CACHE_CONTROL};
use http::uri::Authority;
use http::{HeaderValue, Method, StatusCode, Version};

use crate::pac;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::upstream::request::max_forwards;

/// `None` if the request is for an origin.
pub fn answer(ctx: &RequestContext) -> Option<Reply> {
    match ctx.request.method {
        Method::GET | Method::HEAD if asks_for_pac(ctx) => auto_config(ctx),
        Method::GET | Method::HEAD if asks_for_heartbeat(ctx) => Some(heartbeat()),
        Method::OPTIONS | Method::TRACE if max_forwards(ctx) == Some(0) => Some(last_hop(ctx)),
        _ if is_beside_mounts(ctx) => Some(ProxyError::UnknownPath.into()),
        _ if !ctx.route().admits_namespace(&ctx.url) => Some(ProxyError::UnknownNamespace.into()),
        _ if is_own_address(ctx) && ctx.origin().upstream.is_none() => {
            Some(ProxyError::NotAnOrigin.into())
        }
        _ => None,
    }
}

fn asks_for_pac(ctx: &RequestContext) -> bool {
    if ctx.client.connection.tunnel_to.is_some()
        || !matches!(ctx.url.path(), "/wpad.dat" | "/proxy.pac")
        || ctx.name().is_some()
    {
        return false;
    }
    let host = ctx.url.host();
    host == "wpad" || host.starts_with("wpad.") || is_for_proxy_itself(ctx)
}

/// Game launchers and prefill tools look for a LanCache under a download host's name, or by address.
fn asks_for_heartbeat(ctx: &RequestContext) -> bool {
    let mut origins = ctx.proxy.config.origins.iter();
    ctx.url.path() == "/lancache-heartbeat"
        && (ctx.origin().has_preset("games")
            || (is_for_proxy_itself(ctx) && origins.any(|it| it.has_preset("games"))))
}

pub fn is_for_proxy_itself(ctx: &RequestContext) -> bool {
    // A request without an absolute URL, for none of the upstreams, can only be meant for this
    // machine, under a name or behind a NAT that the config does not mention.
    let is_direct = ctx.request.uri.authority().is_none() && ctx.origin().upstream.is_none();
    is_direct || is_own_address(ctx)
}

/// Whether the request is to a host that this proxy serves, but under none of its paths.
fn is_beside_mounts(ctx: &RequestContext) -> bool {
    !is_forward(ctx) && ctx.origin().upstream.is_none() && ctx.proxy.config.has_mounts(&ctx.url)
}

/// Whether the client knows that it is talking to a proxy.
pub fn is_forward(ctx: &RequestContext) -> bool {
    ctx.client.connection.tunnel_to.is_some()
        || ctx.request.method == Method::CONNECT
        || (ctx.request.uri.authority().is_some() && ctx.request.version < Version::HTTP_2)
}

pub fn is_own_address(ctx: &RequestContext) -> bool {
    let local = ctx.client.connection.local;
    let is_own_host = || match ctx.url.ip() {
        Some(ip) => ip.to_canonical() == local.ip(),
        None => ctx.url.host() == "localhost" && local.ip().is_loopback(),
    };
    ctx.url.port() == local.port() && is_own_host()
}

fn auto_config(ctx: &RequestContext) -> Option<Reply> {
    // WPAD asks on port 80. Whatever forwarded that request here may not forward proxy traffic.
    let port = match ctx.url.port() {
        port if port != 80 && !ctx.client.connection.secure => port,
        _ => ctx.proxy.ports.proxy.port(),
    };
    let address = Authority::try_from(format!("{}:{port}", ctx.url.host())).ok()?;
    let ring = ctx.proxy.peers.cluster.as_ref().map(|it| it.member_list());
    let members = ring.iter().flat_map(|ring| ring.members());
    let nodes: Vec<_> = members.map(|member| member.address.clone()).collect();
    let script = pac::script(&ctx.proxy.config, &address, &nodes);
    let mut reply = Reply::synthetic(StatusCode::OK, "pac", pac::CONTENT_TYPE, script);
    let lifetime = HeaderValue::from_static("private, max-age=300");
    reply.response.headers_mut().insert(CACHE_CONTROL, lifetime);
    Some(reply)
}

fn heartbeat() -> Reply {
    let mut reply = Reply::synthetic(StatusCode::NO_CONTENT, "heartbeat", "text/plain", "");
    let headers = reply.response.headers_mut();
    headers.clear();
    for (name, value) in [
        ("x-lancache-processed-by", "farthing"),
        ("access-control-allow-origin", "*"),
        ("access-control-expose-headers", "*"),
        ("cache-control", "no-store"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    reply
}

/// `TRACE` is declined, since its echo would show a script the request's credentials.
fn last_hop(ctx: &RequestContext) -> Reply {
    let status = match ctx.request.method {
        Method::OPTIONS => StatusCode::OK,
        _ => StatusCode::METHOD_NOT_ALLOWED,
    };
    let mut reply = Reply::synthetic(status, "max-forwards", "text/plain", String::new());
    let allowed = HeaderValue::from_static("OPTIONS");
    reply.response.headers_mut().insert(ALLOW, allowed);
    reply
}
