//! Revalidation: builds the conditional request, and applies the response (RFC 9111 §4.3).

use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    IF_RANGE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, StatusCode};

use super::directives::ResponseDirectives;
use super::exchange::Exchange;
use super::headers::{self, CompactHeaders};
use super::storable::{Unstorable, check_storable};
use super::stored::StoredResponse;
use super::validators::Validators;
use super::vary::VaryKey;

/// Removes the conditions and ranges that the cache answers itself. `If-Match` and
/// `If-Unmodified-Since` stay, for the origin to judge.
pub fn make_unconditional(request: &mut HeaderMap) {
    for name in [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE] {
        request.remove(name);
    }
}

/// Puts the stored response's validators in place of the client's conditions and ranges.
pub fn make_conditional(request: &mut HeaderMap, stored: &StoredResponse) {
    make_unconditional(request);
    if !stored.has_validator() {
        return;
    }
    if let Some(tag) = &stored.validators.etag {
        request.insert(IF_NONE_MATCH, tag.clone());
    }
    if let Some(date) = stored
        .validators
        .last_modified
        .and(stored.header(&LAST_MODIFIED))
    {
        request.insert(IF_MODIFIED_SINCE, date.clone());
    }
}

#[derive(Debug)]
pub enum Update {
    /// Store this new metadata with the existing body.
    Store(StoredResponse),
    /// Serve the stored body with this metadata for this request only. Do not store the metadata.
    ServeOnce(StoredResponse, Unstorable),
    /// The response is about some other representation.
    Mismatch,
}

/// Applies a 304, a response to HEAD, or a 206 of the same representation (RFC 9111 §3.2).
pub fn apply_update(stored: &StoredResponse, exchange: &Exchange) -> Update {
    if !is_same_representation(stored, exchange) {
        return Update::Mismatch;
    }
    let request = &exchange.request.headers;
    let headers = merge_headers(stored, &exchange.response.headers);
    // Otherwise an origin that sends new header names could grow the object with every update.
    if headers.len() > CompactHeaders::MAX_HEADERS {
        return Update::Mismatch;
    }
    let directives = ResponseDirectives::parse(&headers, exchange.mode);
    let mut verdict = check_storable(stored.status, &headers, &directives, request);
    let selector = match VaryKey::new(request, &headers) {
        Some(new) if !new.names().eq(stored.varies_by()) => new,
        Some(_) => stored.selector.clone(),
        None => {
            verdict = verdict.and(Err(Unstorable::VaryStar));
            VaryKey::default()
        }
    };
    let mut new = StoredResponse::new(stored.status, headers, &directives, selector, exchange);
    new.freshness = new.freshness.with_deadline(stored.freshness.deadline);
    new.accepts_ranges |= stored.accepts_ranges;
    // A later `Date` says nothing about the second in which the stored bytes were read.
    new.validators.date_is_strong &= stored.validators.date_is_strong;
    match verdict {
        Ok(()) => Update::Store(new),
        Err(reason) => Update::ServeOnce(new, reason),
    }
}

/// RFC 9111 §4.3.4 and §4.3.5.
fn is_same_representation(stored: &StoredResponse, exchange: &Exchange) -> bool {
    let response = exchange.response;
    let ours = &stored.validators;
    let theirs = Validators::parse(&response.headers, exchange.response_time);
    // Compare weakly: a server that compresses on demand weakens the ETag of a 200 but not of a
    // 304.
    let same_tag = ours
        .etag
        .as_ref()
        .and(theirs.etag.as_ref())
        .map(|tag| ours.matches_weakly(tag.as_bytes()));
    let same_date = ours
        .last_modified
        .zip(theirs.last_modified)
        .map(|(ours, theirs)| ours == theirs);
    match response.status {
        // Only this response's validators were sent, so a 304 without validators refers to it.
        StatusCode::NOT_MODIFIED => {
            stored.has_validator() && same_tag.or(same_date).unwrap_or(true)
        }
        StatusCode::PARTIAL_CONTENT => stored.matching_range(response).is_some(),
        status => {
            let length = headers::content_length(&response.headers);
            status == stored.status
                && same_tag.or(same_date) == Some(true)
                && same_date != Some(false)
                && length.is_none_or(|length| Some(length) == stored.length())
        }
    }
}

fn merge_headers(stored: &StoredResponse, response: &HeaderMap) -> HeaderMap {
    let mut new_headers = response.clone();
    headers::remove_hop_by_hop(&mut new_headers);
    // These headers describe the stored body, which has not changed.
    let is_fixed = |name: &HeaderName| match *name {
        CONTENT_LENGTH | CONTENT_ENCODING | CONTENT_RANGE => true,
        ETAG => stored.validators.etag.is_some(),
        _ => headers::is_content_digest(name),
    };
    let mut headers = (stored.headers)
        .to_map(|name| is_fixed(name) || !(name == DATE || new_headers.contains_key(name)));
    for (name, value) in new_headers.iter().filter(|(name, _)| !is_fixed(name)) {
        headers.append(name, value.clone());
    }
    headers
}
