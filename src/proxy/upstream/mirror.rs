//! Puts a request to the origin as its plan calls for, and restates the answer for the cache.
//!
//! Invariant: a stored copy is confirmed only by an answer to this client's own credentials.

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{Method, Request, Response, StatusCode, request};

use super::redirects::{FinalResponse, RedirectFollower};
use crate::egress::{FetchOptions, Fetched, Upload};
use crate::http_cache::{StoredResponse, ValidationFailure};
use crate::presets::{self, MirrorRule, RevalidationMethod};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;

/// `stored` is the copy that the request asks the origin to confirm, if any.
pub async fn fetch(
    ctx: &RequestContext,
    rule: &MirrorRule,
    options: &FetchOptions,
    request: Request<Upload>,
    stored: Option<&StoredResponse>,
) -> Result<Fetched, UpstreamError> {
    let (mut request, upload) = request.into_parts();
    rule.strip_synthetic_etag(&mut request.headers);
    let signature = ctx.signature();
    if let Some(signature) = &signature {
        signature.restore(&ctx.url, &ctx.request.headers, &mut request.headers);
    }
    let applies = rule.applies_to(&ctx.url, &ctx.request) && upload.is_empty();
    if !applies && rule.external_url.is_none() {
        let request = Request::from_parts(request, upload);
        return Ok(ctx.proxy.egress.send(options, request).await?);
    }
    let follower = RedirectFollower::new(ctx, options, rule, &ctx.url);
    let mut last = match stored {
        Some(stored) => revalidate(&follower, rule, request.clone(), stored).await?,
        None => follower.follow(&request).await?,
    };
    let (mut head, body) = last.fetched.response.into_parts();
    let asked = (&ctx.url, &ctx.request.headers);
    rule.rewrite_cache_headers(asked, &mut head, last.was_redirected);

    let stored_version = stored.and_then(|stored| stored.header(&ETAG));
    let accepted_for = match head.status.as_u16() {
        200 | 206 => head.headers.get(ETAG),
        304 => stored_version,
        429 if stored.is_some() && may_read_repository(ctx, options, &request).await => {
            stored_version
        }
        _ => None,
    };
    // A signature is good for minutes, and is the origin's alone to judge.
    if let Some(version) = accepted_for.filter(|_| signature.is_none()) {
        ctx.proxy.mirror_auth.record_accepted(asked, rule, version);
    }
    last.fetched.response = Response::from_parts(head, body);
    Ok(last.fetched)
}

/// Whether `stored` may be served though the origin has failed, or is limiting its rate. What is
/// private goes only to credentials that the origin has lately accepted for this very version.
pub fn may_serve_in_outage(
    ctx: &RequestContext,
    stored: &StoredResponse,
    failure: ValidationFailure,
) -> bool {
    let is_outage = match failure {
        ValidationFailure::Unreachable => true,
        ValidationFailure::Status(status) => {
            status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()
        }
    };
    let memory = &ctx.proxy.mirror_auth;
    let was_accepted = || {
        (stored.header(&ETAG))
            .is_some_and(|tag| memory.was_accepted(&ctx.key, &ctx.request.headers, tag))
    };
    ctx.rule.is_some() && is_outage && (!presets::is_private(stored) || was_accepted())
}

/// A 304 if the origin would give this client the stored bytes, or else its whole answer.
async fn revalidate(
    follower: &RedirectFollower<'_>,
    rule: &MirrorRule,
    mut request: request::Parts,
    stored: &StoredResponse,
) -> Result<FinalResponse, UpstreamError> {
    match rule.revalidation_method(stored, &request.method) {
        RevalidationMethod::Conditional => return follower.follow(&request).await,
        RevalidationMethod::Refetch => {}
        RevalidationMethod::Head => {
            let mut last = follower.check(&request).await?;
            let response = &mut last.fetched.response;
            let is_ok = response.status() == StatusCode::OK;
            if is_ok && rule.head_matches(stored, response.headers(), last.was_redirected) {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                *response.headers_mut() = MirrorRule::file_headers(response.headers());
                return Ok(last);
            }
            // A refusal of `GET` is fetched too, since its body tells the client why.
            if !is_ok && request.method == Method::HEAD {
                return Ok(last);
            }
            last.discard_as_overhead();
        }
    }
    request.headers.remove(IF_NONE_MATCH);
    request.headers.remove(IF_MODIFIED_SINCE);
    follower.follow(&request).await
}

/// A registry limits pulls of manifests, and gives each pull a new token. Whether that token may
/// read the repository is shown as well by one of its blobs.
async fn may_read_repository(
    ctx: &RequestContext,
    options: &FetchOptions,
    request: &request::Parts,
) -> bool {
    let repository = (ctx.rule.as_ref()).and_then(|rule| rule.repository(&ctx.url));
    let Some(blob) = repository.and_then(|it| ctx.proxy.mirror_auth.blob_in(&it)) else {
        return false;
    };
    let follower = RedirectFollower::new(ctx, options, &blob.rule, &blob.target);
    let Ok(last) = follower.check(request).await else {
        return false;
    };
    let response = &last.fetched.response;
    let is_accepted =
        response.status() == StatusCode::OK && blob.rule.has_matching_digest(response.headers());
    last.discard_as_overhead();
    is_accepted
}
