//! Cuts a fetch down to one [stripe](crate::proxy::context::stripe), and checks that the rest can follow.

use http::header::{ACCEPT_RANGES, IF_RANGE, RANGE};

use crate::http_cache::{self, ContentRange, RangeSpec};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::stripe::{STRIPE, in_one_stripe, is_striped, may_be_unsplit};
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;

/// A request for the first stripe alone, if the response runs past that and is to be split.
pub fn narrow(
    request: &UpstreamRequest,
    ctx: &RequestContext,
    response: &mut UpstreamResponse,
) -> Option<UpstreamRequest> {
    let head = http_cache::storable(&response.exchange(ctx)).ok();
    let head = head.filter(is_striped)?;
    let length = head.length()?;
    let (asked, part) = (
        &request.headers,
        ContentRange::from_response(&response.head),
    );
    let has_one_range = RangeSpec::requested(asked).len() == 1;
    if part.is_none() && has_one_range && !asked.contains_key(IF_RANGE) {
        // This origin ignores ranges, although it sends `Accept-Ranges`.
        response.head.headers.remove(ACCEPT_RANGES);
        return None;
    }
    let range = part.map_or(0..length, |part| part.range);
    let cache = &ctx.proxy.config.cache;
    let fits = length <= cache.memory.max(cache.disk) / 4 * 3;
    if range.start < STRIPE && may_be_unsplit(&head) && fits {
        return None;
    }
    let stripe = Some(in_one_stripe(range.clone())).filter(|stripe| *stripe != range)?;
    let (first, last) = (stripe.start, Some(stripe.end - 1));
    let mut narrower = request.duplicate();
    http_cache::make_unconditional(&mut narrower.headers);
    (narrower.headers).insert(RANGE, RangeSpec::Span { first, last }.to_header());
    narrower.revalidates = None;
    Some(narrower)
}

/// Marks a response that may be one stripe of what was asked for. `false` if it may be, but the
/// rest could not be joined to it.
pub fn accept(
    request: &UpstreamRequest,
    ctx: &RequestContext,
    response: &mut UpstreamResponse,
) -> bool {
    let Some(part) =
        ContentRange::from_response(&response.head).filter(|part| part.length > STRIPE)
    else {
        return true;
    };
    response.is_stripe =
        http_cache::storable(&response.exchange(ctx)).is_ok_and(|it| is_striped(&it));
    let is_as_asked = matches!(RangeSpec::requested(&request.headers)[..],
        [only] if only.resolve(part.length).as_ref() == Some(&part.range));
    response.is_stripe || (is_as_asked && !request.headers.contains_key(IF_RANGE))
}
