//! The requests that the proxy answers itself.

use http::header::{ALLOW, CACHE_CONTROL, MAX_FORWARDS};
use http::uri::Authority;
use http::{HeaderValue, Method, StatusCode};

use super::error::ProxyError;
use super::pac;
use super::reply::Reply;
use super::visit::Visit;

/// `None` if the request is for an origin.
pub fn answer(visit: &Visit) -> Option<Reply> {
    match visit.request.method {
        Method::GET | Method::HEAD if asks_for_pac(visit) => auto_config(visit),
        Method::OPTIONS | Method::TRACE if max_forwards(visit) == Some(0) => Some(last_hop(visit)),
        _ if is_own_address(visit) && visit.origin().upstream.is_none() => {
            Some(ProxyError::NotAnOrigin.into())
        }
        _ => None,
    }
}

fn asks_for_pac(visit: &Visit) -> bool {
    if visit.client.connection.tunnel_to.is_some()
        || !matches!(visit.target.path(), "/wpad.dat" | "/proxy.pac")
        || visit.name().is_some()
    {
        return false;
    }
    let host = visit.target.host();
    // A request that is not in a proxy's form, for no origin of ours, can only mean this machine:
    // under a name, or behind an address translation, that it does not know of.
    let is_direct = visit.request.uri.authority().is_none() && visit.origin().upstream.is_none();
    host == "wpad" || host.starts_with("wpad.") || is_direct || is_own_address(visit)
}

fn is_own_address(visit: &Visit) -> bool {
    let local = visit.client.connection.local;
    let is_own_host = || match visit.target.ip() {
        Some(ip) => ip.to_canonical() == local.ip(),
        None => visit.target.host() == "localhost" && local.ip().is_loopback(),
    };
    visit.target.port() == local.port() && is_own_host()
}

fn auto_config(visit: &Visit) -> Option<Reply> {
    // WPAD asks at port 80, and something has brought that here; but it may not bring more.
    let port = match visit.target.port() {
        port if port != 80 && !visit.client.connection.secure => port,
        _ => visit.proxy.ports.proxy.port(),
    };
    let address = Authority::try_from(format!("{}:{port}", visit.target.host())).ok()?;
    let roster = visit.proxy.peers.cluster.as_ref().map(|it| it.roster());
    let members = roster.iter().flat_map(|roster| roster.members());
    let nodes: Vec<_> = members.map(|member| member.address.clone()).collect();
    let script = pac::script(&visit.proxy.config, &address, &nodes);
    let mut reply = Reply::own(StatusCode::OK, "pac", pac::CONTENT_TYPE, script);
    let lifetime = HeaderValue::from_static("private, max-age=300");
    reply.response.headers_mut().insert(CACHE_CONTROL, lifetime);
    Some(reply)
}

/// How many more hops an `OPTIONS` or `TRACE` may take (RFC 9110 §7.6.2).
pub fn max_forwards(visit: &Visit) -> Option<u64> {
    let applies = matches!(visit.request.method, Method::OPTIONS | Method::TRACE);
    let value = visit
        .request
        .headers
        .get(MAX_FORWARDS)
        .filter(|_| applies)?;
    value.to_str().ok()?.parse().ok()
}

/// `TRACE` is declined, since its echo would show a script the request's credentials.
fn last_hop(visit: &Visit) -> Reply {
    let status = match visit.request.method {
        Method::OPTIONS => StatusCode::OK,
        _ => StatusCode::METHOD_NOT_ALLOWED,
    };
    let mut reply = Reply::own(status, "max-forwards", "text/plain", String::new());
    let allowed = HeaderValue::from_static("OPTIONS");
    reply.response.headers_mut().insert(ALLOW, allowed);
    reply
}
