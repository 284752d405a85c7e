//! Spreads a large object over a cluster: each run of [`STRIPE`] bytes has its own owner.
//!
//! A node buys, and gives another, no more than one stripe at a time. The client's node fetches
//! the rest as it would any gap.

use std::ops::Range;

use http::header::{ACCEPT_RANGES, IF_RANGE, RANGE};
use http::{HeaderMap, Method, StatusCode};

use super::pass::Role;
use crate::proxy::inbound::Inbound;
use crate::proxy::upstream::Outbound;
use crate::proxy::visit::Visit;
use crate::rules::{self, Answer, ContentRange, RangeSpec, Stored};

/// A range that is signed cannot be changed, so such an object has one owner.
pub fn apply_to(visit: &Visit) -> bool {
    let Some(cluster) = &visit.proxy.peers.cluster else {
        return false;
    };
    match visit.hop {
        Some(hop) if hop.role == Role::Member => hop.takes_stripes,
        _ => cluster.roster().members().len() > 1 && visit.signature().is_none(),
    }
}

pub fn first_asked_for(request: &HeaderMap) -> u64 {
    match RangeSpec::requested(request)[..] {
        [RangeSpec::Span { first, .. }] => first / STRIPE,
        _ => 0,
    }
}

/// As much of the start of `range` as has one owner.
pub fn clip(visit: &Visit, head: &Stored, range: Range<u64>) -> Range<u64> {
    match is_striped(head) && apply_to(visit) {
        true => in_one_stripe(range),
        false => range,
    }
}

/// What another node of the cluster is given of `answer`.
pub fn clip_answer(visit: &Visit, head: &Stored, answer: Answer) -> Answer {
    match (answer, head.length()) {
        (answer, _) if visit.request.method != Method::GET || !is_striped(head) => answer,
        (Answer::Whole, Some(length)) => Answer::Part(in_one_stripe(0..length)),
        (Answer::Part(range), _) => Answer::Part(in_one_stripe(range)),
        (answer, _) => answer,
    }
}

/// A request for the first stripe alone, if the response runs past that.
pub fn narrow(outbound: &Outbound, visit: &Visit, inbound: &mut Inbound) -> Option<Outbound> {
    let head = rules::storable(&inbound.exchange(visit)).ok();
    let length = head.filter(is_striped)?.length()?;
    let (asked, part) = (&outbound.headers, ContentRange::of(&inbound.head));
    let has_one_range = RangeSpec::requested(asked).len() == 1;
    if part.is_none() && has_one_range && !asked.contains_key(IF_RANGE) {
        // Whatever it says, this origin ignores ranges.
        inbound.head.headers.remove(ACCEPT_RANGES);
        return None;
    }
    let range = part.map_or(0..length, |part| part.range);
    let stripe = Some(in_one_stripe(range.clone())).filter(|stripe| *stripe != range)?;
    let (first, last) = (stripe.start, Some(stripe.end - 1));
    let mut narrower = outbound.again();
    rules::make_unconditional(&mut narrower.headers);
    (narrower.headers).insert(RANGE, RangeSpec::Span { first, last }.to_header());
    narrower.confirms = None;
    Some(narrower)
}

/// Marks a response that may be one stripe of what was asked for. `false` if it may be, but the
/// rest could not be joined to it.
pub fn accept(outbound: &Outbound, visit: &Visit, inbound: &mut Inbound) -> bool {
    let Some(part) = ContentRange::of(&inbound.head).filter(|part| part.length > STRIPE) else {
        return true;
    };
    inbound.is_stripe = rules::storable(&inbound.exchange(visit)).is_ok_and(|it| is_striped(&it));
    let is_as_asked = matches!(RangeSpec::requested(&outbound.headers)[..],
        [only] if only.resolve(part.length).as_ref() == Some(&part.range));
    inbound.is_stripe || (is_as_asked && !outbound.headers.contains_key(IF_RANGE))
}

fn is_striped(head: &Stored) -> bool {
    head.length() > Some(STRIPE)
        && head.status() == StatusCode::OK
        && head.takes_ranges()
        && head.if_range().is_some()
}

fn in_one_stripe(range: Range<u64>) -> Range<u64> {
    let end = (range.start | (STRIPE - 1)).saturating_add(1);
    range.start..range.end.min(end)
}

/// Eight slices, so that a request's round trip and its price are small beside the bytes.
const STRIPE: u64 = 8 << 20;
