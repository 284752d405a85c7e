//! Git LFS downloads: the batch API is answered with URLs on the proxy, which stores each object
//! under its digest.
//!
//! Invariant: knowing a digest grants nothing. A download needs a ticket, which only the upstream's
//! consent yields. An object that needed credentials is stored for its own repository alone.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, RANGE, USER_AGENT, VIA};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use jiff::{SignedDuration, Timestamp};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::object_check::LfsObjectCheck;
use super::refs::{self, ReadAccess};
use super::ticket::LfsTicket;
use super::{is_outage, subrequest};
use crate::http_cache::RequestUrl;
use crate::proxy::cache;
use crate::proxy::context::body::{Body, Content};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::BodyFilter;
use crate::proxy::upstream::git::{GitRequest, HUNG_UPSTREAM_TIMEOUT, LfsSource};

/// A batch request or its response.
#[derive(Deserialize)]
struct Batch {
    objects: Vec<BatchObject>,
}

#[derive(Deserialize)]
struct BatchObject {
    oid: String,
    #[serde(default)]
    size: u64,
    #[serde(default)]
    actions: Option<BTreeMap<String, Option<LfsSource>>>,
    error: Option<Value>,
}

pub async fn batch(
    ctx: &RequestContext,
    repository: &str,
    body: Bytes,
) -> Result<Reply, ProxyError> {
    let download = serde_json::from_slice::<Value>(&body).ok();
    let Some(mut request) = download.filter(|it| it["operation"] == "download") else {
        return subrequest::relay(ctx, GitRequest::Write, subrequest::upload(body)).await;
    };
    request["transfers"] = json!(["basic"]);
    let (body, mut headers) = (request.to_string(), subrequest::headers(ctx));
    headers.insert(CONTENT_LENGTH, body.len().into());
    headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    let body = subrequest::upload(body.into());
    let asked = Batch::deserialize(&request).map_or(Vec::new(), |batch| batch.objects);
    let mut relaying = pin!(subrequest::relay_with(ctx, headers, GitRequest::Read, body));
    let outcome = match timeout(HUNG_UPSTREAM_TIMEOUT, &mut relaying).await {
        Ok(outcome) => outcome,
        Err(_) => {
            if are_stored(ctx, repository, &asked).await
                && let Some(reply) = batch_in_outage(ctx, repository, &asked).await
            {
                return Ok(reply);
            }
            relaying.await
        }
    };
    if is_outage(&outcome)
        && let Some(reply) = batch_in_outage(ctx, repository, &asked).await
    {
        return Ok(reply);
    }
    let reply = outcome?;
    if reply.response.status() != StatusCode::OK {
        return Ok(reply);
    }
    let body = Body::new(reply.response.into_body(), None);
    let body = Limited::new(body, MAX_BATCH_LEN).collect().await;
    let granted = body.map(|body| serde_json::from_slice::<Batch>(&body.to_bytes()));
    let Ok(Ok(granted)) = granted else {
        let message = "the upstream's answer is not an LFS batch response";
        return Ok(json_reply(
            StatusCode::BAD_GATEWAY,
            json!({ "message": message }),
        ));
    };
    let objects = granted.objects.into_iter().map(|mut object| {
        match object
            .actions
            .take()
            .and_then(|mut it| it.remove("download")?)
        {
            Some(source) => offer(ctx, repository, &object, Some(with_login(ctx, source))),
            None => json!({ "oid": object.oid, "size": object.size, "error": object.error }),
        }
    });
    Ok(Reply {
        status: reply.status,
        ..batch_reply(objects.collect()).with_link(reply.link)
    })
}

async fn are_stored(ctx: &RequestContext, repository: &str, objects: &[BatchObject]) -> bool {
    for object in objects {
        let request = object_subrequest(ctx, repository, &object.oid, None, false).await;
        if !cache::is_stored(&request).await {
            return false;
        }
    }
    true
}

/// The stored objects are offered to a client that could last read the repository.
async fn batch_in_outage(
    ctx: &RequestContext,
    repository: &str,
    asked: &[BatchObject],
) -> Option<Reply> {
    // An LFS client adds `.git` to a URL that lacks it.
    for spelling in [repository]
        .into_iter()
        .chain(repository.strip_suffix(".git"))
    {
        match refs::check_access(ctx, spelling).await {
            Ok(ReadAccess::Granted) => {
                let offers = asked.iter().map(|it| offer(ctx, repository, it, None));
                return Some(batch_reply(offers.collect()));
            }
            Ok(ReadAccess::NotGranted(reply))
                if reply.response.status() == StatusCode::UNAUTHORIZED =>
            {
                return Some(*reply);
            }
            _ => {}
        }
    }
    None
}

/// The client would send its own credentials to a URL on the upstream, so the proxy does too.
fn with_login(ctx: &RequestContext, mut source: LfsSource) -> LfsSource {
    let upstream = ctx.route().mirror_urls(&ctx.url).upstream_url(None);
    let is_on_upstream = |url: RequestUrl| url.origin() == upstream.origin();
    let headers = source.header.get_or_insert_default();
    if let Some(Ok(login)) = ctx.request.headers.get(AUTHORIZATION).map(|it| it.to_str())
        && source.href.parse().is_ok_and(is_on_upstream)
        && !headers.keys().any(|it| AUTHORIZATION == it.as_str())
    {
        headers.insert(AUTHORIZATION.to_string(), login.to_owned());
    }
    source
}

fn offer(
    ctx: &RequestContext,
    repository: &str,
    BatchObject { oid, size, .. }: &BatchObject,
    source: Option<LfsSource>,
) -> Value {
    let (href, now) = (format!("{repository}{OBJECTS}{oid}"), Timestamp::now());
    let lifetime = source.as_ref().and_then(|source| source.lifetime(now));
    let lifetime = lifetime.map_or(TICKET_LIFETIME, |it| it.min(TICKET_LIFETIME));
    let ticket = LfsTicket {
        source,
        is_public: refs::fingerprint(ctx).is_none() && !ctx.origin().has_credentials(),
        expires: now + TICKET_LIFETIME,
    };
    let header = json!({ TICKET_HEADER: ticket.seal(&ticket_key(ctx), &href) });
    let download = json!({ "href": href, "header": header, "expires_in": lifetime.as_secs() });
    json!({
        "oid": oid,
        "size": size,
        // A user of the proxy must still log in to the proxy.
        "authenticated": ctx.principal.user.is_none(),
        "actions": { "download": download },
    })
}

pub async fn download(
    ctx: &RequestContext,
    repository: &str,
    oid: &str,
) -> Result<Reply, ProxyError> {
    let (key, url) = (&ticket_key(ctx), ctx.url.as_str());
    let ticket = (ctx.request.headers.get(TICKET_HEADER))
        .and_then(|text| LfsTicket::open(key, url, text.as_bytes(), Timestamp::now()));
    let Some(ticket) = ticket else {
        let message = "this download was not granted, or has expired; send a new batch request";
        return Ok(json_reply(
            StatusCode::FORBIDDEN,
            json!({ "message": message }),
        ));
    };
    let ctx = object_subrequest(ctx, repository, oid, ticket.source, ticket.is_public).await;
    let mut reply = cache::respond(&ctx).await?;
    if reply.response.status() == StatusCode::OK {
        let check = LfsObjectCheck::new(ctx, oid);
        let checked = |content: Content| Content::Streamed(check.apply(content.into_frames()));
        reply.response = reply.response.map(checked);
    }
    Ok(reply)
}

/// A public object is stored once for all of an origin's repositories. Either copy will do.
async fn object_subrequest(
    ctx: &RequestContext,
    repository: &str,
    oid: &str,
    source: Option<LfsSource>,
    is_public: bool,
) -> Arc<RequestContext> {
    let asked = ctx.request.headers.iter();
    let kept = asked.filter(|(name, _)| [RANGE, USER_AGENT, VIA].contains(name));
    let headers: HeaderMap = kept.map(|(name, it)| (name.clone(), it.clone())).collect();
    let under = |prefix: &str| {
        let (oid, source) = (oid.to_owned(), source.clone());
        let key = format!("{prefix}/#lfs:{oid}");
        subrequest::new(
            ctx,
            &key,
            headers.clone(),
            GitRequest::LfsObject { oid, source },
        )
    };
    let public = under(&format!("{}{}", ctx.url.origin(), ctx.origin().mount.path));
    let (own, other) = match is_public {
        true => (public, under(repository)),
        false => (under(repository), public),
    };
    if cache::is_stored(&other).await {
        other
    } else {
        own
    }
}

/// Every node of a cluster derives the same key, and so does this one after a restart.
fn ticket_key(ctx: &RequestContext) -> [u8; 32] {
    let secret = ctx.route().mirror_urls(&ctx.url).signer.tag(b"LFS tickets");
    let key = digest(&SHA256, secret.as_bytes());
    key.as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

fn batch_reply(objects: Vec<Value>) -> Reply {
    let batch = json!({ "transfer": "basic", "objects": objects });
    json_reply(StatusCode::OK, batch)
}

fn json_reply(status: StatusCode, body: Value) -> Reply {
    let media_type = "application/vnd.git-lfs+json";
    Reply::synthetic(status, "lfs", media_type, body.to_string())
}

pub const OBJECTS: &str = "/info/lfs/_farthing/";
const TICKET_HEADER: &str = "Farthing-Lfs-Token";
const TICKET_LIFETIME: SignedDuration = SignedDuration::from_hours(1);
const MAX_BATCH_LEN: usize = 8 << 20;
