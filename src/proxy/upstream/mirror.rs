//! Sends a request to a mirror's upstream as its rule says, and restates the answer for the cache.
//!
//! Invariant: a private copy is confirmed only by an answer to this client's own credentials.

use std::time::SystemTime;

use http::header::{
    CACHE_CONTROL, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, PRAGMA, RANGE,
};
use http::{HeaderValue, Method, Request, Response, StatusCode, request};

use super::redirects::{FinalResponse, RedirectFollower};
use super::{acceptance, credentials, registry};
use crate::egress::{FetchOptions, Fetched, Upload};
use crate::http_cache::{self, ContentRange, StoredResponse, ValidationFailure};
use crate::presets::{self, MirrorRule, ResponseProvenance, RevalidationMethod, is_outage};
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
    if is_private && head.status == StatusCode::OK && request.method == Method::GET {
        acceptance::ensure_version(ctx, rule, &mut head.headers);
    }

    let stored_version = stored.and_then(|stored| acceptance::stored_version(rule, stored));
    let accepted_for = match head.status.as_u16() {
        200 | 206 => acceptance::version(rule, &head.headers),
        304 => stored_version,
        429 if stored.is_some() && registry::may_read(ctx, options, rule, &request).await => {
            stored_version
        }
        _ => None,
    };
    if let Some(version) = accepted_for {
        acceptance::record(ctx, rule, version);
    } else if let (Some(version), 401 | 403) = (stored_version, head.status.as_u16()) {
        acceptance::revoke(ctx, rule, version);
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
    let version = acceptance::stored_version(rule, stored);
    !presets::is_private(stored) || version.is_some_and(|it| acceptance::holds(ctx, rule, it))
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
        RevalidationMethod::Length => {
            match confirm_length(ctx, follower, &request, stored).await? {
                Some(last) => return Ok(last),
                None => false,
            }
        }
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

/// Asks for one byte, or for the range that the client has signed, since a signature for `GET` is
/// not good for `HEAD`. Returns a 304, or an answer that suits the client as it is.
async fn confirm_length(
    ctx: &RequestContext,
    follower: &RedirectFollower<'_>,
    request: &request::Parts,
    stored: &StoredResponse,
) -> Result<Option<FinalResponse>, UpstreamError> {
    let mut probe = request.clone();
    for name in [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE] {
        probe.headers.remove(name);
    }
    let is_narrowed = !ctx.signature().is_some_and(|it| it.covers_range());
    if is_narrowed {
        (probe.headers).insert(RANGE, HeaderValue::from_static("bytes=0-0"));
    }
    let mut last = follower.follow(&probe).await?;
    let (mut head, body) = last.fetched.response.into_parts();
    let length = match head.status {
        StatusCode::OK => http_cache::content_length(&head.headers),
        _ => ContentRange::from_response(&head).map(|part| part.length),
    };
    let is_about_range = matches!(head.status.as_u16(), 206 | 416);
    let same = |name| Some(stored.header(&name)? == head.headers.get(&name)?);
    let is_confirmed = length.is_some_and(|it| Some(it) == stored.length())
        && same(ETAG).or_else(|| same(LAST_MODIFIED)) == Some(true);
    if is_confirmed {
        let directives = head.headers.get_all(CACHE_CONTROL).iter();
        head.headers = directives.map(|it| (CACHE_CONTROL, it.clone())).collect();
        head.status = StatusCode::NOT_MODIFIED;
    }
    last.fetched.response = Response::from_parts(head, body);
    if is_about_range && !is_confirmed && (is_narrowed || request.headers.contains_key(IF_RANGE)) {
        last.discard_as_overhead();
        return Ok(None);
    }
    Ok(Some(last))
}
