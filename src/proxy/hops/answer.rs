//! Answers another farthing, and signs the answer.

use std::sync::Arc;

use http::{Method, StatusCode};
use hyper::body::Incoming;

use super::pass::Admitted;
use super::receipt::Receipt;
use super::supply::{supply, take_message};
use crate::peers::hop::Claims;
use crate::peers::sharing::MESSAGES;
use crate::proxy::asker::Role;
use crate::proxy::error::{HopError, ProxyError};
use crate::proxy::presets::respond as preset;
use crate::proxy::reply::Reply;
use crate::proxy::visit::Visit;
use crate::proxy::{access, cache};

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
    let is_read = matches!(visit.request.method, Method::GET | Method::HEAD);
    let reply = match (hop.role, &visit.plan) {
        (Role::Peer(peer), _) if visit.target.as_str() == MESSAGES => {
            return take_message(visit, peer, body, claims).await;
        }
        _ if !is_read => Err(HopError::ReadOnly.into()),
        (Role::Peer(peer), _) => return supply(visit, peer, claims).await,
        (_, Some(plan)) if hop.has_preset => preset::as_stored(visit, plan, body, None).await,
        (_, Some(plan)) => preset::respond(visit, plan, body, None).await,
        (_, None) => cache::answer(visit, None, body, None).await,
    };
    Ok((reply?, None))
}
