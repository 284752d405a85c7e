//! Passes on the requests that the cache cannot answer: uploads, upgrades and the like.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{EXPECT, UPGRADE};
use http::{HeaderMap, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::sync::Notify;

use super::lookup::PassRequest;
use super::miss;
use crate::egress::Upload;
use crate::http_cache::{self, BypassReason, CacheKey};
use crate::proxy::context::body::Content;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::tunnel_body;
use crate::proxy::telemetry::cache_status::{Forward, Outcome};
use crate::proxy::upstream::origin;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{PurgeMode, PurgeScope};

pub async fn pass(ctx: &Arc<RequestContext>, request: PassRequest) -> Result<Reply, ProxyError> {
    let PassRequest {
        reason: bypass,
        body,
        upgrade,
    } = request;
    let upstream_request = build_request(ctx, body, upgrade.is_some());
    let sent = ctx
        .client
        .informational
        .open_during(origin::fetch(upstream_request, ctx));
    let mut response = sent.await?;
    response.usage.set_miss_reason(bypass.as_str());
    invalidate(ctx, &response).await;

    let forward = match bypass {
        BypassReason::Method => Forward::Method,
        _ => Forward::Bypass,
    };
    let mut status = response.status(Outcome::Miss, forward);
    status.detail = Some(bypass.as_str());
    let link = response.link;

    if let (Some(client), Some(origin)) = (upgrade, upgraded_connection(&mut response).await) {
        status.outcome = Outcome::Tunnel;
        let idle = ctx.proxy.config.timeouts.tunnel;
        return Ok(Reply {
            response: Response::from_parts(response.head, Content::EMPTY),
            status,
            link,
            is_hop: false,
            tunnel: Some(tunnel_body::join(client, TokioIo::new(origin), idle)),
        });
    }
    // RFC 9110 §9.3.3: the response to a POST may say that it is the URL's new content.
    if bypass == BypassReason::Method
        && let Ok(head) = http_cache::storable(&response.exchange(ctx))
    {
        let guard = ctx.proxy.store.inflight.uncoalesced(&ctx.key);
        return Ok(miss::store_and_serve(ctx, response, guard, forward, head));
    }
    Ok(Reply::new(response.relay(), status).with_link(link))
}

fn build_request(ctx: &RequestContext, body: Incoming, may_upgrade: bool) -> UpstreamRequest {
    let asked = &ctx.request.headers;
    let mut upstream_request = UpstreamRequest::new(ctx);
    // An offer of HTTP/2 concerns this hop alone.
    for protocol in asked.get_all(UPGRADE).iter().filter(|_| may_upgrade) {
        if !String::from_utf8_lossy(protocol.as_bytes())
            .to_lowercase()
            .contains("h2c")
        {
            upstream_request.headers.append(UPGRADE, protocol.clone());
        }
    }
    let expectation = asked.get(EXPECT).map(|value| value.as_bytes());
    if !expectation.is_some_and(|value| value.eq_ignore_ascii_case(b"100-continue")) {
        upstream_request.body = Upload::new(body);
        return upstream_request;
    }
    let informational = upstream_request.options.on_informational.take();
    let go_ahead = Arc::new(Notify::new());
    upstream_request.body = Upload::new(ExpectContinueBody::new(body, go_ahead.clone()));
    upstream_request.options.on_informational =
        Some(Arc::new(move |status: StatusCode, headers: &HeaderMap| {
            if status == StatusCode::CONTINUE {
                go_ahead.notify_one();
            }
            informational
                .iter()
                .for_each(|pass_on| pass_on(status, headers));
        }));
    upstream_request
}

/// The origin's connection, if it has agreed to change protocols.
async fn upgraded_connection(response: &mut UpstreamResponse) -> Option<hyper::upgrade::Upgraded> {
    if response.head.status != StatusCode::SWITCHING_PROTOCOLS {
        return None;
    }
    response.head.extensions.remove::<OnUpgrade>()?.await.ok()
}

/// Removes what a request that changed something has made out of date (RFC 9111 §4.4).
async fn invalidate(ctx: &Arc<RequestContext>, response: &UpstreamResponse) {
    let outdated = http_cache::invalidation(&ctx.request.method, &ctx.url, &response.head);
    if outdated.targets.is_empty() && outdated.groups.is_empty() {
        return;
    }
    let (store, ctx) = (&ctx.proxy.store, ctx.clone());
    let purge_all = move || {
        let keys = outdated.targets.iter();
        let keys: Vec<_> = keys
            .map(|target| ctx.proxy.routes.resolve(target).key)
            .collect();
        let origin = Some(ctx.url.origin());
        let groups = outdated
            .groups
            .iter()
            .map(|name| PurgeScope::Group { name, origin });
        for scope in keys.iter().map(PurgeScope::Key).chain(groups) {
            // A URL with a credential in it is not written to the cluster's Redis.
            let is_secret = |key: &CacheKey| http_cache::redacted(key.as_str()).is_some();
            if ctx.proxy.has_peers() && !matches!(scope, PurgeScope::Key(key) if is_secret(key)) {
                ctx.proxy.peers.broadcast_purge(scope, PurgeMode::Hard);
            }
            if let Err(error) = ctx.proxy.store.purge(scope, PurgeMode::Hard) {
                tracing::warn!("cannot remove an outdated response from the disk: {error}");
            }
        }
    };
    store.run_purge(purge_all).await;
}

/// An upload that is not asked for until the origin says `100 Continue`, or has had time to. So
/// one that the origin refuses never crosses the link (RFC 9110 §10.1.1).
struct ExpectContinueBody {
    body: Incoming,
    wait: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
}

impl ExpectContinueBody {
    fn new(body: Incoming, go_ahead: Arc<Notify>) -> Self {
        let wait = async move {
            let _ = tokio::time::timeout(CONTINUE_TIMEOUT, go_ahead.notified()).await;
        };
        Self {
            body,
            wait: Some(Box::pin(wait)),
        }
    }
}

impl Body for ExpectContinueBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(wait) = &mut self.wait {
            ready!(wait.as_mut().poll(context));
            self.wait = None;
        }
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Short, since every such upload to an origin that sends no `100` is delayed by this much.
const CONTINUE_TIMEOUT: Duration = Duration::from_millis(500);
