//! Finds out who may read a container registry's content, where a token alone does not tell.

use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode, request, response};
use tokio::time::timeout;

use super::credentials;
use super::redirects::{FinalResponse, RedirectFollower};
use crate::egress::FetchOptions;
use crate::http_cache::{self, ContentRange, StoredResponse};
use crate::presets::{self, MirrorRule};
use crate::proxy::context::request::RequestContext;

/// Whether a client with no account gets the answer that this one got. Even such clients send a
/// token, so the mirror asks again with an anonymous one of its own, which no client is given.
pub async fn is_public(
    ctx: &RequestContext,
    options: &FetchOptions,
    rule: &MirrorRule,
    request: &request::Parts,
    (answer, stored): (&response::Parts, Option<&StoredResponse>),
) -> bool {
    let length = match answer.status.as_u16() {
        200 | 404 => http_cache::content_length(&answer.headers),
        206 => ContentRange::from_response(answer).map(|part| part.length),
        304 => stored.and_then(StoredResponse::length),
        _ => return false,
    };
    // Credentials in the URL, and those that the origin holds, would go with the second request.
    let has_other_credentials =
        rule.has_credentials(&ctx.url, &HeaderMap::new()) || ctx.origin().has_credentials();
    if !rule.is_file() || has_other_credentials {
        return false;
    }
    let asking = timeout(PROBE_TIMEOUT, ask_anonymously(ctx, options, rule, request));
    let Ok(Some(last)) = asking.await else {
        return false;
    };
    let (status, headers) = (
        last.fetched.response.status(),
        last.fetched.response.headers(),
    );
    let digest = (rule.digest.clone()).or_else(|| presets::stated_digest(&answer.headers));
    let is_same = match (answer.status, presets::stated_digest(headers)) {
        (StatusCode::NOT_FOUND, _) => status == StatusCode::NOT_FOUND,
        _ if status != StatusCode::OK || last.is_marked_private || digest.is_none() => false,
        (_, Some(stated)) => Some(stated) == digest,
        (_, None) => length.is_some() && length == http_cache::content_length(headers),
    };
    last.discard_as_overhead();
    is_same
}

/// The answer to a `HEAD` that has none of the client's credentials.
async fn ask_anonymously(
    ctx: &RequestContext,
    options: &FetchOptions,
    rule: &MirrorRule,
    request: &request::Parts,
) -> Option<FinalResponse> {
    let (tokens, repository) = (&ctx.proxy.mirror_auth, rule.repository()?);
    let follower = RedirectFollower::new(ctx, options, rule, &ctx.url);
    let mut request = request.clone();
    request.headers = presets::cross_origin_headers(&request.headers);
    let token = match tokens.anonymous_token(&repository) {
        Some(known) => known?,
        None => {
            let last = follower.check(&request).await.ok()?;
            if last.fetched.response.status() != StatusCode::UNAUTHORIZED {
                return Some(last);
            }
            let challenge = last.fetched.response.headers().clone();
            last.discard_as_overhead();
            let asking = credentials::anonymous_token(ctx, options, &challenge);
            let token = timeout(TOKEN_TIMEOUT, asking).await.ok().flatten();
            tokens.set_anonymous_token(&repository, token.clone());
            token?
        }
    };
    request.headers.insert(AUTHORIZATION, token);
    follower.check(&request).await.ok()
}

/// A registry limits pulls of manifests, and gives each pull a new token. Whether that token may
/// read the repository is shown as well by one of its blobs.
pub async fn may_read(
    ctx: &RequestContext,
    options: &FetchOptions,
    rule: &MirrorRule,
    request: &request::Parts,
) -> bool {
    let repository = rule.repository();
    let Some(blob) = repository.and_then(|it| ctx.proxy.mirror_auth.blob_in(&it)) else {
        return false;
    };
    let follower = RedirectFollower::new(ctx, options, &blob.rule, &blob.url);
    let Ok(last) = follower.check(request).await else {
        return false;
    };
    let response = &last.fetched.response;
    let is_accepted =
        response.status() == StatusCode::OK && blob.rule.has_matching_digest(response.headers());
    last.discard_as_overhead();
    is_accepted
}

/// The client's own response waits meanwhile.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const TOKEN_TIMEOUT: Duration = Duration::from_secs(3);
