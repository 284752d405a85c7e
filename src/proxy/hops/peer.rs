//! Asks another operator's cache for what it has advertised.
//!
//! Invariant: it is told only a URL, a range and the codings that will do.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CACHE_CONTROL, IF_NONE_MATCH, IF_RANGE, PRAGMA, RANGE,
    SET_COOKIE, VIA,
};
use http::{HeaderMap, HeaderName, Method, Request, request};

use super::receipt::{Receipt, arrive, is_current};
use crate::egress::{EgressError, Fetched, Upload};
use crate::names::Conduit;
use crate::peers::hop::{Call, Claims, LineError};
use crate::peers::sharing::protocol::{ObjectId, PeerId};
use crate::peers::sharing::{Sharing, Terms, object_id};
use crate::proxy::inbound::Inbound;
use crate::proxy::outbound::Outbound;
use crate::proxy::state::Proxy;
use crate::proxy::status::Supplier;
use crate::proxy::visit::Visit;
use crate::rules::{self, Target};

/// From a peer that has advertised it. A name goes by [`conduit`] instead, to be verified.
pub async fn fetch(outbound: &Outbound, visit: &Visit) -> Option<Inbound> {
    let is_plain = visit.name().is_none() && outbound.confirms.is_none();
    let (sharing, wanted) = supplier(visit).filter(|_| is_plain)?;
    let (asked, proxy) = (SystemTime::now(), &visit.proxy);
    let mut request = head_only(&outbound.method, &outbound.for_hop(visit));
    request.headers.remove(IF_NONE_MATCH);
    let asking = ask(proxy, sharing, wanted, &visit.target, request, visit.peer());
    let (fetched, claims) = asking.await.ok()?;
    let receipt = Receipt::from_claims(&claims);
    let mut inbound = arrive(visit, fetched, asked, &receipt, Supplier::Peer);
    inbound.head.headers.remove(SET_COOKIE);
    let terms = Terms::new(&proxy.config, &sharing.settings);
    let is_usable = matches!(inbound.head.status.as_u16(), 200 | 206)
        && terms.allow_audience(inbound.audience)
        && inbound.audience.includes(visit.peer())
        && is_current(outbound, visit, &inbound, &receipt);
    if !is_usable {
        sharing.pass_over(wanted.0, wanted.1);
        inbound.write_off();
        return None;
    }
    Some(inbound)
}

/// The way to a peer that has advertised a name's file, and where it is.
pub fn conduit(visit: &Visit) -> Option<(Conduit, String)> {
    let (sharing, wanted) = supplier(visit)?;
    let remote = &sharing.settings.peers[wanted.0.0].remote;
    let location = format!("http://{}", remote.address);
    let (proxy, sharing, client) = (visit.proxy.clone(), sharing.clone(), visit.peer());
    let key = visit.key.clone();
    let conduit: Conduit = Arc::new(move |request: request::Parts| {
        let (proxy, sharing, key) = (proxy.clone(), sharing.clone(), key.clone());
        Box::pin(async move {
            let refused = || EgressError::Url("the peer did not supply it");
            let target = request.uri.to_string().parse().map_err(|_| refused())?;
            let asked = ask(&proxy, &sharing, wanted, &target, request, client).await;
            let (mut fetched, claims) = asked.map_err(|_| refused())?;
            let receipt = Receipt::from_claims(&claims);
            let groups = rules::cache_groups(fetched.response.headers());
            fetched.audience = receipt.audience.unwrap_or(fetched.audience);
            let is_usable = fetched.audience.includes(client)
                && !proxy.peers.purges.outdate(&key, &groups, receipt.held);
            is_usable.then_some(fetched).ok_or_else(refused)
        })
    });
    Some((conduit, location))
}

/// Whom to ask, unless the request is private, or wants the origin's word.
fn supplier(visit: &Visit) -> Option<(&Arc<Sharing>, (PeerId, ObjectId))> {
    let (sharing, object) = (visit.proxy.peers.sharing.as_ref()?, object_id(&visit.key));
    let peer = sharing.supplier(object)?;
    let headers = &visit.request.headers;
    let mut demands = [AUTHORIZATION, CACHE_CONTROL, PRAGMA].into_iter();
    let is_askable = !demands.any(|name| headers.contains_key(name))
        && rules::redacted(visit.target.as_str()).is_none()
        && Terms::new(&visit.proxy.config, &sharing.settings).allow_site(&visit.target);
    is_askable.then_some((sharing, (peer, object)))
}

pub async fn ask(
    proxy: &Proxy,
    sharing: &Sharing,
    wanted: (PeerId, ObjectId),
    target: &Target,
    request: request::Parts,
    client: IpAddr,
) -> Result<(Fetched, Claims), LineError> {
    let call = Call {
        target,
        request: Request::from_parts(request, Upload::empty()),
        claims: Claims::default(),
        client,
    };
    sharing.ask(&proxy.egress, wanted, call).await
}

pub fn head_only(method: &Method, headers: &HeaderMap) -> request::Parts {
    let (mut request, ()) = Request::new(()).into_parts();
    request.method = method.clone();
    let told = headers.iter().filter(|(name, _)| TOLD.contains(name));
    (request.headers).extend(told.map(|(name, value)| (name.clone(), value.clone())));
    request
}

static TOLD: [HeaderName; 5] = [ACCEPT_ENCODING, IF_NONE_MATCH, IF_RANGE, RANGE, VIA];
