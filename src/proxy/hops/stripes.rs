//! Cuts a fetch down to one [stripe](crate::proxy::stripe), and checks that the rest can follow.

use http::header::{ACCEPT_RANGES, IF_RANGE, RANGE};

use crate::proxy::inbound::Inbound;
use crate::proxy::outbound::Outbound;
use crate::proxy::stripe::{STRIPE, in_one_stripe, is_striped};
use crate::proxy::visit::Visit;
use crate::rules::{self, ContentRange, RangeSpec};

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
