//! Passes on the requests that the store cannot answer: uploads, upgrades and the like.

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

use super::body::Content;
use super::error::ProxyError;
use super::inbound::Inbound;
use super::outbound::Outbound;
use super::reply::Reply;
use super::status::{Forward, Outcome};
use super::visit::{Visit, key_of};
use super::{intake, origin, tunnel};
use crate::egress::Upload;
use crate::rules::{self, Bypass, Key};
use crate::store::{Selection, Severity};

pub async fn pass(
    visit: &Arc<Visit>,
    bypass: Bypass,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let outbound = outbound(visit, body, upgrade.is_some());
    let sent = visit
        .client
        .interims
        .open_during(origin::fetch(outbound, visit));
    let mut inbound = sent.await?;
    inbound.tab.blame(bypass.as_str());
    invalidate(visit, &inbound).await;

    let forward = match bypass {
        Bypass::Method => Forward::Method,
        _ => Forward::Bypass,
    };
    let mut status = inbound.status(Outcome::Miss, forward);
    status.detail = Some(bypass.as_str());
    let link = inbound.link;

    if let (Some(client), Some(origin)) = (upgrade, switched(&mut inbound).await) {
        status.outcome = Outcome::Tunnel;
        let idle = visit.proxy.config.timeouts.tunnel;
        return Ok(Reply {
            response: Response::from_parts(inbound.head, Content::EMPTY),
            status,
            link,
            is_hop: false,
            tunnel: Some(tunnel::join(client, TokioIo::new(origin), idle)),
        });
    }
    // RFC 9110 §9.3.3: the response to a POST may say that it is the URL's new content.
    if bypass == Bypass::Method
        && let Ok(head) = rules::storable(&inbound.exchange(visit))
    {
        let flight = visit.proxy.store.flights.alone(&visit.key);
        return Ok(intake::keep(visit, inbound, flight, forward, head));
    }
    Ok(Reply::new(inbound.relay(), status).by(link))
}

fn outbound(visit: &Visit, body: Incoming, may_upgrade: bool) -> Outbound {
    let asked = &visit.request.headers;
    let mut outbound = Outbound::new(visit);
    // An offer of HTTP/2 concerns this hop alone.
    for protocol in asked.get_all(UPGRADE).iter().filter(|_| may_upgrade) {
        if !String::from_utf8_lossy(protocol.as_bytes())
            .to_lowercase()
            .contains("h2c")
        {
            outbound.headers.append(UPGRADE, protocol.clone());
        }
    }
    let expectation = asked.get(EXPECT).map(|value| value.as_bytes());
    if !expectation.is_some_and(|value| value.eq_ignore_ascii_case(b"100-continue")) {
        outbound.body = Upload::new(body);
        return outbound;
    }
    let interims = outbound.errand.interim.take();
    let go_ahead = Arc::new(Notify::new());
    outbound.body = Upload::new(Expecting::new(body, go_ahead.clone()));
    outbound.errand.interim = Some(Arc::new(move |status: StatusCode, headers: &HeaderMap| {
        if status == StatusCode::CONTINUE {
            go_ahead.notify_one();
        }
        interims.iter().for_each(|pass_on| pass_on(status, headers));
    }));
    outbound
}

/// The origin's connection, if it has agreed to change protocols.
async fn switched(inbound: &mut Inbound) -> Option<hyper::upgrade::Upgraded> {
    if inbound.head.status != StatusCode::SWITCHING_PROTOCOLS {
        return None;
    }
    inbound.head.extensions.remove::<OnUpgrade>()?.await.ok()
}

/// Removes what a request that changed something has made out of date (RFC 9111 §4.4).
async fn invalidate(visit: &Arc<Visit>, inbound: &Inbound) {
    let outdated = rules::invalidation(&visit.request.method, &visit.target, &inbound.head);
    if outdated.targets.is_empty() && outdated.groups.is_empty() {
        return;
    }
    let (blocks, visit) = (visit.proxy.store.has_disk(), visit.clone());
    let purge_all = move || {
        let keys = outdated.targets.iter();
        let keys: Vec<_> = keys
            .map(|target| key_of(&visit.proxy.config, target))
            .collect();
        let origin = Some(visit.target.origin());
        let groups = outdated
            .groups
            .iter()
            .map(|name| Selection::Group { name, origin });
        for selection in keys.iter().map(Selection::Key).chain(groups) {
            // A URL with a credential in it is not written to the cluster's store.
            let is_secret = |key: &Key| rules::redacted(key.as_str()).is_some();
            if visit.proxy.has_peers()
                && !matches!(selection, Selection::Key(key) if is_secret(key))
            {
                visit.proxy.peers.announce(selection, Severity::Hard);
            }
            if let Err(error) = visit.proxy.store.purge(selection, Severity::Hard) {
                tracing::warn!("cannot remove an outdated response from the disk: {error}");
            }
        }
    };
    match blocks {
        true => drop(tokio::task::spawn_blocking(purge_all).await),
        false => purge_all(),
    }
}

/// An upload that is not asked for until the origin says `100 Continue`, or has had time to. So
/// one that the origin refuses never crosses the link (RFC 9110 §10.1.1).
struct Expecting {
    body: Incoming,
    wait: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
}

impl Expecting {
    fn new(body: Incoming, go_ahead: Arc<Notify>) -> Self {
        let wait = async move {
            let _ = tokio::time::timeout(CONTINUE_WAIT, go_ahead.notified()).await;
        };
        Self {
            body,
            wait: Some(Box::pin(wait)),
        }
    }
}

impl Body for Expecting {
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
const CONTINUE_WAIT: Duration = Duration::from_millis(500);
