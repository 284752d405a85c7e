//! Answers another node, and signs the response.

use std::sync::Arc;

use http::{Method, StatusCode};
use hyper::body::Incoming;

use super::mirror as preset;
use super::sharing::{exchange_messages, serve_peer};
use crate::peers::PROBE_URL;
use crate::peers::hop::Claims;
use crate::peers::sharing::MESSAGE_URL;
use crate::proxy::context::error::{HopError, ProxyError};
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::deltas::{self, DeltaSender};
use crate::proxy::upstream::peers::request_claims::AuthenticatedPeer;
use crate::proxy::upstream::peers::response_claims::ResponseClaims;
use crate::proxy::{access, cache, mirror, rules};

pub async fn answer(
    ctx: Arc<RequestContext>,
    authenticated: Box<AuthenticatedPeer>,
    body: Incoming,
) -> Reply {
    let ctx = mirror::with_known_file(&ctx);
    let delta_sender = DeltaSender::new(&ctx, &authenticated.claims).await;
    let answered = respond(&ctx, &authenticated, body).await;
    let (mut reply, claims) = answered.unwrap_or_else(|error| (error.into(), None));
    let response_claims =
        || ResponseClaims::for_reply(&ctx, authenticated.hop.role, &reply).to_claims();
    let (mut claims, status) = (
        claims.unwrap_or_else(response_claims),
        reply.response.status(),
    );
    if authenticated.hop.keeps_bases {
        deltas::remember(&ctx, status);
    }
    if let Some(sender) = delta_sender {
        claims = sender.encode(&ctx, &mut reply.response, claims).await;
    }
    // An unsigned response makes the other node try its next source.
    if status != StatusCode::LOOP_DETECTED {
        (authenticated.signer).sign(status, &claims, reply.response.headers_mut());
    }
    reply.is_hop = true;
    reply
}

/// Also returns the response's claims, if they are not the usual ones.
async fn respond(
    ctx: &Arc<RequestContext>,
    authenticated: &AuthenticatedPeer,
    body: Incoming,
) -> Result<(Reply, Option<Claims>), ProxyError> {
    let AuthenticatedPeer { hop, claims, .. } = authenticated;
    access::check_loop(ctx)?;
    let is_read = matches!(ctx.request.method, Method::GET | Method::HEAD);
    let reply = match (hop.role, &ctx.rule) {
        (PeerRole::Peer(peer), _) if ctx.url.as_str() == MESSAGE_URL => {
            return exchange_messages(ctx, peer, body, claims).await;
        }
        _ if !is_read => Err(HopError::ReadOnly.into()),
        _ if ctx.url.as_str() == PROBE_URL => {
            Ok(Reply::synthetic(StatusCode::OK, "probe", "text/plain", ""))
        }
        (PeerRole::Peer(peer), _) => return serve_peer(ctx, peer, claims).await,
        (PeerRole::Child, _) if let Err(denied) = rules::check(ctx, &mut None) => Err(denied),
        (_, Some(_)) if hop.has_preset => preset::as_stored(ctx, body).await,
        (_, Some(rule)) => preset::respond(ctx, rule, body, None).await,
        (_, None) => cache::answer(ctx, None, body, None).await,
    };
    Ok((reply?, None))
}
