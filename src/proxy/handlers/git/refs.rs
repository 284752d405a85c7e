//! Lists a repository's refs, and by the same request checks that a client may read it.
//!
//! Invariant: a stored answer is used only in an outage. One that was given to credentials is
//! stored under a salted hash of them, so it serves only those, and only for an hour.

use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures_util::TryStreamExt;
use http::header::{
    ACCEPT, ACCEPT_ENCODING, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use ring::hmac;

use super::upload_pack::{GIT_PROTOCOL, UploadPackCommand, speaks_version_2};
use super::{is_outage, subrequest};
use crate::proxy::cache;
use crate::proxy::context::body::Content;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::Outcome;
use crate::proxy::upstream::git::{ADVERTISEMENT_TYPE, GitRequest};

/// What the upstream says of a client and a repository.
pub enum ReadAccess {
    Granted,
    /// With the upstream's response, which may be a challenge or a redirect.
    NotGranted(Box<Reply>),
}

/// A request for refs: `info/refs`, or version 2's `ls-refs` if it has a body.
struct RefsQuery<'a> {
    ctx: &'a RequestContext,
    url: String,
    headers: HeaderMap,
    command: Option<(&'a UploadPackCommand, Bytes)>,
}

pub async fn respond(
    ctx: &RequestContext,
    repository: &str,
    command: Option<(&UploadPackCommand, Bytes)>,
) -> Result<Reply, ProxyError> {
    let query = RefsQuery {
        ctx,
        url: ctx.url.to_string(),
        headers: subrequest::headers(ctx),
        command,
    };
    let reply = query.send().await?;
    // The refs may be older than a refusal that came in answer to another request.
    if reply.status.outcome == Outcome::Stale
        && let check = RefsQuery::access_check(ctx, repository)
        && let Some(last) = check.stored(fingerprint(ctx)).await
        && last.response.status().is_client_error()
    {
        return Ok(last);
    }
    Ok(reply)
}

pub async fn check_access(
    ctx: &RequestContext,
    repository: &str,
) -> Result<ReadAccess, ProxyError> {
    let reply = RefsQuery::access_check(ctx, repository).send().await?;
    let media_type = reply.response.headers().get(CONTENT_TYPE);
    // A login page may be a 200 too.
    let is_granted = reply.response.status() == StatusCode::OK
        && media_type.is_some_and(|it| it.as_bytes().starts_with(ADVERTISEMENT_TYPE.as_bytes()));
    if !is_granted {
        return Ok(ReadAccess::NotGranted(reply.into()));
    }
    drain(reply.response.into_body()).await;
    Ok(ReadAccess::Granted)
}

/// Identifies the client's own credentials, if it has sent any.
pub fn fingerprint(ctx: &RequestContext) -> Option<String> {
    let (rule, now) = (ctx.rule.as_ref()?, SystemTime::now());
    let hash = rule.fingerprint(&ctx.url, &ctx.request.headers, now)?.hash;
    Some(HEXLOWER.encode(hmac::sign(&SALT, &hash).as_ref()))
}

impl<'a> RefsQuery<'a> {
    /// Version 2 answers with a short list of capabilities, in place of every ref.
    fn access_check(ctx: &'a RequestContext, repository: &str) -> Self {
        let mut headers = subrequest::headers(ctx);
        for name in [ACCEPT, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE] {
            headers.remove(name);
        }
        headers.insert(GIT_PROTOCOL, HeaderValue::from_static("version=2"));
        Self {
            ctx,
            url: format!("{repository}{ADVERTISEMENT}"),
            headers,
            command: None,
        }
    }

    async fn send(&self) -> Result<Reply, ProxyError> {
        let fingerprint = fingerprint(self.ctx);
        let subrequest = self.subrequest(fingerprint.clone(), self.headers.clone());
        let outcome = cache::respond(&subrequest).await;
        // New credentials may still read what needed none.
        if is_outage(&outcome)
            && fingerprint.is_some()
            && let Some(public) = self.stored(None).await
            && public.response.status() == StatusCode::OK
        {
            return Ok(public);
        }
        outcome
    }

    /// The upstream's last answer, without asking it again.
    async fn stored(&self, fingerprint: Option<String>) -> Option<Reply> {
        let mut headers = self.headers.clone();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static(ONLY_STORED));
        let subrequest = self.subrequest(fingerprint, headers);
        let mut reply = cache::respond(&subrequest).await.ok()?;
        (reply.status.outcome, reply.status.detail) = (Outcome::Stale, Some("stale-if-error"));
        Some(reply)
    }

    fn subrequest(
        &self,
        fingerprint: Option<String>,
        mut headers: HeaderMap,
    ) -> Arc<RequestContext> {
        let (asked, body) = match &self.command {
            Some((command, body)) => (command.digest.as_str(), Some(body.clone())),
            None if speaks_version_2(&headers) => ("version-2", None),
            None => ("version-0", None),
        };
        // Only a list of refs is long enough to be worth compressing.
        let takes_gzip = asked != "version-2"
            && (headers.get(ACCEPT_ENCODING).and_then(|it| it.to_str().ok()))
                .is_some_and(|it| it.split(',').any(|coding| coding.trim() == "gzip"));
        let coding = if takes_gzip { "gzip" } else { "identity" };
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(coding));
        let request = GitRequest::Refs {
            url: self.url.clone(),
            body,
            is_private: fingerprint.is_some(),
        };
        let reader = fingerprint.as_deref().unwrap_or("public");
        let key = format!("{}#{asked},{coding},{reader}", self.url);
        subrequest::new(self.ctx, &key, headers, request)
    }
}

/// A response that is not read to its end is not stored.
async fn drain(content: Content) {
    let mut frames = content.into_frames();
    while let Ok(Some(_)) = frames.try_next().await {}
}

/// Lives as long as the process, so that a stored key cannot be used to guess a password.
static SALT: LazyLock<hmac::Key> =
    LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()));

pub const ADVERTISEMENT: &str = "/info/refs?service=git-upload-pack";
const ONLY_STORED: &str = "only-if-cached, max-stale=604800";
