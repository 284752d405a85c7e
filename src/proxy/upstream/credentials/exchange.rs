//! Exchanges an origin's credentials for a token, at the service that its upstream names.
//!
//! Invariant: the service must be https if the upstream is, and its redirects are not followed.

use std::time::Duration;

use http::header::{ACCEPT, AUTHORIZATION, USER_AGENT};
use http::uri::Scheme;
use http::{HeaderValue, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::Deserialize;
use tokio::time::Instant;

use crate::egress::{EgressError, FetchOptions, Upload};
use crate::http_cache::RequestUrl;
use crate::presets::is_outage;
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_tokens::UpstreamToken;
use crate::proxy::upstream::named_url;

#[derive(Debug, thiserror::Error)]
pub enum ExchangeError {
    #[error("the upstream names a token service whose URL is not valid")]
    BadRealm,
    #[error("the upstream uses https, but its token service does not")]
    NotHttps,
    #[error("the token service answered {0}")]
    Status(StatusCode),
    #[error("the token service's response has no token")]
    NoToken,
    #[error(transparent)]
    Egress(#[from] EgressError),
}

#[derive(Deserialize)]
struct TokenResponse {
    token: Option<String>,
    access_token: Option<String>,
    expires_in: Option<u64>,
}

/// `login` is the `Authorization` value for the token service, or `None` for an anonymous token.
pub async fn exchange(
    ctx: &RequestContext,
    options: &FetchOptions,
    login: Option<HeaderValue>,
    realm: &str,
    parameters: &[(String, String)],
) -> Result<UpstreamToken, ExchangeError> {
    let url = token_url(realm, parameters).ok_or(ExchangeError::BadRealm)?;
    if ctx.upstream().is_some_and(|it| it.scheme == Scheme::HTTPS) && url.scheme() != Scheme::HTTPS
    {
        return Err(ExchangeError::NotHttps);
    }
    let mut request = Request::get(url.as_str())
        .header(ACCEPT, "application/json")
        .header(USER_AGENT, "farthing")
        .body(Upload::empty())
        .map_err(|_| ExchangeError::BadRealm)?;
    (request.headers_mut()).extend(login.map(|login| (AUTHORIZATION, login)));
    let options = named_url::options(options, &url);
    let fetched = ctx.proxy.egress.send(&options, request).await?;
    fetched.usage.set_miss_reason("authorization");
    fetched.usage.mark_overhead();
    if !is_outage(fetched.response.status()) {
        let id = RecordId::token_service(realm);
        ctx.proxy.mirror_records.put(id, MirrorRecord::TokenService);
    }
    if fetched.response.status() != StatusCode::OK {
        return Err(ExchangeError::Status(fetched.response.status()));
    }
    let body = Limited::new(fetched.response, MAX_RESPONSE_LEN).collect();
    let body = body.await.map_err(|_| ExchangeError::NoToken)?;
    parse_token(&body.to_bytes()).ok_or(ExchangeError::NoToken)
}

fn token_url(realm: &str, parameters: &[(String, String)]) -> Option<RequestUrl> {
    let mut query = form_urlencoded::Serializer::new(String::new());
    for (name, value) in parameters {
        match name.as_str() {
            // A challenge separates scopes by spaces, and a request repeats the parameter.
            "scope" => query.extend_pairs(value.split_whitespace().map(|scope| (name, scope))),
            _ => query.append_pair(name, value),
        };
    }
    let separator = if realm.contains('?') { '&' } else { '?' };
    format!("{realm}{separator}{}", query.finish()).parse().ok()
}

fn parse_token(json: &[u8]) -> Option<UpstreamToken> {
    let response: TokenResponse = serde_json::from_slice(json).ok()?;
    let mut tokens = response.token.into_iter().chain(response.access_token);
    let token = tokens.find(|token| !token.is_empty())?;
    let lifetime = response.expires_in.map(Duration::from_secs);
    let lifetime = lifetime.unwrap_or(DEFAULT_LIFETIME).min(MAX_LIFETIME);
    let mut authorization = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
    authorization.set_sensitive(true);
    Some(UpstreamToken {
        authorization,
        // A little early, so that it does not expire on its way.
        expires: Instant::now() + lifetime * 9 / 10,
    })
}

/// As the distribution specification says.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(60);
pub const MAX_LIFETIME: Duration = Duration::from_hours(12);
const MAX_RESPONSE_LEN: usize = 64 << 10;
