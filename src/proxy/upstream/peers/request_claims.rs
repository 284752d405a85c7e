//! The signed claims that a node attaches to a request to another node, and their verification.

use std::time::SystemTime;

use http::request;

use crate::http_cache::RequestUrl;
use crate::peers::hop::{Claims, HopKey, HopToken, ResponseSigner};
use crate::proxy::context::error::HopError;
use crate::proxy::context::peer_request::{PeerRequest, PeerRole, Trigger};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::shared::Proxy;
use crate::proxy::deltas;

pub struct AuthenticatedPeer {
    pub hop: PeerRequest,
    pub claims: Claims,
    pub signer: ResponseSigner,
}

/// `role` is what this node is to the node that receives the request.
pub fn request_claims(ctx: &RequestContext, role: &str, takes_stripes: bool) -> Claims {
    let claims = Claims::default().with("as", role);
    let purpose = match ctx.trigger {
        Trigger::Prefetch if role == "member" => Some("prefetch"),
        Trigger::Refresh => Some("refresh"),
        _ => None,
    };
    (ctx.principal.add_to_claims(claims))
        .with_some("for", purpose)
        .with_some(
            "keep",
            (role == "child" && deltas::are_on(ctx)).then_some(true),
        )
        .with_some("preset", ctx.rule.as_ref().map(|_| true))
        .with_some("stripes", takes_stripes.then_some(true))
}

/// `None` if the request has no hop token, and so is a client's.
pub fn authenticate(
    proxy: &Proxy,
    request: &request::Parts,
    target: &RequestUrl,
) -> Result<Option<Box<AuthenticatedPeer>>, HopError> {
    let Some(token) = HopToken::from_headers(&request.headers) else {
        return Ok(None);
    };
    let (role, key) = identify(proxy, &token.claims).ok_or(HopError::UnknownPeer)?;
    let (seen, now) = (&proxy.peers.replay_cache, SystemTime::now());
    let signer = key.verify(&token, &request.method, target, seen, now)?;
    let trusted = match role {
        PeerRole::Peer(_) => &Claims::default(),
        _ => &token.claims,
    };
    let hop = PeerRequest {
        role,
        client: trusted.get("client"),
        trigger: match trusted.get::<String>("for").as_deref() {
            Some("prefetch") => Trigger::Prefetch,
            Some("refresh") => Trigger::Refresh,
            _ => Trigger::Client,
        },
        has_preset: token.claims.get("preset").unwrap_or(false),
        only_stored: trusted.get("only_stored").unwrap_or(false),
        keeps_bases: trusted.get("keep").unwrap_or(false),
        takes_stripes: trusted.get("stripes").unwrap_or(false),
    };
    let claims = token.claims;
    Ok(Some(
        AuthenticatedPeer {
            hop,
            claims,
            signer,
        }
        .into(),
    ))
}

/// The role that the other node claims, and the key that would prove it.
fn identify(proxy: &Proxy, claims: &Claims) -> Option<(PeerRole, HopKey)> {
    let domain = || Some(HopKey::new(&proxy.config.hierarchy.as_ref()?.secret));
    Some(match claims.get::<String>("as")?.as_str() {
        "member" => (PeerRole::Member, proxy.peers.cluster.as_ref()?.key.clone()),
        "child" => (PeerRole::Child, domain()?),
        "sibling" => (PeerRole::Sibling, domain()?),
        "peer" => {
            let sharing = proxy.peers.sharing.as_ref()?;
            let (peer, key) = sharing.peer_named(&claims.get::<String>("from")?)?;
            (PeerRole::Peer(peer), key.clone())
        }
        _ => return None,
    })
}
