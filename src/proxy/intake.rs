//! Takes in a new response: into the store if the rules allow it, and on to its client.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{AGE, AUTHORIZATION};
use http::{HeaderMap, Response, StatusCode};

use super::asker::Purpose;
use super::delivery::{self, Bought};
use super::gap;
use super::inbound::Inbound;
use super::lookup::Found;
use super::reply::Reply;
use super::status::{Forward, Outcome};
use super::visit::Visit;
use crate::rules::{self, Answer, ContentRange, Reuse, Stored, Unstorable};
use crate::store::{Arrival, Flight, Object};

/// `old` is the stored response that the request was about, if any.
pub fn take_in(
    visit: &Arc<Visit>,
    inbound: Inbound,
    flight: Flight,
    forward: Forward,
    old: Option<&Found>,
) -> Reply {
    let (store, code) = (&visit.proxy.store, inbound.head.status);
    // Under a preset, a refusal is about one client or one repository, and not about the key.
    let is_refusal = visit.plan.is_some() && !matches!(code.as_u16(), 200 | 206);
    let why = match rules::storable(&inbound.exchange(visit)) {
        _ if is_refusal => Unstorable::Status,
        Ok(head) => return keep(visit, inbound, flight, forward, head),
        Err(why) => why,
    };
    if let Some(old) = old.filter(|_| !code.is_server_error()) {
        retire_if_disowned(visit, old, why);
    }
    if let (Some(plan), Some(old)) = (&visit.plan, old)
        && plan.withdraws((&visit.target, &visit.request.headers), code, &old.head)
    {
        store.retire(&old.object);
    }
    if !is_refusal && is_likely_again(why, code) {
        store.flights.set_worth_following(&visit.key, false);
    }
    inbound.tab.blame(why.as_str());
    let mut status = inbound.status(Outcome::Miss, forward);
    status.detail = Some(why.as_str());
    let link = inbound.link;
    Reply::new(inbound.relay(), status).by(link)
}

/// Drops a stored response once the origin has said that nobody's copy of it should be kept.
pub fn retire_if_disowned(visit: &Visit, old: &Found, why: Unstorable) {
    if why.is_about_resource() && !visit.request.headers.contains_key(AUTHORIZATION) {
        visit.proxy.store.retire(&old.object);
    }
}

fn is_likely_again(why: Unstorable, status: StatusCode) -> bool {
    match why {
        Unstorable::Status => status != StatusCode::NOT_MODIFIED,
        Unstorable::Authorization | Unstorable::Partial => true,
        _ => why.is_about_resource(),
    }
}

/// Offers a storable response to the store, and answers its client from the fill.
pub fn keep(
    visit: &Arc<Visit>,
    inbound: Inbound,
    flight: Flight,
    forward: Forward,
    head: Stored,
) -> Reply {
    let (head, now, link) = (Arc::new(head), inbound.response_time, inbound.link);
    let part = ContentRange::of(&inbound.head).map(|part| part.range);
    let range = part.clone().unwrap_or(0..head.length().unwrap_or(u64::MAX));
    // The client gets the origin's own words, unless the origin ignored its range or conditions.
    let as_sent = || Response::from_parts(inbound.head.clone(), ());
    let (response, answer) = match (part, visit.answer(&head, now)) {
        (Some(part), _) if !inbound.is_stripe => (as_sent(), Answer::Part(part)),
        (None, Answer::Whole | Answer::Parts(_)) => (as_sent(), Answer::Whole),
        (_, answer) => (head_for_fetcher(&head, &answer, &inbound), answer),
    };
    note_whether_shared(visit, &head, now);
    let arrival = Arrival {
        object: Object::new(
            visit.key.clone(),
            head.clone(),
            inbound.route,
            inbound.audience,
        ),
        range: range.clone(),
        request: &visit.request.headers,
        most_variants: visit.proxy.config.limits.variants,
        custody: inbound.custody,
    };
    if visit.purpose == Purpose::Prefetch {
        arrival.object.vouch_for();
    }
    let filling = visit.proxy.store.insert(&flight, arrival);
    let mut status = inbound.status(Outcome::Miss, forward);
    status.ttl = Some(head.ttl(now));
    status.note(filling.kept);
    let object = filling.object.clone();
    let bought = Bought::Range(range, gap::fill(filling, flight, inbound, forward));
    let response = delivery::respond(visit, &Found { object, head }, answer, response, bought);
    Reply::new(response, status).by(link)
}

/// The client that caused a fetch also gets the fields that were not stored.
pub fn head_for_fetcher(stored: &Stored, answer: &Answer, inbound: &Inbound) -> Response<()> {
    let has_aged = inbound.head.headers.contains_key(AGE);
    let mut head = answer.head(stored, has_aged.then(|| stored.age(inbound.response_time)));
    stored.add_withheld(&inbound.head.headers, head.headers_mut());
    head
}

/// Nobody should wait for a response that is stale on arrival: each must ask for itself anyway.
pub fn note_whether_shared(visit: &Visit, head: &Stored, now: SystemTime) {
    let is_usable = !matches!(
        rules::reuse(head, &HeaderMap::new(), now),
        Reuse::Validate(_)
    );
    let flights = &visit.proxy.store.flights;
    // Under a preset that asking is cheap, and the body is still shared.
    flights.set_worth_following(&visit.key, is_usable || visit.plan.is_some());
}
