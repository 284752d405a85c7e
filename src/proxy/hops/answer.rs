//! Answers another farthing, and signs the answer.

use std::sync::Arc;

use http::{Method, StatusCode};
use hyper::body::Incoming;

use super::pass::{Admitted, HopError, Role};
use super::receipt::Receipt;
use super::sharing;
use crate::peers::hop::Claims;
use crate::peers::sharing::MESSAGES;
use crate::proxy::error::ProxyError;
use crate::proxy::reply::Reply;
use crate::proxy::visit::Visit;
use crate::proxy::{access, presets};

pub async fn answer(visit: Arc<Visit>, admitted: Box<Admitted>, body: Incoming) -> Reply {
    let answered = respond(&visit, &admitted, body).await;
    let (mut reply, claims) = answered.unwrap_or_else(|error| (error.into(), None));
    let receipt = || Receipt::for_reply(&visit, admitted.hop.role, &reply).to_claims();
    let (claims, status) = (claims.unwrap_or_else(receipt), reply.response.status());
    // Without a receipt, the asker goes another way.
    if status != StatusCode::LOOP_DETECTED {
        (admitted.stub).endorse(status, &claims, reply.response.headers_mut());
    }
    reply.is_hop = true;
    reply
}

/// With the claims for its receipt, if they are not the usual ones.
async fn respond(
    visit: &Arc<Visit>,
    admitted: &Admitted,
    body: Incoming,
) -> Result<(Reply, Option<Claims>), ProxyError> {
    let Admitted { hop, claims, .. } = admitted;
    access::check_loop(visit)?;
    let reply = match (hop.role, &visit.request.method, &visit.plan) {
        (Role::Peer(peer), &Method::POST, _) if visit.target.as_str() == MESSAGES => {
            return sharing::take_message(visit, peer, body, claims).await;
        }
        (Role::Peer(peer), &Method::GET | &Method::HEAD, _) => {
            return sharing::supply(visit, peer, claims).await;
        }
        (_, &Method::GET | &Method::HEAD, Some(plan)) if hop.has_preset => {
            presets::respond_as_stored(visit, plan, body, None).await
        }
        (_, &Method::GET | &Method::HEAD, _) => crate::proxy::serve(visit, body, None).await,
        _ => Err(HopError::ReadOnly.into()),
    };
    Ok((reply?, None))
}
