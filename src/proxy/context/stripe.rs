//! Spreads a large object over a cluster: each run of [`STRIPE`] bytes has its own owner.
//!
//! A node buys, and gives another, no more than one stripe at a time. The client's node fetches
//! the rest as it would any gap.

use std::ops::Range;

use http::{HeaderMap, StatusCode};

use crate::http_cache::{RangeSpec, ResponseKind, StoredResponse};

pub fn first_asked_for(request: &HeaderMap) -> u64 {
    match RangeSpec::requested(request)[..] {
        [RangeSpec::Span { first, .. }] => first / STRIPE,
        _ => 0,
    }
}

/// What another node of the cluster is given of `answer`.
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

/// As much of the start of `range` as has one owner.
pub fn in_one_stripe(range: Range<u64>) -> Range<u64> {
    let end = (range.start | (STRIPE - 1)).saturating_add(1);
    range.start..range.end.min(end)
}

/// Eight slices, so that a request's round trip and its price are small beside the bytes.
pub const STRIPE: u64 = 8 << 20;
