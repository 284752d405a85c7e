//! Answers another operator's cache.
//!
//! Invariant: a peer is served only what was advertised to it.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{CONTENT_LENGTH, VIA};
use http::{Method, Response, StatusCode};
use hyper::body::Incoming;

use crate::http_cache;
use crate::peers::hop::Claims;
use crate::peers::sharing::protocol::{ObjectId, OfferSource, PeerId};
use crate::peers::sharing::{Sharing, SharingFilter, object_id};
use crate::proxy::cache::{hit, lookup};
use crate::proxy::context::body::Content;
use crate::proxy::context::error::{HopError, ProxyError};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome, UpstreamKind};
use crate::proxy::upstream::peers::response_claims::{ResponseClaims, peer_response};
use crate::proxy::upstream::peers::sharing::{ask, minimal_request};
use crate::signed::wire::Resource;

/// Answers a peer from this node's cache, or relays the request to the peer that has the object.
pub async fn serve_peer(
    ctx: &Arc<RequestContext>,
    asker: PeerId,
    claims: &Claims,
) -> Result<(Reply, Option<Claims>), ProxyError> {
    let sharing = ctx.proxy.peers.sharing.as_ref();
    let sharing = sharing.ok_or(HopError::UnknownPeer)?;
    let object = ObjectId(claims.get("object").unwrap_or_default());
    let supplied = match sharing.source(asker, object) {
        Some(OfferSource::Local) => from_store(ctx, sharing, object).await.zip(Some(None)),
        Some(OfferSource::Peer(holder)) => relay(ctx, sharing, (holder, object)).await,
        None => None,
    };
    let (reply, claims) = supplied.ok_or(ProxyError::NotCached)?;
    let length = http_cache::content_length(reply.response.headers());
    let has_body = ctx.request.method == Method::GET;
    sharing.record_sent(asker, length.filter(|_| has_body).unwrap_or(0));
    Ok((reply, claims))
}

async fn from_store(
    ctx: &Arc<RequestContext>,
    sharing: &Sharing,
    object: ObjectId,
) -> Option<Reply> {
    if object_id(&ctx.key) != object {
        let url = Resource::new(ctx.name()?.ok()?, &ctx.url.to_uri()?);
        let document = ctx.proxy.edge.document(&url)?;
        let (length, mut headers) = (document.bytes.len(), document.headers);
        headers.insert(CONTENT_LENGTH, length.into());
        let mut response = Response::new(Content::Whole(document.bytes));
        *response.headers_mut() = headers;
        return Some(Reply::new(response, CacheStatus::new(Outcome::Hit)));
    }
    let (lookup, _on_disk) = lookup::find(ctx).await;
    let hit = lookup.into_hit()?;
    let terms = SharingFilter::new(&ctx.proxy.config, &sharing.settings);
    (terms.allows(&hit.found.object)).then(|| hit::serve(ctx, hit))?
}

async fn relay(
    ctx: &RequestContext,
    sharing: &Sharing,
    wanted: (PeerId, ObjectId),
) -> Option<(Reply, Option<Claims>)> {
    let mut request = minimal_request(&ctx.request.method, &ctx.request.headers);
    (request.headers).append(VIA, ctx.proxy.via.entry(ctx.request.version));
    let asking = ask(
        &ctx.proxy,
        sharing,
        wanted,
        &ctx.url,
        request,
        ctx.principal.address.into(),
    );
    let (fetched, claims) = asking.await.ok()?;
    let response_claims = ResponseClaims::from_claims(&claims);
    let response = peer_response(
        ctx,
        fetched,
        SystemTime::now(),
        &response_claims,
        UpstreamKind::Peer,
    );
    response.usage.set_miss_reason("sharing");
    let (status, link) = (
        response.status(Outcome::Miss, Forward::Bypass),
        response.link,
    );
    let is_supplied = !response.head.status.is_server_error();
    is_supplied.then(|| {
        (
            Reply::new(response.relay(), status).with_link(link),
            Some(claims),
        )
    })
}

/// Answers one message of the sharing protocol with another.
pub async fn exchange_messages(
    ctx: &RequestContext,
    peer: PeerId,
    body: Incoming,
    claims: &Claims,
) -> Result<(Reply, Option<Claims>), ProxyError> {
    let sharing = ctx.proxy.peers.sharing.as_ref();
    let sharing = sharing.ok_or(HopError::UnknownPeer)?;
    (sharing.receive_message(peer, body, claims).await).map_err(HopError::from)?;
    let (message, claims) = sharing.next_message(peer);
    let reply = Reply::synthetic(StatusCode::OK, "sharing", "application/json", message);
    Ok((reply, Some(claims)))
}
