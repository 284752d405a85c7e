//! Asks another operator's cache for what it has advertised.
//!
//! Invariant: a peer is sent only a URL, a range and the acceptable codings.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CACHE_CONTROL, IF_NONE_MATCH, IF_RANGE, PRAGMA, RANGE,
    SET_COOKIE, VIA,
};
use http::{HeaderMap, HeaderName, Method, Request, request};

use super::response_claims::{ResponseClaims, is_current, peer_response};
use crate::accounting::Payer;
use crate::egress::{EgressError, Fetched, Upload};
use crate::http_cache::{self, RequestUrl};
use crate::peers::hop::{Claims, PeerCall, PeerError};
use crate::peers::sharing::protocol::{ObjectId, PeerId};
use crate::peers::sharing::{Sharing, SharingFilter, object_id};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::shared::Proxy;
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::signed::PeerRoute;

/// Fetches from a peer that has advertised the object. A signed name goes through
/// [`route_for_name`] instead, to be verified.
pub async fn fetch(
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
) -> Option<UpstreamResponse> {
    let is_plain = ctx.name().is_none() && upstream_request.revalidates.is_none();
    let (sharing, wanted) = find_peer(ctx).filter(|_| is_plain)?;
    let (asked, proxy) = (SystemTime::now(), &ctx.proxy);
    let mut request = minimal_request(
        &upstream_request.method,
        &upstream_request.headers_for_peer(ctx),
    );
    request.headers.remove(IF_NONE_MATCH);
    let asking = ask(proxy, sharing, wanted, &ctx.url, request, ctx.payer());
    let (fetched, claims) = asking.await.ok()?;
    let response_claims = ResponseClaims::from_claims(&claims);
    let mut response = peer_response(ctx, fetched, asked, &response_claims, UpstreamKind::Peer);
    response.head.headers.remove(SET_COOKIE);
    let terms = SharingFilter::new(&proxy.config, &sharing.settings);
    let is_usable = matches!(response.head.status.as_u16(), 200 | 206)
        && terms.allows_clients(response.allowed_clients)
        && response.allowed_clients.includes(ctx.principal.address)
        && is_current(upstream_request, ctx, &response, &response_claims);
    if !is_usable {
        sharing.mark_unavailable(wanted.0, wanted.1);
        response.discard_as_overhead();
        return None;
    }
    Some(response)
}

/// A route to the peer that has advertised a signed name's file, and that peer's URL.
pub fn route_for_name(ctx: &RequestContext) -> Option<(PeerRoute, String)> {
    let (sharing, wanted) = find_peer(ctx)?;
    let remote = &sharing.settings.peers[wanted.0.0].remote;
    let location = format!("http://{}", remote.address);
    let (proxy, sharing, payer) = (ctx.proxy.clone(), sharing.clone(), ctx.payer());
    let key = ctx.key.clone();
    let conduit: PeerRoute = Arc::new(move |request: request::Parts| {
        let (proxy, sharing, key) = (proxy.clone(), sharing.clone(), key.clone());
        let (client, payer) = (payer.address, payer.clone());
        Box::pin(async move {
            let refused = || EgressError::Url("the peer did not supply it");
            let target = request.uri.to_string().parse().map_err(|_| refused())?;
            let asked = SystemTime::now();
            let answer = ask(&proxy, &sharing, wanted, &target, request, payer).await;
            let (mut fetched, claims) = answer.map_err(|_| refused())?;
            let response_claims = ResponseClaims::from_claims(&claims);
            let groups = http_cache::cache_groups(fetched.response.headers());
            fetched.allowed_clients = response_claims
                .allowed_clients
                .unwrap_or(fetched.allowed_clients);
            let is_usable = fetched.allowed_clients.includes(client)
                && !proxy.peers.recent_purges.was_purged_within(
                    &key,
                    &groups,
                    response_claims.max_stored_for(asked),
                );
            is_usable.then_some(fetched).ok_or_else(refused)
        })
    });
    Some((conduit, location))
}

/// The peer to ask, unless the request is private or has its own caching directives.
fn find_peer(ctx: &RequestContext) -> Option<(&Arc<Sharing>, (PeerId, ObjectId))> {
    let (sharing, object) = (ctx.proxy.peers.sharing.as_ref()?, object_id(&ctx.key));
    let peer = sharing.peer_for(object)?;
    let headers = &ctx.request.headers;
    let mut demands = [AUTHORIZATION, CACHE_CONTROL, PRAGMA].into_iter();
    let is_askable = !demands.any(|name| headers.contains_key(name))
        && http_cache::redacted(ctx.url.as_str()).is_none()
        && SharingFilter::new(&ctx.proxy.config, &sharing.settings).allows_site(&ctx.url);
    is_askable.then_some((sharing, (peer, object)))
}

pub async fn ask(
    proxy: &Proxy,
    sharing: &Sharing,
    wanted: (PeerId, ObjectId),
    target: &RequestUrl,
    request: request::Parts,
    payer: Payer,
) -> Result<(Fetched, Claims), PeerError> {
    let call = PeerCall {
        target,
        request: Request::from_parts(request, Upload::empty()),
        claims: Claims::default(),
        payer,
    };
    sharing.fetch(&proxy.egress, wanted, call).await
}

pub fn minimal_request(method: &Method, headers: &HeaderMap) -> request::Parts {
    let (mut request, ()) = Request::new(()).into_parts();
    request.method = method.clone();
    let told = headers
        .iter()
        .filter(|(name, _)| FORWARDED_HEADERS.contains(name));
    (request.headers).extend(told.map(|(name, value)| (name.clone(), value.clone())));
    request
}

static FORWARDED_HEADERS: [HeaderName; 5] = [ACCEPT_ENCODING, IF_NONE_MATCH, IF_RANGE, RANGE, VIA];
