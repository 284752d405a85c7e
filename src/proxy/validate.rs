//! Asks the origin whether a stored response still holds (RFC 9111 §4.3).

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{IF_RANGE, RANGE};
use http::{Method, StatusCode};

use super::delivery::{self, Bought};
use super::error::ProxyError;
use super::inbound::Inbound;
use super::lookup::{Found, Miss};
use super::outbound::Outbound;
use super::presets::fetch::may_stand_in;
use super::reply::Reply;
use super::status::{CacheStatus, Forward, Outcome};
use super::visit::Visit;
use super::{intake, upstream};
use crate::rules::{self, Failure, Update};
use crate::store::Flight;

/// `None` if what is stored turns out to be of no help.
pub async fn validate(
    visit: &Arc<Visit>,
    found: Found,
    flight: Flight,
    forward: Forward,
) -> Result<Option<Reply>, ProxyError> {
    let is_conditional = found.head.has_validator() && can_answer(visit, &found);
    let outbound = match is_conditional {
        true => conditional(visit, &found),
        false => Outbound::new(visit),
    };
    let inbound = match upstream::send(outbound, visit).await {
        Ok(inbound) => inbound,
        Err(error) => {
            let reply = stand_in(visit, &found, Failure::Unreachable, forward);
            return reply.map(Some).ok_or(ProxyError::CannotValidate(error));
        }
    };
    let status = inbound.head.status;
    if let Some(reply) = stand_in(visit, &found, Failure::Status(status), forward) {
        inbound.tab.blame("revalidation");
        inbound.tab.overhead();
        return Ok(Some(reply.by(inbound.link)));
    }
    if status == StatusCode::NOT_MODIFIED && is_conditional {
        return Ok(confirm(visit, found, &inbound, flight, forward));
    }
    if visit.request.method == Method::HEAD && status.is_success() {
        let store = &visit.proxy.store;
        match rules::updated(&found.head, &inbound.exchange(visit)) {
            Update::Keep(head) => store.refresh(&flight, &found.object, head.into()),
            Update::Once(..) => {}
            Update::Mismatch => store.retire(&found.object),
        }
    }
    Ok(Some(intake::take_in(
        visit,
        inbound,
        flight,
        forward,
        Some(&found),
    )))
}

/// Whether the bytes that the client wants are held, or can be fetched by themselves.
fn can_answer(visit: &Visit, found: &Found) -> bool {
    let answer = found.answer(visit, SystemTime::now());
    !matches!(answer, Err(Miss::Partial(_, None)))
}

fn conditional(visit: &Visit, found: &Found) -> Outbound {
    let mut outbound = Outbound::new(visit);
    rules::make_conditional(&mut outbound.headers, &found.head);
    outbound.confirms = Some(found.head.clone());
    // If it has changed, only the range that the client wants need be bought.
    for name in [RANGE, IF_RANGE] {
        for value in visit.request.headers.get_all(&name) {
            outbound.headers.append(&name, value.clone());
        }
    }
    outbound
}

/// Serves the stored bytes under the head that a 304 has updated.
fn confirm(
    visit: &Arc<Visit>,
    mut found: Found,
    inbound: &Inbound,
    flight: Flight,
    forward: Forward,
) -> Option<Reply> {
    inbound.tab.blame("revalidation");
    inbound.tab.overhead();
    let (store, now) = (&visit.proxy.store, inbound.response_time);
    let mut status = inbound.status(Outcome::Revalidated, forward);
    let mut refusal = None;
    match rules::updated(&found.head, &inbound.exchange(visit)) {
        Update::Keep(head) => {
            found.head = head.into();
            store.refresh(&flight, &found.object, found.head.clone());
            intake::note_whether_shared(visit, &found.head, now);
            flight.land(&found.object, None);
        }
        Update::Once(head, why) => {
            found.head = head.into();
            refusal = Some(why);
        }
        Update::Mismatch => {
            store.retire(&found.object);
            return None;
        }
    }
    if !can_answer(visit, &found) {
        return None;
    }
    status.ttl = Some(found.head.ttl(now));
    let answer = visit.answer(&found.head, now);
    let head = intake::head_for_fetcher(&found.head, &answer, inbound);
    let response = delivery::respond(visit, &found, answer, head, Bought::Nothing);
    // Not before: its bytes would go before this client had a hold on them.
    if let Some(why) = refusal {
        status.detail = Some(why.as_str());
        intake::retire_if_disowned(visit, &found, why);
    }
    Some(Reply::new(response, status).by(inbound.link))
}

/// The stored response in place of a failure, if the rules allow it and it is all there.
fn stand_in(
    visit: &Arc<Visit>,
    found: &Found,
    failure: Failure,
    forward: Forward,
) -> Option<Reply> {
    let now = SystemTime::now();
    if !rules::may_serve_stale(&found.head, &visit.request.headers, failure, now)
        && !may_stand_in(visit, &found.head, failure)
    {
        return None;
    }
    let (answer, _) = found.answer(visit, now).ok()?;
    let mut status = CacheStatus::forwarded(Outcome::Stale, forward);
    status.ttl = Some(found.head.ttl(now));
    status.detail = Some("stale-if-error");
    if let Failure::Status(failed) = failure {
        status.forward_status = Some(failed);
    }
    let head = answer.head(&found.head, Some(found.head.age(now)));
    let response = delivery::respond(visit, found, answer, head, Bought::Nothing);
    Some(Reply::new(response, status))
}
