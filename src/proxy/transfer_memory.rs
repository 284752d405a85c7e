//! Limits the memory that a transfer holds while one of its ends is slow or has stalled.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::Body as _;
use tokio::sync::oneshot;

use super::context::body::{Content, Frames};
use super::context::error::{ProxyError, UpstreamError};
use super::context::reply::Reply;
use super::context::shared::Proxy;
use crate::store::{Chunk, MemoryPermit, Store};

/// Whether the reply takes memory for longer than it takes to write it.
pub fn is_transfer(reply: &Reply) -> bool {
    reply.tunnel.is_some()
        || match reply.response.body() {
            Content::Whole(_) | Content::File(_) => false,
            Content::Relayed(body) => body.size_hint().upper().is_none_or(|it| it > MAX_SHORT_LEN),
            Content::Streamed(_) | Content::Chunks(_) => true,
        }
}

/// Reserves memory for a transfer, which may mean waiting, or an error in place of the reply.
pub async fn admit(proxy: &Proxy, mut reply: Reply) -> Result<Reply, ProxyError> {
    let limit = &proxy.store.memory_limit;
    let permit = match reply.response.body() {
        _ if reply.tunnel.is_some() => limit.reserve_for_tunnel().await,
        Content::Relayed(body) => limit.reserve_for_fetch(body.size_hint().upper()).await,
        _ => limit.reserve_for_reader().await,
    };
    let permit = permit.map_err(UpstreamError::from)?;
    if let Some(tunnel) = reply.tunnel.take() {
        reply.tunnel = Some(Box::pin(async move { (permit, tunnel.await).1 }));
    } else if permit.is_some() || !matches!(reply.response.body(), Content::Relayed(_)) {
        let body = reply.response.body_mut();
        let frames = std::mem::replace(body, Content::EMPTY).into_chunks();
        *body = Content::Chunks(one_chunk_at_a_time(frames, proxy.store.clone(), permit));
    }
    Ok(reply)
}

/// Reserves memory for a request's body, which may mean waiting, or an error.
pub async fn admit_upload(
    proxy: &Proxy,
    length: Option<u64>,
) -> Result<Option<MemoryPermit>, UpstreamError> {
    Ok(proxy.store.memory_limit.reserve_for_fetch(length).await?)
}

/// hyper takes chunks until its buffer is full. When memory is short, it gets the next only once it
/// has written the last.
fn one_chunk_at_a_time(
    frames: Frames<Chunk>,
    store: Arc<Store>,
    permit: Option<MemoryPermit>,
) -> Frames<Chunk> {
    let start = (frames, store, permit, None::<oneshot::Receiver<()>>);
    let frames = stream::unfold(start, async |(mut frames, store, permit, written)| {
        if let Some(written) = written {
            let _ = written.await;
        }
        let (mut frame, mut written) = (frames.next().await?, None);
        if store.are_buffers_short()
            && let Some(Chunk::Bytes(data)) = frame.as_mut().ok().and_then(|frame| frame.data_mut())
        {
            let (_dropped, receiver) = oneshot::channel();
            let bytes = std::mem::take(data);
            (*data, written) = (
                Bytes::from_owner(WatchedChunk { bytes, _dropped }),
                Some(receiver),
            );
        }
        Some((frame, (frames, store, permit, written)))
    });
    frames.fuse().boxed()
}

struct WatchedChunk {
    bytes: Bytes,
    _dropped: oneshot::Sender<()>,
}

impl AsRef<[u8]> for WatchedChunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

const MAX_SHORT_LEN: u64 = 16 * 1024;
