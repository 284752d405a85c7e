//! Spreads a large object over a cluster: each run of [`STRIPE`] bytes has its own owner.
//!
//! A node fetches, and gives another node, one stripe at a time. The client's node requests the rest
//! as it would any missing range.
//!
//! Only the response to a first request shows that an object is large, and dropping that response
//! wastes up to a megabyte. So the owner of the first stripe keeps an object of up to
//! [`MAX_UNSPLIT_LEN`] whole, and is asked for a later stripe of one before that stripe's owner is.

use std::ops::Range;

use http::{HeaderMap, StatusCode};

use crate::http_cache::{RangeSpec, ResponseKind, StoredResponse};

pub fn first_asked_for(request: &HeaderMap) -> u64 {
    match RangeSpec::requested(request)[..] {
        [RangeSpec::Span { first, .. }] => first / STRIPE,
        _ => 0,
    }
}

/// The part of `answer` that is in one stripe.
pub fn clip(head: &StoredResponse, answer: ResponseKind) -> ResponseKind {
    match (answer, head.length().filter(|_| is_striped(head))) {
        (ResponseKind::Full, Some(length)) => ResponseKind::SingleRange(in_one_stripe(0..length)),
        (ResponseKind::SingleRange(range), Some(_)) => {
            ResponseKind::SingleRange(in_one_stripe(range))
        }
        (answer, _) => answer,
    }
}

pub fn is_striped(head: &StoredResponse) -> bool {
    head.length() > Some(STRIPE)
        && head.status() == StatusCode::OK
        && head.accepts_ranges()
        && head.if_range().is_some()
}

/// Whether the owner of the first stripe may have all of the object.
pub fn may_be_unsplit(head: &StoredResponse) -> bool {
    head.length()
        .is_some_and(|length| length <= MAX_UNSPLIT_LEN)
}

/// As much of the start of `range` as has one owner.
pub fn in_one_stripe(range: Range<u64>) -> Range<u64> {
    let end = (range.start | (STRIPE - 1)).saturating_add(1);
    range.start..range.end.min(end)
}

/// Eight slices, so that a request's round trip and its price are small beside the bytes.
pub const STRIPE: u64 = 8 << 20;
pub const MAX_UNSPLIT_LEN: u64 = 8 * STRIPE;
