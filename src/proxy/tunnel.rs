//! `CONNECT`, and what follows a `101`: bytes both ways, billed and never read.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Response;
use http::uri::Authority;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::body::Content;
use super::error::{ProxyError, UpstreamError};
use super::reply::Reply;
use super::status::{CacheStatus, Forward, Outcome};
use super::visit::Visit;
use crate::egress::{self, Errand};
use crate::rules::{Target, TargetError};

/// In a response's extensions: a tunnel that the node is to serve itself.
#[derive(Clone)]
pub struct Interception {
    pub target: Target,
    pub upgrade: OnUpgrade,
}

pub async fn open(visit: Arc<Visit>, upgrade: Option<OnUpgrade>) -> Result<Reply, ProxyError> {
    if let Some(name) = visit.name() {
        name.map_err(UpstreamError::from)?;
        return Err(ProxyError::NameInTunnel);
    }
    let target = visit.target.clone();
    if let Some(upgrade) = upgrade.clone().filter(|_| {
        visit
            .proxy
            .config
            .intercept
            .covers(target.host(), target.port())
    }) {
        let mut reply = Reply::new(
            Response::new(Content::EMPTY),
            CacheStatus::new(Outcome::Local),
        );
        reply.status.detail = Some("intercepted");
        reply
            .response
            .extensions_mut()
            .insert(Interception { target, upgrade });
        return Ok(reply);
    }
    if visit.is_catch_all() && visit.origin().upstream.is_some() {
        return Err(ProxyError::NoTunnels);
    }
    let authority = format!("{}:{}", visit.target.host(), visit.target.port());
    let (Ok(authority), Some(upgrade)) = (Authority::try_from(authority), upgrade) else {
        return Err(TargetError::InvalidTunnel.into());
    };
    let errand = Errand::new(visit.origin().clone(), visit.peer());
    let (origin, link) = visit
        .proxy
        .egress
        .tunnel(&errand, &authority)
        .await
        .map_err(UpstreamError::from)?;
    let mut status = CacheStatus::forwarded(Outcome::Tunnel, Forward::Method);
    status.detail = Some("tunnel");
    Ok(Reply {
        is_hop: false,
        response: Response::new(Content::EMPTY),
        status,
        link: Some(link),
        tunnel: Some(join(upgrade, origin, visit.proxy.config.timeouts.tunnel)),
    })
}

/// Copies both ways once the client has its response, and gives the bytes that it was sent.
pub fn join<T>(client: OnUpgrade, origin: T, idle: Duration) -> BoxFuture<'static, u64>
where
    T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    Box::pin(async move {
        match client.await {
            Ok(client) => egress::splice(TokioIo::new(client), origin, idle).await,
            Err(_) => 0,
        }
    })
}
