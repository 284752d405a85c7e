//! What a body passes through on its way to a client.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{StatusCode, response};
use http_body::Frame;
use http_body_util::BodyExt;

use crate::http_cache::ContentRange;
use crate::presets::{ContentDigest, Rewriter};
use crate::proxy::context::body::{Body, Content};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::request::RequestContext;
use crate::store::{BodyError, PurgeMode, PurgeScope};

pub fn rewritten(content: Content, rewriter: Rewriter) -> Content {
    let start = (pieces(content), Bytes::new(), Some(rewriter));
    let output = stream::try_unfold(start, async |(mut pieces, mut input, rewriter)| {
        let Some(mut rewriter) = rewriter else {
            return Ok(None);
        };
        // A large page that is all in memory must not keep the thread to itself.
        tokio::task::coop::consume_budget().await;
        let (output, rewriter) = match next_input(&mut pieces, &mut input).await? {
            true => (rewriter.step(&mut input), Some(rewriter)),
            false => (rewriter.finish(), None),
        };
        let output = output.map_err(|error| Arc::new(error) as BodyError)?;
        Ok(Some((Bytes::from(output), (pieces, input, rewriter))))
    });
    streamed(output.try_filter(|output| std::future::ready(!output.is_empty())))
}

async fn next_input(pieces: &mut Pieces, input: &mut Bytes) -> Result<bool, BodyError> {
    while input.is_empty() {
        match pieces.try_next().await? {
            Some(piece) => *input = piece,
            None => return Ok(false),
        }
    }
    Ok(true)
}

/// A whole body that fails its digest is dropped from the store, and its last piece is never sent.
/// If that is also its first, the client gets an error in place of the response.
pub async fn verified(
    ctx: &Arc<RequestContext>,
    head: &response::Parts,
    content: Content,
    digest: &ContentDigest,
) -> Result<Content, ProxyError> {
    let is_all = |part: ContentRange| part.range == (0..part.length);
    if head.status != StatusCode::OK && !ContentRange::from_response(head).is_some_and(is_all) {
        return Ok(content);
    }
    let length = || {
        head.headers
            .get(CONTENT_LENGTH)?
            .to_str()
            .ok()?
            .parse()
            .ok()
    };
    let check = Check {
        pieces: pieces(content),
        hasher: Some(digest.hasher()),
        left: length().unwrap_or(u64::MAX),
        digest: digest.clone(),
        visit: ctx.clone(),
    };
    let mut checked = stream::try_unfold(check, Check::next).fuse().boxed();
    let first = checked.try_next().await.map_err(ProxyError::BadBody)?;
    Ok(streamed(stream::iter(first.map(Ok)).chain(checked)))
}

struct Check {
    pieces: Pieces,
    /// `None` once the body has passed.
    hasher: Option<ring::digest::Context>,
    left: u64,
    digest: ContentDigest,
    visit: Arc<RequestContext>,
}

impl Check {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, BodyError> {
        let Some(mut hasher) = self.hasher.take() else {
            return Ok(None);
        };
        let piece = self.pieces.try_next().await?;
        if let Some(piece) = &piece {
            hasher.update(piece);
            self.left = self.left.saturating_sub(piece.len() as u64);
        }
        if piece.is_some() && self.left > 0 {
            self.hasher = Some(hasher);
        } else if let Err(mismatch) = self.digest.check(hasher) {
            tracing::warn!("{}: {mismatch}", self.visit.url.origin());
            forget(&self.visit).await;
            return Err(Arc::new(mismatch));
        }
        Ok(piece.map(|piece| (piece, self)))
    }
}

/// Drops what is stored under the request's key.
pub async fn forget(ctx: &RequestContext) {
    let (store, key) = (ctx.proxy.store.clone(), ctx.key.clone());
    if ctx.hop.is_none() {
        (ctx.proxy.peers).broadcast_purge(PurgeScope::Key(&key), PurgeMode::Hard);
    }
    let purge = move || store.purge(PurgeScope::Key(&key), PurgeMode::Hard);
    if let Ok(Err(error)) = tokio::task::spawn_blocking(purge).await {
        tracing::warn!("cannot remove a bad copy from the disk: {error}");
    }
}

type Pieces = stream::BoxStream<'static, Result<Bytes, BodyError>>;

fn pieces(content: Content) -> Pieces {
    Body::new(content, None).into_data_stream().boxed()
}

fn streamed(pieces: impl Stream<Item = Result<Bytes, BodyError>> + Send + 'static) -> Content {
    Content::Streamed(pieces.map_ok(Frame::data).fuse().boxed())
}
