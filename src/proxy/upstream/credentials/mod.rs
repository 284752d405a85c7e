//! Logs in to an upstream with the credentials that its origin holds.
//!
//! Invariant: they are used only to read content, and go only to that upstream and to the token
//! service that it names. Nothing that the upstream issues in return, whether a token or a cookie,
//! reaches a client.

mod challenge;
mod exchange;

use std::time::Duration;

use data_encoding::BASE64;
use http::header::{AUTHORIZATION, SET_COOKIE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, request};
use tokio::time::{Instant, timeout};

use self::challenge::Challenge;
use self::exchange::{ExchangeError, MAX_LIFETIME, exchange};
use crate::config::UpstreamCredentials;
use crate::egress::{EgressError, FetchOptions, Fetched, Upload};
use crate::presets::is_outage;
use crate::proxy::context::mirror_records::RecordId;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_tokens::{UpstreamToken, UpstreamTokens};

/// Sends a request, with the origin's credentials if it only reads content.
pub async fn send(
    ctx: &RequestContext,
    options: &FetchOptions,
    request: Request<Upload>,
) -> Result<Fetched, EgressError> {
    match ctx.origin().has_credentials() && reads_content(ctx, &request) {
        true => Box::pin(send_read(ctx, options, request)).await,
        false => ctx.proxy.egress.send(options, request).await,
    }
}

/// For a request that the caller knows to be a read. A client's own `Authorization` is kept.
pub async fn send_read(
    ctx: &RequestContext,
    options: &FetchOptions,
    request: Request<Upload>,
) -> Result<Fetched, EgressError> {
    // After a redirect, `options` may be another origin's.
    let both = ctx.origin().credentials().zip(options.origin.credentials());
    let (Some((credentials, _)), Some(tokens), false) = (
        both.filter(|&(ours, theirs)| std::ptr::eq(ours, theirs)),
        &ctx.route().upstream_tokens,
        request.headers().contains_key(AUTHORIZATION),
    ) else {
        return ctx.proxy.egress.send(options, request).await;
    };
    let (head, body) = request.into_parts();
    let can_repeat = body.is_empty();
    let slot = tokens.slot(repository(head.uri.path()).unwrap_or_default());
    let login = authorization(ctx, credentials);
    let known = unexpired(&*slot.lock().await);
    // A registry's password is for its token service, unless its challenge says otherwise.
    let waits_for_challenge =
        is_registry(ctx) && matches!(credentials, UpstreamCredentials::Password { .. });
    let first = known.or_else(|| (!waits_for_challenge).then(|| login.clone()));
    let mut fetched = send_with(ctx, options, &head, body, first.clone()).await?;

    let is_challenged = fetched.response.status() == StatusCode::UNAUTHORIZED && can_repeat;
    let challenge = is_challenged.then(|| Challenge::parse(fetched.response.headers()));
    let Some(challenge) = challenge.flatten() else {
        warn_if_refused(ctx, &fetched);
        return Ok(fetched);
    };
    let mut token = slot.lock().await;
    // Another request may have renewed it meanwhile.
    if unexpired(&token).is_none_or(|token| Some(token) == first) {
        *token = None;
        match answer(ctx, options, login, challenge).await {
            Ok(new) => *token = Some(new),
            Err(ExchangeError::Egress(error)) => return Err(error),
            Err(error) => report(ctx, &error, &mut fetched),
        }
    }
    let second = token.as_ref().map(|token| token.authorization.clone());
    drop(token);
    if second.is_none() {
        return Ok(fetched);
    }
    if second == first {
        warn_if_refused(ctx, &fetched);
        return Ok(fetched);
    }
    fetched.usage.set_miss_reason("authorization");
    fetched.usage.mark_overhead();
    drop(fetched);
    let fetched = send_with(ctx, options, &head, Upload::empty(), second).await?;
    warn_if_refused(ctx, &fetched);
    Ok(fetched)
}

/// The token that anyone can get in answer to the challenge in `response`.
pub async fn anonymous_token(
    ctx: &RequestContext,
    options: &FetchOptions,
    response: &HeaderMap,
) -> Option<HeaderValue> {
    let Challenge::Bearer { realm, parameters } = Challenge::parse(response)? else {
        return None;
    };
    let token = exchange(ctx, options, None, &realm, &parameters).await;
    Some(token.ok()?.authorization)
}

/// Whether the token service that `response` names has answered before, and now cannot. One that
/// never has may be out of this proxy's reach alone.
pub async fn is_token_service_down(
    ctx: &RequestContext,
    options: &FetchOptions,
    response: &HeaderMap,
) -> bool {
    let Some(Challenge::Bearer { realm, parameters }) = Challenge::parse(response) else {
        return false;
    };
    let (records, id) = (&ctx.proxy.mirror_records, RecordId::token_service(&realm));
    records.get(id).is_some()
        && match timeout(
            PROBE_TIMEOUT,
            exchange(ctx, options, None, &realm, &parameters),
        )
        .await
        {
            Ok(Err(ExchangeError::Status(status))) => is_outage(status),
            Ok(Err(ExchangeError::Egress(error))) => error.status().is_server_error(),
            Ok(_) => false,
            Err(_) => true,
        }
}

async fn send_with(
    ctx: &RequestContext,
    options: &FetchOptions,
    head: &request::Parts,
    body: Upload,
    authorization: Option<HeaderValue>,
) -> Result<Fetched, EgressError> {
    let mut head = head.clone();
    (head.headers).extend(authorization.map(|value| (AUTHORIZATION, value)));
    let sending = (ctx.proxy.egress).send(options, Request::from_parts(head, body));
    let mut fetched = sending.await?;
    for name in [SET_COOKIE, AUTHORIZATION] {
        fetched.response.headers_mut().remove(name);
    }
    Ok(fetched)
}

async fn answer(
    ctx: &RequestContext,
    options: &FetchOptions,
    login: HeaderValue,
    challenge: Challenge,
) -> Result<UpstreamToken, ExchangeError> {
    match challenge {
        Challenge::Bearer { realm, parameters } => {
            exchange(ctx, options, Some(login), &realm, &parameters).await
        }
        Challenge::Basic => Ok(UpstreamToken {
            authorization: login,
            expires: Instant::now() + MAX_LIFETIME,
        }),
    }
}

/// A token service that is down is an outage of the upstream. Otherwise the client is sent the
/// challenge, and may answer it itself.
fn report(ctx: &RequestContext, error: &ExchangeError, challenge: &mut Fetched) {
    tracing::warn!("cannot log in for origin `{}`: {error}", ctx.origin().id());
    if let ExchangeError::Status(status) = *error
        && is_outage(status)
    {
        *challenge.response.status_mut() = status;
        challenge.response.headers_mut().remove(WWW_AUTHENTICATE);
    }
}

/// The client sees only a refusal, and would take it to be about itself.
fn warn_if_refused(ctx: &RequestContext, fetched: &Fetched) {
    let status = fetched.response.status();
    if matches!(status.as_u16(), 401 | 403)
        && (ctx.route().upstream_tokens.as_ref()).is_some_and(UpstreamTokens::may_warn)
    {
        tracing::warn!(
            "the upstream of origin `{}` answered {status} for {}; check the origin's `credentials`",
            ctx.origin().id(),
            ctx.url.path()
        );
    }
}

fn unexpired(token: &Option<UpstreamToken>) -> Option<HeaderValue> {
    let token = token.as_ref().filter(|it| it.expires > Instant::now())?;
    Some(token.authorization.clone())
}

fn authorization(ctx: &RequestContext, credentials: &UpstreamCredentials) -> HeaderValue {
    let text = match credentials {
        UpstreamCredentials::Password { user, password } => {
            let pair = format!("{}:{}", user.expose(), password.expose());
            format!("Basic {}", BASE64.encode(pair.as_bytes()))
        }
        // Cargo sends a registry's token with no scheme.
        UpstreamCredentials::Token(token) if ctx.origin().has_preset("cargo") => {
            token.expose().to_owned()
        }
        UpstreamCredentials::Token(token) => format!("Bearer {}", token.expose()),
    };
    let mut value = HeaderValue::try_from(text).expect("the config allows no control character");
    value.set_sensitive(true);
    value
}

/// A GET may also ask for a token, or stand for another method. Neither gets the credentials.
fn reads_content(ctx: &RequestContext, request: &Request<Upload>) -> bool {
    let query = request.uri().query().unwrap_or_default().as_bytes();
    let is_disguised = form_urlencoded::parse(query)
        .any(|(name, _)| matches!(&*name, "scope" | "service" | "_method"))
        || (request.headers().keys()).any(|name| name.as_str().contains("-method"));
    let is_content = match &ctx.rule {
        Some(_) if is_registry(ctx) => {
            let path = ctx.url.path();
            path.trim_end_matches('/').ends_with("/v2") || repository(path).is_some()
        }
        Some(rule) => rule.is_cacheable(),
        None => true,
    };
    let is_read = match *request.method() {
        Method::GET | Method::HEAD => request.body().is_empty(),
        Method::POST => ctx.rule.as_ref().is_some_and(|rule| rule.reads_by_post()),
        _ => false,
    };
    is_read && !request.headers().contains_key(http::header::UPGRADE) && is_content && !is_disguised
}

fn is_registry(ctx: &RequestContext) -> bool {
    ctx.origin().has_preset("oci")
}

/// The start of a registry's path, up to the end of the repository's name.
fn repository(path: &str) -> Option<&str> {
    let mut parts = path.rsplitn(3, '/').skip(1);
    let is_content = matches!(parts.next()?, "manifests" | "blobs" | "tags" | "referrers");
    parts.next().filter(|_| is_content)
}

/// The client waits meanwhile, and the most impatient give up after 10 s.
const PROBE_TIMEOUT: Duration = Duration::from_secs(4);
