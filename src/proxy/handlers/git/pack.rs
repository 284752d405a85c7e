//! Answers a fetch with the pack that an equal request was sent.
//!
//! Invariant: git reports most errors inside a 200. A response that holds one, or that ends early,
//! is purged before its client sees that.

use std::sync::Arc;

use bytes::Bytes;
use http::header::ACCEPT_ENCODING;
use http::{HeaderValue, StatusCode};

use super::pkt_line::ResponseScanner;
use super::refs::{self, ReadAccess};
use super::subrequest;
use super::upload_pack::UploadPackCommand;
use crate::proxy::cache;
use crate::proxy::context::body::Content;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::BodyFilter;
use crate::proxy::upstream::git::GitRequest;
use crate::store::BodyError;

pub async fn respond(
    ctx: &RequestContext,
    repository: &str,
    command: &UploadPackCommand,
    body: Bytes,
) -> Result<Reply, ProxyError> {
    if let ReadAccess::NotGranted(_) = refs::check_access(ctx, repository).await? {
        // The upstream's answer to this very request tells the client why.
        return subrequest::relay(ctx, GitRequest::Read, subrequest::upload(body)).await;
    }
    let mut headers = subrequest::headers(ctx);
    headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    let key = format!("{}#{}", ctx.url, command.digest);
    let ctx = subrequest::new(ctx, &key, headers, GitRequest::Pack(body));
    let mut reply = cache::respond(&ctx).await?;
    if reply.response.status() == StatusCode::OK {
        let check = PackCheck {
            ctx,
            scanner: Some(ResponseScanner::new(command.is_done)),
        };
        let checked = |content: Content| Content::Streamed(check.apply(content.into_frames()));
        reply.response = reply.response.map(checked);
    }
    Ok(reply)
}

struct PackCheck {
    ctx: Arc<RequestContext>,
    /// `None` once the response has been purged.
    scanner: Option<ResponseScanner>,
}

impl BodyFilter for PackCheck {
    async fn step(&mut self, input: &mut Bytes) -> Result<Bytes, BodyError> {
        let chunk = std::mem::take(input);
        if self.scanner.take_if(|it| !it.scan(&chunk)).is_some() {
            self.ctx.purge().await;
        }
        Ok(chunk)
    }

    async fn finish(self) -> Result<Bytes, BodyError> {
        if self.scanner.is_some_and(|it| !it.is_complete()) {
            self.ctx.purge().await;
        }
        Ok(Bytes::new())
    }
}
