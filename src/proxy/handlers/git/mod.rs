//! The `git` preset: fetches over smart HTTP, and LFS downloads. Everything else passes through.
//!
//! Invariant: stored content goes only to a client that the upstream lets read the repository. The
//! upstream is asked every time, and only in an outage does its last answer stand in.

mod lfs;
mod object_check;
mod pack;
mod pkt_line;
mod refs;
mod subrequest;
mod ticket;
mod upload_pack;

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::header::{CACHE_CONTROL, ETAG, LOCATION};
use http::{HeaderValue, Method, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Incoming;
use tokio::time::timeout;

use self::upload_pack::UploadPackCommand;
use crate::egress::Upload;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::upstream::git::{GitRequest, OriginalStatus};

/// A request that this preset answers. `repository` is a URL with no slash at the end.
pub struct GitEndpoint<'a> {
    repository: &'a str,
    service: GitService<'a>,
}

enum GitService<'a> {
    Advertisement,
    UploadPack,
    LfsBatch,
    LfsObject { oid: &'a str },
}

impl<'a> GitEndpoint<'a> {
    pub fn of(ctx: &'a RequestContext) -> Option<Self> {
        if !ctx.origin().has_preset("git") {
            return None;
        }
        let (url, method) = (ctx.url.as_str(), &ctx.request.method);
        let ending = |wanted, suffix| url.strip_suffix(suffix).filter(|_| method == wanted);
        let (repository, service) = if let Some(it) = ending(Method::GET, refs::ADVERTISEMENT) {
            (it, GitService::Advertisement)
        } else if let Some(it) = ending(Method::POST, "/git-upload-pack") {
            (it, GitService::UploadPack)
        } else if let Some(it) = ending(Method::POST, "/info/lfs/objects/batch") {
            (it, GitService::LfsBatch)
        } else {
            let (it, oid) = (url.rsplit_once(lfs::OBJECTS)).filter(|_| method == Method::GET)?;
            (it, GitService::LfsObject { oid })
        };
        (!repository.contains('?')).then_some(Self {
            repository,
            service,
        })
    }

    pub async fn respond(
        self,
        ctx: &Arc<RequestContext>,
        body: Incoming,
    ) -> Result<Reply, ProxyError> {
        let repository = self.repository;
        let reply = match self.service {
            GitService::Advertisement => refs::respond(ctx, repository, None).await,
            GitService::LfsObject { oid } => lfs::download(ctx, repository, oid).await,
            GitService::LfsBatch => match read(ctx, body).await {
                Ok(body) => lfs::batch(ctx, repository, body).await,
                Err(rest) => subrequest::relay(ctx, GitRequest::Write, rest).await,
            },
            GitService::UploadPack => match read(ctx, body).await {
                Ok(body) => upload_pack(ctx, repository, body).await,
                Err(rest) => subrequest::relay(ctx, GitRequest::Read, rest).await,
            },
        };
        reply.map(|reply| for_client(ctx, reply))
    }
}

async fn upload_pack(
    ctx: &Arc<RequestContext>,
    repository: &str,
    body: Bytes,
) -> Result<Reply, ProxyError> {
    match UploadPackCommand::parse(&ctx.request.headers, &body) {
        Some(command) if command.lists_refs => {
            refs::respond(ctx, repository, Some((&command, body))).await
        }
        Some(command) => pack::respond(ctx, repository, &command, body).await,
        None => subrequest::relay(ctx, GitRequest::Read, subrequest::upload(body)).await,
    }
}

/// The whole body. If it is too long, too slow or broken, all of it is given back to be streamed.
async fn read(ctx: &RequestContext, mut body: Incoming) -> Result<Bytes, Upload> {
    let (mut start, mut failure) = (BytesMut::new(), None);
    while start.len() <= MAX_REQUEST_LEN && failure.is_none() {
        match timeout(ctx.proxy.config.timeouts.idle, body.frame()).await {
            Ok(None) => return Ok(start.freeze()),
            Ok(Some(Ok(frame))) => start.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Ok(Some(Err(error))) => failure = Some(Err(error)),
            Err(_) => break,
        }
    }
    let start = stream::iter([Ok(Frame::data(start.freeze()))].into_iter().chain(failure));
    Err(Upload::new(StreamBody::new(
        start.chain(BodyStream::new(body)),
    )))
}

/// Undoes what was meant for the cache, and keeps a client that is redirected on the proxy.
fn for_client(ctx: &RequestContext, mut reply: Reply) -> Reply {
    let response = &mut reply.response;
    if let Some(&OriginalStatus(status)) = response.extensions().get() {
        *response.status_mut() = status;
    }
    let is_redirect = response.status().is_redirection();
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.remove(ETAG);
    if let Some(location) = headers.get_mut(LOCATION).filter(|_| is_redirect) {
        let urls = ctx.route().mirror_urls(&ctx.url);
        let own = (location.to_str().ok())
            .and_then(|old| urls.to_client_url(&urls.upstream_url(None).join(old)?));
        if let Some(own) = own.and_then(|own| HeaderValue::try_from(own).ok()) {
            *location = own;
        }
    }
    reply
}

/// Whether the upstream could not say yes or no.
fn is_outage(outcome: &Result<Reply, ProxyError>) -> bool {
    match outcome {
        Ok(reply) => {
            let status = reply.response.status();
            status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
        }
        Err(_) => true,
    }
}

/// Enough to ask for 80,000 commits.
const MAX_REQUEST_LEN: usize = 4 << 20;
