//! Answers another operator's cache.
//!
//! Invariant: it is given only what was advertised to it.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{CONTENT_LENGTH, VIA};
use http::{Method, Response, StatusCode};
use hyper::body::Incoming;

use super::peer::{ask, head_only};
use super::receipt::{Receipt, arrive};
use crate::names::wire::Resource;
use crate::peers::hop::Claims;
use crate::peers::sharing::protocol::{ObjectId, PeerId, Source};
use crate::peers::sharing::{Sharing, Terms, object_id};
use crate::proxy::body::Content;
use crate::proxy::error::{HopError, ProxyError};
use crate::proxy::reply::Reply;
use crate::proxy::status::{CacheStatus, Forward, Outcome, Supplier};
use crate::proxy::visit::Visit;
use crate::proxy::{cache, lookup};
use crate::rules;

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
    let length = rules::content_length(reply.response.headers());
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
