//! Refuses a client that an origin's `allow` list leaves out.
//!
//! Invariant: this runs before the cache is consulted, so a stored response is guarded as well.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method};

use crate::config::OriginConfig;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;

/// `None` if the origin serves this client.
pub fn refusal(ctx: &RequestContext) -> Option<Reply> {
    if is_allowed(ctx, ctx.origin()) || is_checked_elsewhere(ctx) {
        return None;
    }
    if ctx.principal.user.is_some() || ctx.proxy.config.access.users.is_empty() {
        return Some(ProxyError::NotAllowed.into());
    }
    let is_forward = ctx.request.method == Method::CONNECT || ctx.upstream().is_none();
    if is_forward {
        return Some(ProxyError::NoCredentials.into());
    }
    let mut reply = Reply::from(ProxyError::LoginRequired);
    let challenge = HeaderValue::from_static(r#"Basic realm="farthing", charset="UTF-8""#);
    (reply.response.headers_mut()).insert(WWW_AUTHENTICATE, challenge);
    Some(reply)
}

/// A member of the cluster has applied the same list. A sharing peer is offered nothing from a
/// restricted origin.
fn is_checked_elsewhere(ctx: &RequestContext) -> bool {
    (ctx.hop).is_some_and(|hop| matches!(hop.role, PeerRole::Member | PeerRole::Peer(_)))
}

pub fn is_allowed(ctx: &RequestContext, origin: &OriginConfig) -> bool {
    let Some(names) = &origin.allow else {
        return !origin.has_credentials() || is_known(ctx);
    };
    let principal = &ctx.principal;
    let team = principal.team.as_ref().map(|team| &team.name);
    (principal.user.iter().chain(team)).any(|own| names.iter().any(|name| **name == **own))
}

/// Whether the client is among `access.clients` or `access.users`.
pub fn is_known(ctx: &RequestContext) -> bool {
    ctx.principal.user.is_some() || ctx.proxy.config.access.allows(ctx.principal.address)
}
