//! Requests to and from other operators' caches.
//!
//! Invariant: a peer is told only a URL, a range and the codings that will do, and is given only
//! what was advertised to it.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH, IF_NONE_MATCH, IF_RANGE, PRAGMA,
    RANGE, SET_COOKIE, VIA,
};
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode, request};
use hyper::body::Incoming;

use super::fetch::{arrive, is_current};
use super::pass::HopError;
use super::receipt::Receipt;
use crate::egress::{EgressError, Fetched, Upload};
use crate::names::Conduit;
use crate::names::wire::Resource;
use crate::peers::hop::{Call, Claims, LineError};
use crate::peers::sharing::protocol::{ObjectId, PeerId, Source};
use crate::peers::sharing::{Sharing, Terms, object_id};
use crate::proxy::body::Content;
use crate::proxy::error::ProxyError;
use crate::proxy::inbound::Inbound;
use crate::proxy::reply::Reply;
use crate::proxy::state::Proxy;
use crate::proxy::status::{CacheStatus, Forward, Outcome, Supplier};
use crate::proxy::upstream::Outbound;
use crate::proxy::visit::Visit;
use crate::proxy::{cache, lookup};
use crate::rules::{self, Target};

/// From a peer that has advertised it. A name goes by [`conduit`] instead, to be verified.
pub async fn from_peer(outbound: &Outbound, visit: &Visit) -> Option<Inbound> {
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

async fn ask(
    proxy: &Proxy,
    sharing: &Sharing,
    wanted: (PeerId, ObjectId),
    target: &Target,
    request: request::Parts,
    client: std::net::IpAddr,
) -> Result<(Fetched, Claims), LineError> {
    let call = Call {
        target,
        request: Request::from_parts(request, Upload::empty()),
        claims: Claims::default(),
        client,
    };
    sharing.ask(&proxy.egress, wanted, call).await
}

fn head_only(method: &Method, headers: &HeaderMap) -> request::Parts {
    let (mut request, ()) = Request::new(()).into_parts();
    request.method = method.clone();
    let told = headers.iter().filter(|(name, _)| TOLD.contains(name));
    (request.headers).extend(told.map(|(name, value)| (name.clone(), value.clone())));
    request
}

/// Answers a peer from this node's cache, or from that of another for which it is the border.
pub async fn supply(
    visit: &Arc<Visit>,
    asker: PeerId,
    claims: &Claims,
) -> Result<(Reply, Option<Claims>), ProxyError> {
    let sharing = visit.proxy.peers.sharing.as_ref();
    let sharing = sharing.ok_or(HopError::Stranger)?;
    let object = ObjectId(claims.get("object").unwrap_or_default());
    let supplied = match sharing.source(asker, object) {
        Some(Source::Own) => from_store(visit, sharing, object).await.zip(Some(None)),
        Some(Source::Peer(holder)) => relay(visit, sharing, (holder, object)).await,
        None => None,
    };
    let (reply, claims) = supplied.ok_or(ProxyError::NotCached)?;
    let length = reply.response.headers().get(CONTENT_LENGTH);
    let length = length.and_then(|it| it.to_str().ok()?.parse().ok());
    let has_body = visit.request.method == Method::GET;
    sharing.gave(asker, length.filter(|_| has_body).unwrap_or(0));
    Ok((reply, claims))
}

async fn from_store(visit: &Arc<Visit>, sharing: &Sharing, object: ObjectId) -> Option<Reply> {
    if object_id(&visit.key) != object {
        let url = Resource::new(visit.name()?.ok()?, &visit.target.to_uri()?);
        let document = visit.proxy.edge.document(&url)?;
        let (length, mut headers) = (document.bytes.len(), document.headers);
        headers.insert(CONTENT_LENGTH, length.into());
        let mut response = Response::new(Content::Whole(document.bytes));
        *response.headers_mut() = headers;
        return Some(Reply::new(response, CacheStatus::new(Outcome::Hit)));
    }
    let _on_disk = visit.proxy.store.recall(&visit.key, visit.route().id).await;
    let hit = lookup::find(visit).ok()?;
    let terms = Terms::new(&visit.proxy.config, &sharing.settings);
    (terms.allow(&hit.found.object)).then(|| cache::serve(visit, hit))
}

async fn relay(
    visit: &Visit,
    sharing: &Sharing,
    wanted: (PeerId, ObjectId),
) -> Option<(Reply, Option<Claims>)> {
    let mut request = head_only(&visit.request.method, &visit.request.headers);
    (request.headers).append(VIA, visit.proxy.via.entry(visit.request.version));
    let asking = ask(
        &visit.proxy,
        sharing,
        wanted,
        &visit.target,
        request,
        visit.peer(),
    );
    let (fetched, claims) = asking.await.ok()?;
    let receipt = Receipt::from_claims(&claims);
    let inbound = arrive(visit, fetched, SystemTime::now(), &receipt, Supplier::Peer);
    inbound.tab.blame("sharing");
    let (status, link) = (inbound.status(Outcome::Miss, Forward::Bypass), inbound.link);
    let is_supplied = !inbound.head.status.is_server_error();
    is_supplied.then(|| (Reply::new(inbound.relay(), status).by(link), Some(claims)))
}

/// Answers one message of the sharing protocol with another.
pub async fn take_message(
    visit: &Visit,
    peer: PeerId,
    body: Incoming,
    claims: &Claims,
) -> Result<(Reply, Option<Claims>), ProxyError> {
    let sharing = visit.proxy.peers.sharing.as_ref();
    let sharing = sharing.ok_or(HopError::Stranger)?;
    (sharing.hear(peer, body, claims).await).map_err(HopError::from)?;
    let (message, claims) = sharing.speak(peer);
    let reply = Reply::own(StatusCode::OK, "sharing", "application/json", message);
    Ok((reply, Some(claims)))
}

static TOLD: [HeaderName; 5] = [ACCEPT_ENCODING, IF_NONE_MATCH, IF_RANGE, RANGE, VIA];
