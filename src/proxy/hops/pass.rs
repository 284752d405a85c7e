//! What one farthing says of a request that it makes to another, and how that is checked.

use std::time::SystemTime;

use http::request;

use crate::peers::hop::{Claims, HopKey, Pass, Stub};
use crate::proxy::asker::{Hop, Purpose, Role};
use crate::proxy::error::HopError;
use crate::proxy::state::Proxy;
use crate::proxy::visit::Visit;
use crate::rules::Target;

pub struct Admitted {
    pub hop: Hop,
    pub claims: Claims,
    pub stub: Stub,
}

/// The claims for a pass from `visit`, which has this `role` where it is going.
pub fn claims(visit: &Visit, role: &str, takes_stripes: bool) -> Claims {
    let claims = Claims::default().with("as", role);
    let purpose = match visit.purpose {
        Purpose::Prefetch if role == "member" => Some("prefetch"),
        Purpose::Refresh => Some("refresh"),
        _ => None,
    };
    (claims.with("client", visit.peer()))
        .with_some("for", purpose)
        .with_some("preset", visit.plan.as_ref().map(|_| true))
        .with_some("stripes", takes_stripes.then_some(true))
}

/// `None` if the request has no pass, and so is a client's.
pub fn admit(
    proxy: &Proxy,
    request: &request::Parts,
    target: &Target,
) -> Result<Option<Box<Admitted>>, HopError> {
    let Some(pass) = Pass::of(&request.headers) else {
        return Ok(None);
    };
    let (role, key) = identify(proxy, &pass.claims).ok_or(HopError::Stranger)?;
    let (seen, now) = (&proxy.peers.seen, SystemTime::now());
    let stub = key.admit(&pass, &request.method, target, seen, now)?;
    let trusted = match role {
        Role::Peer(_) => &Claims::default(),
        _ => &pass.claims,
    };
    let hop = Hop {
        role,
        client: trusted.get("client"),
        purpose: match trusted.get::<String>("for").as_deref() {
            Some("prefetch") => Purpose::Prefetch,
            Some("refresh") => Purpose::Refresh,
            _ => Purpose::Client,
        },
        has_preset: pass.claims.get("preset").unwrap_or(false),
        takes_stripes: trusted.get("stripes").unwrap_or(false),
    };
    let claims = pass.claims;
    Ok(Some(Admitted { hop, claims, stub }.into()))
}

/// Who the asker says it is, and the key that would prove it.
fn identify(proxy: &Proxy, claims: &Claims) -> Option<(Role, HopKey)> {
    let domain = || Some(HopKey::new(&proxy.config.hierarchy.as_ref()?.secret));
    Some(match claims.get::<String>("as")?.as_str() {
        "member" => (Role::Member, proxy.peers.cluster.as_ref()?.key.clone()),
        "child" => (Role::Child, domain()?),
        "sibling" => (Role::Sibling, domain()?),
        "peer" => {
            let sharing = proxy.peers.sharing.as_ref()?;
            let (peer, key) = sharing.peer_named(&claims.get::<String>("from")?)?;
            (Role::Peer(peer), key.clone())
        }
        _ => return None,
    })
}
