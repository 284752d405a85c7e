//! Puts a request to the origin as its plan calls for, and restates the answer for the cache.
//!
//! Invariant: a stored copy is confirmed only by an answer to this client's own credentials.

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{Method, Request, Response, StatusCode, request};

use super::courier::{Arrival, Courier};
use crate::egress::{Errand, Fetched, Upload};
use crate::presets::{self, Confirmation, Plan};
use crate::proxy::error::UpstreamError;
use crate::proxy::visit::Visit;
use crate::rules::{Failure, Stored};

/// `stored` is the copy that the request asks the origin to confirm, if any.
pub async fn fetch(
    visit: &Visit,
    plan: &Plan,
    errand: &Errand,
    request: Request<Upload>,
    stored: Option<&Stored>,
) -> Result<Fetched, UpstreamError> {
    let (mut request, upload) = request.into_parts();
    plan.withhold_own_tag(&mut request.headers);
    let signature = visit.signature();
    if let Some(signature) = &signature {
        signature.restore(&visit.target, &visit.request.headers, &mut request.headers);
    }
    let applies = plan.applies_to(&visit.target, &visit.request) && upload.is_empty();
    if !applies && plan.link.is_none() {
        let request = Request::from_parts(request, upload);
        return Ok(visit.proxy.egress.send(errand, request).await?);
    }
    let courier = Courier::new(visit, errand, plan, &visit.target);
    let mut arrival = match stored {
        Some(stored) => confirm(&courier, plan, request.clone(), stored).await?,
        None => courier.follow(&request).await?,
    };
    let (mut head, body) = arrival.fetched.response.into_parts();
    let asked = (&visit.target, &visit.request.headers);
    plan.restate(asked, &mut head, arrival.was_redirected);

    let stored_version = stored.and_then(|stored| stored.header(&ETAG));
    let accepted_for = match head.status.as_u16() {
        200 | 206 => head.headers.get(ETAG),
        304 => stored_version,
        429 if stored.is_some() && may_read_nearby(visit, errand, &request).await => stored_version,
        _ => None,
    };
    // A signature is good for minutes, and is the origin's alone to judge.
    if let Some(version) = accepted_for.filter(|_| signature.is_none()) {
        visit.proxy.presets.note_accepted(asked, plan, version);
    }
    arrival.fetched.response = Response::from_parts(head, body);
    Ok(arrival.fetched)
}

/// Whether `stored` may be served though the origin has failed, or is limiting its rate. What is
/// private goes only to credentials that the origin has lately accepted for this very version.
pub fn may_stand_in(visit: &Visit, stored: &Stored, failure: Failure) -> bool {
    let is_outage = match failure {
        Failure::Unreachable => true,
        Failure::Status(status) => {
            status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()
        }
    };
    let memory = &visit.proxy.presets;
    let was_accepted = || {
        (stored.header(&ETAG))
            .is_some_and(|tag| memory.was_accepted(&visit.key, &visit.request.headers, tag))
    };
    visit.plan.is_some() && is_outage && (!presets::is_private(stored) || was_accepted())
}

/// A 304 if the origin would give this client the stored bytes, or else its whole answer.
async fn confirm(
    courier: &Courier<'_>,
    plan: &Plan,
    mut request: request::Parts,
    stored: &Stored,
) -> Result<Arrival, UpstreamError> {
    match plan.confirmation(stored, &request.method) {
        Confirmation::Conditional => return courier.follow(&request).await,
        Confirmation::None => {}
        Confirmation::Head => {
            let mut arrival = courier.check(&request).await?;
            let response = &mut arrival.fetched.response;
            let is_ok = response.status() == StatusCode::OK;
            if is_ok && plan.is_about(stored, response.headers(), arrival.was_redirected) {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                *response.headers_mut() = Plan::facts(response.headers());
                return Ok(arrival);
            }
            // A refusal of `GET` is fetched too, since its body tells the client why.
            if !is_ok && request.method == Method::HEAD {
                return Ok(arrival);
            }
            arrival.write_off();
        }
    }
    request.headers.remove(IF_NONE_MATCH);
    request.headers.remove(IF_MODIFIED_SINCE);
    courier.follow(&request).await
}

/// A registry limits pulls of manifests, and gives each pull a new token. Whether that token may
/// read the repository is shown as well by one of its blobs.
async fn may_read_nearby(visit: &Visit, errand: &Errand, request: &request::Parts) -> bool {
    let repository = (visit.plan.as_ref()).and_then(|plan| plan.repository(&visit.target));
    let Some(blob) = repository.and_then(|it| visit.proxy.presets.blob_in(&it)) else {
        return false;
    };
    let courier = Courier::new(visit, errand, &blob.plan, &blob.target);
    let Ok(arrival) = courier.check(request).await else {
        return false;
    };
    let response = &arrival.fetched.response;
    let is_accepted = response.status() == StatusCode::OK && blob.plan.is_named(response.headers());
    arrival.write_off();
    is_accepted
}
