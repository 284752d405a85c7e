//! Sends a request to a mirror's upstream as its rule says, and restates the answer for the cache.
//!
//! Invariant: a private copy is confirmed only by an answer to this client's own credentials.

use std::borrow::Cow;
use std::time::SystemTime;

use http::header::{AUTHORIZATION, CACHE_CONTROL, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, PRAGMA};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, request};

use super::redirects::{FinalResponse, RedirectFollower};
use super::{credentials, registry};
use crate::egress::{FetchOptions, Fetched, Upload};
use crate::http_cache::{self, StoredResponse, ValidationFailure};
use crate::presets::{self, MirrorRule, ResponseProvenance, RevalidationMethod};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::digest::WholeCopy;

/// `stored` is the copy that the request asks the origin to confirm, if any.
pub async fn fetch(
    ctx: &RequestContext,
    rule: &MirrorRule,
    options: &FetchOptions,
    request: Request<Upload>,
    stored: Option<&StoredResponse>,
) -> Result<Fetched, UpstreamError> {
    let (mut request, upload) = request.into_parts();
    rule.strip_for_origin(&mut request.headers);
    if let Some(signature) = ctx.signature() {
        signature.restore(&ctx.url, &ctx.request.headers, &mut request.headers);
    }
    let applies = rule.applies_to(&ctx.url, &ctx.request) && upload.is_empty();
    if !applies && rule.external_url.is_none() {
        let request = Request::from_parts(request, upload);
        return Ok(credentials::send(ctx, options, request).await?);
    }
    let follower = RedirectFollower::new(ctx, options, rule, &ctx.url);
    let mut last = match stored {
        Some(stored) => revalidate(ctx, &follower, rule, request.clone(), stored).await?,
        None => follower.follow(&request).await?,
    };
    let (mut head, body) = last.fetched.response.into_parts();
    let took_credentials = rule.has_credentials(&ctx.url, &ctx.request.headers);
    let is_private = match took_credentials && rule.preset.is_registry {
        true => !registry::is_public(ctx, options, rule, &request, (&head, stored)).await,
        false => took_credentials || last.is_marked_private,
    };
    let provenance = ResponseProvenance {
        was_redirected: last.was_redirected,
        is_private,
    };
    rule.rewrite_cache_headers(&mut head, provenance);

    let stored_version = stored.and_then(|stored| stored.header(&ETAG));
    let accepted_for = match head.status.as_u16() {
        200 | 206 => head.headers.get(ETAG),
        304 => stored_version,
        429 if stored.is_some() && registry::may_read(ctx, options, rule, &request).await => {
            stored_version
        }
        _ => None,
    };
    let asked = (&ctx.url, &*with_effective_credentials(ctx));
    if let Some(version) = accepted_for {
        ctx.proxy.mirror_auth.record_accepted(asked, rule, version);
    } else if let (Some(version), 401 | 403) = (stored_version, head.status.as_u16()) {
        ctx.proxy.mirror_auth.record_refused(asked, rule, version);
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
    if matches!(failure, ValidationFailure::Status(status) if !is_outage(status)) {
        return false;
    }
    let Some(rule) = &ctx.rule else {
        return ctx.origin().overrides.force_lifetime.is_some() && is_usable_unasked(ctx, stored);
    };
    let asked = (&ctx.url, &*with_effective_credentials(ctx));
    let was_accepted = |version| ctx.proxy.mirror_auth.was_accepted(asked, rule, version);
    !presets::is_private(stored) || stored.header(&ETAG).is_some_and(was_accepted)
}

/// The client's headers, with a placeholder if farthing logs in for it. All such clients count as
/// one, who keeps its access to a copy that another client's own credentials have made private.
fn with_effective_credentials(ctx: &RequestContext) -> Cow<'_, HeaderMap> {
    let mut headers = Cow::Borrowed(&ctx.request.headers);
    if ctx.origin().has_credentials() && !headers.contains_key(AUTHORIZATION) {
        let placeholder = HeaderValue::from_static("held");
        headers.to_mut().insert(AUTHORIZATION, placeholder);
    }
    headers
}

pub fn is_outage(status: StatusCode) -> bool {
    status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()
}

/// Whether `stored` could be served in an outage, had the client not asked for revalidation. Some
/// build tools ask with every request, and an operator who forces a lifetime wants them served.
fn is_usable_unasked(ctx: &RequestContext, stored: &StoredResponse) -> bool {
    let mut request = ctx.request.headers.clone();
    request.remove(CACHE_CONTROL);
    request.remove(PRAGMA);
    let failure = ValidationFailure::Unreachable;
    http_cache::may_serve_stale(stored, &request, failure, SystemTime::now())
}

/// A 304 if the origin would give this client the stored bytes, or else its whole answer.
async fn revalidate(
    ctx: &RequestContext,
    follower: &RedirectFollower<'_>,
    rule: &MirrorRule,
    mut request: request::Parts,
    stored: &StoredResponse,
) -> Result<FinalResponse, UpstreamError> {
    let may_be_current = match rule.revalidation_method(stored, &request.method) {
        RevalidationMethod::Conditional => return follower.follow(&request).await,
        RevalidationMethod::Head => true,
        RevalidationMethod::Hash => match WholeCopy::find(ctx).await {
            Some(copy) => copy.verify(ctx).await.is_some(),
            None => false,
        },
        RevalidationMethod::Refetch => false,
    };
    if may_be_current {
        let mut last = follower.check(&request).await?;
        let response = &mut last.fetched.response;
        let status = response.status();
        if status == StatusCode::OK
            && rule.head_matches(stored, response.headers(), last.was_redirected)
        {
            let directives = response.headers().get_all(CACHE_CONTROL).iter();
            let mut headers = presets::file_headers(response.headers());
            headers.extend(directives.map(|it: &HeaderValue| (CACHE_CONTROL, it.clone())));
            (*response.status_mut(), *response.headers_mut()) = (StatusCode::NOT_MODIFIED, headers);
            return Ok(last);
        }
        // A refusal of `GET` is fetched too, since its body tells the client why.
        if status != StatusCode::OK && request.method == Method::HEAD {
            return Ok(last);
        }
        last.discard_as_overhead();
    }
    request.headers.remove(IF_NONE_MATCH);
    request.headers.remove(IF_MODIFIED_SINCE);
    follower.follow(&request).await
}
