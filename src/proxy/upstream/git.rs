//! Sends the git request that stands behind a cache miss, and gives its response a lifetime.
//!
//! Invariant: the stored headers are farthing's own, so a git server's `no-cache` and cookies never
//! reach the cache.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG,
    IF_NONE_MATCH, IF_RANGE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE,
};
use http::uri::Scheme;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, request};
use http_body_util::Full;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{credentials, named_url};
use crate::egress::{EgressError, FetchOptions, Fetched, Upload};
use crate::http_cache::RequestUrl;
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;

/// In a request's extensions: what is sent upstream in its place.
#[derive(Clone)]
pub enum GitRequest {
    /// A `GET`, or a `POST` if it has a body.
    Refs {
        url: String,
        body: Option<Bytes>,
        is_private: bool,
    },
    Pack(Bytes),
    LfsObject {
        oid: String,
        source: Option<LfsSource>,
    },
    /// A `POST` that is not stored, and may use the origin's credentials.
    Read,
    /// A `POST` that needs the client's own.
    Write,
}

/// The `download` action of an LFS batch response.
#[derive(Clone, Deserialize, Serialize)]
pub struct LfsSource {
    pub href: String,
    pub header: Option<BTreeMap<String, String>>,
    expires_in: Option<i64>,
    expires_at: Option<String>,
}

/// In a response's extensions: its status before it was changed for the cache.
#[derive(Clone, Copy)]
pub struct OriginalStatus(pub StatusCode);

pub async fn fetch(
    ctx: &RequestContext,
    git: &GitRequest,
    options: &FetchOptions,
    request: Request<Upload>,
) -> Result<Fetched, UpstreamError> {
    let (mut head, upload) = request.into_parts();
    // The validators are farthing's own, and mean only that a response is stored.
    let is_stored = head.headers.remove(IF_NONE_MATCH).is_some();
    head.headers.remove(IF_RANGE);
    let send = async |mut head: request::Parts, body: Option<Upload>| {
        head.method = if body.is_some() {
            Method::POST
        } else {
            Method::GET
        };
        let request = Request::from_parts(head, body.unwrap_or_else(Upload::empty));
        match git {
            GitRequest::Write => ctx.proxy.egress.send(options, request).await,
            _ => credentials::send_read(ctx, options, request).await,
        }
    };
    let whole = |body: &Bytes| Upload::new(Full::new(body.clone()));
    let mut fetched = match git {
        GitRequest::Read | GitRequest::Write => return Ok(send(head, Some(upload)).await?),
        GitRequest::Pack(body) => send(head, Some(whole(body))).await?,
        GitRequest::Refs { url, body, .. } => {
            head.uri = url
                .parse()
                .map_err(|_| EgressError::Url("it is too long"))?;
            let wait = if is_stored {
                HUNG_UPSTREAM_TIMEOUT
            } else {
                Duration::MAX
            };
            let sending = timeout(wait, send(head, body.as_ref().map(whole)));
            sending.await.map_err(|_| UpstreamError::NotAnswering)??
        }
        GitRequest::LfsObject { source, .. } => {
            let source = source.as_ref().ok_or(UpstreamError::NotAnswering)?;
            download(ctx, options, head, source).await?
        }
    };
    set_cache_headers(git, &mut fetched.response);
    Ok(fetched)
}

/// Follows redirects. The source's headers go only to its own host.
async fn download(
    ctx: &RequestContext,
    options: &FetchOptions,
    head: request::Parts,
    source: &LfsSource,
) -> Result<Fetched, UpstreamError> {
    let invalid = || EgressError::Url("the LFS server's link is not valid");
    let first: RequestUrl = source.href.parse().map_err(|_| invalid())?;
    let mut url = first.clone();
    for _ in 0..=MAX_REDIRECTS {
        let mut head = head.clone();
        head.uri = url.to_uri().ok_or_else(invalid)?;
        if url.origin() == first.origin() {
            head.headers.extend(source.headers());
        }
        let request = Request::from_parts(head, Upload::empty());
        let fetched =
            credentials::send_read(ctx, &named_url::options(options, &url), request).await?;
        let response = &fetched.response;
        let next = (response.headers().get(LOCATION))
            .filter(|_| response.status().is_redirection())
            .and_then(|location| url.join(location.to_str().ok()?));
        match next {
            Some(next) if next.scheme() == Scheme::HTTP && url.scheme() == Scheme::HTTPS => {
                return Err(EgressError::Url("it redirects from https to http").into());
            }
            Some(next) => url = next,
            None => return Ok(fetched),
        }
    }
    Err(UpstreamError::Redirects)
}

fn set_cache_headers<B>(git: &GitRequest, response: &mut Response<B>) {
    let status = response.status();
    let is_git = (response.headers().get(CONTENT_TYPE))
        .is_some_and(|it| it.as_bytes().starts_with(b"application/x-git-upload-pack-"));
    let cache_control = match (git, status.as_u16(), is_git) {
        // A refusal or a redirect is a step of the conversation too, and replaces the refs.
        (&GitRequest::Refs { is_private, .. }, 200, true)
        | (&GitRequest::Refs { is_private, .. }, 301 | 302 | 307 | 308 | 401 | 403 | 404, _) => {
            if is_private {
                FOR_AN_HOUR_OF_OUTAGE
            } else {
                FOR_A_WEEK_OF_OUTAGE
            }
        }
        (GitRequest::Pack(_), 200, true) | (GitRequest::LfsObject { .. }, 200 | 206, _) => FOR_EVER,
        _ => "no-store",
    };
    let headers = response.headers().iter();
    let kept = headers.filter(|(name, _)| KEPT_HEADERS.contains(name));
    let mut headers: HeaderMap = kept.map(|(name, it)| (name.clone(), it.clone())).collect();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static(cache_control));
    // Two packs for one request differ, so a pack has no validator and is never resumed.
    let validator = match git {
        GitRequest::LfsObject { oid, .. } => format!("\"{oid}\"").try_into().ok(),
        GitRequest::Refs { .. } => Some(HeaderValue::from_static("W/\"refs\"")),
        _ => None,
    };
    headers.extend(validator.map(|it| (ETAG, it)));
    *response.headers_mut() = headers;
    // `stale-if-error` covers only 500 and 502 to 504.
    if status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error() {
        *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
        response.extensions_mut().insert(OriginalStatus(status));
    }
}

impl GitRequest {
    pub fn of(ctx: &RequestContext) -> Option<&Self> {
        ctx.request.extensions.get()
    }
}

impl LfsSource {
    /// How long the upstream says that the link will work.
    pub fn lifetime(&self, now: Timestamp) -> Option<SignedDuration> {
        let until = || self.expires_at.as_ref()?.parse::<Timestamp>().ok();
        let stated = self.expires_in.filter(|&seconds| seconds > 0);
        (stated.map(SignedDuration::from_secs))
            .or_else(|| Some(now.duration_until(until()?)))
            .filter(SignedDuration::is_positive)
    }

    fn headers(&self) -> HeaderMap {
        let headers = self.header.iter().flatten();
        let parsed = headers.filter_map(|(name, it)| Some((name.parse().ok()?, it.parse().ok()?)));
        parsed.collect()
    }
}

pub const ADVERTISEMENT_TYPE: &str = "application/x-git-upload-pack-advertisement";
const FOR_EVER: &str = "public, immutable, max-age=31536000";
const FOR_A_WEEK_OF_OUTAGE: &str = "public, max-age=0, stale-if-error=604800";
const FOR_AN_HOUR_OF_OUTAGE: &str = "public, max-age=0, stale-if-error=3600";
const KEPT_HEADERS: [HeaderName; 7] = [
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    CONTENT_RANGE,
    CONTENT_TYPE,
    LOCATION,
    RETRY_AFTER,
    WWW_AUTHENTICATE,
];
/// How long a hung upstream is waited for, if there is a stored answer.
pub const HUNG_UPSTREAM_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 8;
