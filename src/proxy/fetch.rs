//! Asks the origin for what the store lacks.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;

use super::delivery::{self, Bought};
use super::error::ProxyError;
use super::lookup::{Found, Miss};
use super::outbound::Outbound;
use super::reply::Reply;
use super::status::{Forward, Outcome};
use super::visit::Visit;
use super::{gap, intake, upstream, validate};
use crate::rules::{self, Update};
use crate::store::Flight;

pub async fn fetch(visit: Arc<Visit>, miss: Miss, flight: Flight) -> Result<Reply, ProxyError> {
    let forward = miss.forward();
    let reply = match miss {
        Miss::Unconfirmed(found, _) => {
            Box::pin(validate::validate(&visit, found, flight, forward)).await?
        }
        Miss::Partial(found, Some(gap)) if !rules::forbids_storing(&visit.request.headers) => {
            Box::pin(complete(&visit, found, gap, flight)).await?
        }
        _ => return afresh(&visit, flight, forward).await,
    };
    match reply {
        Some(reply) => Ok(reply),
        None => afresh(&visit, visit.proxy.store.flights.alone(&visit.key), forward).await,
    }
}

/// Sends the client's request as it is.
async fn afresh(visit: &Arc<Visit>, flight: Flight, forward: Forward) -> Result<Reply, ProxyError> {
    let inbound = upstream::send(Outbound::new(visit), visit).await?;
    Ok(intake::take_in(visit, inbound, flight, forward, None))
}

/// Fetches the first missing stretch before any of the response is sent, so that a change at the
/// origin is found while the client can still be given the new version. `None` if what is held
/// turns out to be of no help.
async fn complete(
    visit: &Arc<Visit>,
    mut found: Found,
    gap: Range<u64>,
    flight: Flight,
) -> Result<Option<Reply>, ProxyError> {
    let inbound = upstream::send(gap::request(visit, &found.head, &gap), visit).await?;
    let Some(range) = gap::brought(visit, &found, &gap, &inbound) else {
        let is_new_version = inbound.head.status == StatusCode::OK;
        let take_in = || intake::take_in(visit, inbound, flight, Forward::Partial, Some(&found));
        return Ok(is_new_version.then(take_in));
    };
    // RFC 9111 §3.4: a new part's fields update the stored ones.
    match rules::updated(&found.head, &inbound.exchange(visit)) {
        Update::Keep(head) => {
            found.head = head.into();
            visit
                .proxy
                .store
                .refresh(&flight, &found.object, found.head.clone());
        }
        Update::Once(head, why) => {
            found.head = head.into();
            intake::retire_if_disowned(visit, &found, why);
        }
        Update::Mismatch => {}
    }
    let now = inbound.response_time;
    let answer = visit.answer(&found.head, now);
    let mut head = answer.head(&found.head, Some(found.head.age(now)));
    found
        .head
        .add_withheld(&inbound.head.headers, head.headers_mut());
    let mut status = inbound.status(Outcome::Miss, Forward::Partial);
    status.ttl = Some(found.head.ttl(now));
    let link = inbound.link;

    let filling = visit
        .proxy
        .store
        .extend(&found.object, range.clone(), inbound.custody);
    status.note(filling.kept);
    let cursor = gap::fill(filling, flight, inbound, Forward::Partial);
    let response = delivery::respond(visit, &found, answer, head, Bought::Range(range, cursor));
    Ok(Some(Reply::new(response, status).by(link)))
}
