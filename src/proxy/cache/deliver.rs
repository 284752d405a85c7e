//! Streams a client its bytes of an object, and has any that go missing on the way fetched.
//!
//! Invariant: a body is of one version to its end, or else the client sees it aborted.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;
use http_body::Frame;

use super::lookup::Found;
use super::range_fetch::{self, VersionChanged};
use super::refetch::{Refetch, SentDigest};
use crate::accounting::Payer;
use crate::http_cache::{Multipart, ResponseKind};
use crate::proxy::context::body::{Content, Frames};
use crate::proxy::context::error::UpstreamAborted;
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::reply::StoredMeta;
use crate::proxy::context::request::RequestContext;
use crate::store::{BodyError, Chunk, PlannedFetch, Read, Reader};

/// Adds the body to `head`, for a request that has not itself fetched any of it. `None` if the
/// object has been replaced or purged since it was found, and its bytes are already gone.
pub fn from_cache(
    ctx: &Arc<RequestContext>,
    found: &Found,
    kind: ResponseKind,
    head: Response<()>,
) -> Option<Response<Content>> {
    let store = &ctx.proxy.store;
    let mut saved = size_on_the_wire(&head);
    let content = match (found.body_range(&kind, &ctx.request), kind) {
        (_, ResponseKind::MultiRange(parts)) => Content::Chunks(multipart(ctx, found, parts)),
        (None, _) => {
            store.touch(&found.object);
            Content::EMPTY
        }
        (Some(range), _) => {
            match store.read_at_once(&found.object, range.clone(), ctx.takes_files()) {
                Some(chunk) => {
                    saved += chunk.len() as u64;
                    chunk.into()
                }
                None => {
                    Content::Chunks(stream(ctx, found, Reader::new(store, &found.object, range)))
                }
            }
        }
    };
    // From here on, a reader keeps the bytes of an object that is removed.
    if matches!(content, Content::Chunks(_))
        && found.object.is_removed()
        && !found.has_wanted_bytes(ctx)
    {
        return None;
    }
    if ctx.saves_money() {
        ctx.record_saving(saved, 1);
    }
    Some(with_body(ctx, found, head, content))
}

/// Adds the body to `head`, for a request that has started a fetch with `reader`.
pub fn from_fetch(
    ctx: &Arc<RequestContext>,
    found: &Found,
    kind: &ResponseKind,
    head: Response<()>,
    mut reader: Reader,
) -> Response<Content> {
    let content = (found.body_range(kind, &ctx.request)).map_or(Content::EMPTY, |range| {
        reader.seek(range);
        Content::Chunks(stream(ctx, found, reader))
    });
    with_body(ctx, found, head, content)
}

fn with_body(
    ctx: &RequestContext,
    found: &Found,
    mut head: Response<()>,
    content: Content,
) -> Response<Content> {
    if ctx.hop.is_some() {
        head.extensions_mut().insert(StoredMeta {
            price_key: found.object.price_key,
            allowed_clients: found.object.allowed_clients,
            received: found.head.response_time(),
        });
    }
    head.map(|()| content)
}

fn size_on_the_wire(head: &Response<()>) -> u64 {
    let headers = head.headers().iter();
    let lines = headers.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    (lines.sum::<usize>() + "HTTP/1.1 200 OK\r\n\r\n".len()) as u64
}

fn multipart(ctx: &Arc<RequestContext>, found: &Found, multipart: Multipart) -> Frames<Chunk> {
    let text = |bytes: Bytes| stream::iter([Ok(Frame::data(Chunk::Bytes(bytes)))]);
    let parts = multipart.parts.into_iter().map(|(head, range)| {
        let reader = Reader::new(&ctx.proxy.store, &found.object, range);
        // A digest of one part could not show that a new response matches the parts before it.
        text(head).chain(frames(ctx, found, reader, None))
    });
    let parts = stream::iter(parts.collect::<Vec<_>>());
    parts.flatten().chain(text(multipart.end)).boxed()
}

fn stream(ctx: &Arc<RequestContext>, found: &Found, reader: Reader) -> Frames<Chunk> {
    let start = reader.remaining().start;
    let sent_digest = (!found.object.is_resumable()).then(|| SentDigest::new(start).into());
    frames(ctx, found, reader, sent_digest)
}

fn frames(
    ctx: &Arc<RequestContext>,
    found: &Found,
    mut reader: Reader,
    sent_digest: Option<Box<SentDigest>>,
) -> Frames<Chunk> {
    if ctx.takes_files() && sent_digest.is_none() {
        reader.take_files();
    }
    if ctx
        .hop
        .as_ref()
        .is_some_and(|hop| hop.role == PeerRole::Member)
    {
        reader.mark_for_cluster();
    }
    let delivery = Delivery {
        ctx: ctx.clone(),
        found: found.clone(),
        _payer: reader
            .clients()
            .add(ctx.principal.payer(&ctx.proxy.accounting)),
        source: DeliverySource::Cache(reader),
        sent_digest,
        sent: 0,
    };
    let frames = stream::unfold(Some(delivery), |delivery| async {
        let mut delivery = delivery?;
        let frame = delivery.next().await.transpose()?;
        let goes_on = frame.as_ref().is_ok_and(Frame::is_data);
        Some((frame, goes_on.then_some(delivery)))
    });
    frames.fuse().boxed()
}

struct Delivery {
    ctx: Arc<RequestContext>,
    found: Found,
    source: DeliverySource,
    /// Computed only where no validator could show that another response is the same version.
    sent_digest: Option<Box<SentDigest>>,
    sent: u64,
    /// Lets a fetch that another team started run at this client's rate.
    _payer: Arc<Payer>,
}

enum DeliverySource {
    Cache(Reader),
    Refetch(Refetch),
}

impl Delivery {
    async fn next(&mut self) -> Result<Option<Frame<Chunk>>, BodyError> {
        loop {
            let reader = match &mut self.source {
                DeliverySource::Cache(reader) => reader,
                DeliverySource::Refetch(refetch) => {
                    return Ok(refetch.next().await?.map(Chunk::Bytes).map(Frame::data));
                }
            };
            match reader.read(self.ctx.proxy.config.timeouts.join).await {
                Read::Data(data) => {
                    self.sent += data.len() as u64;
                    self.sent_digest.iter_mut().for_each(|it| it.add(&data));
                    return Ok(Some(Frame::data(Chunk::Bytes(data))));
                }
                Read::File(range) => {
                    self.sent += range.len() as u64;
                    return Ok(Some(Frame::data(Chunk::File(range))));
                }
                Read::End { trailers } => return Ok(trailers.map(Frame::trailers)),
                // A retry could keep the client waiting for as long again.
                Read::Fetch(PlannedFetch {
                    failure: Some(error),
                    ..
                }) if UpstreamAborted::is_origin_stall(&error) => return Err(error),
                Read::Fetch(planned) => {
                    range_fetch::spawn(self.ctx.clone(), self.found.clone(), planned)
                }
                Read::Refetch { failure } => {
                    let end = reader.remaining().end;
                    self.source =
                        DeliverySource::Refetch(Box::pin(self.refetch(end, failure)).await?);
                }
                Read::Failed(error) => return Err(error),
            }
        }
    }

    async fn refetch(
        &mut self,
        end: u64,
        failure: Option<BodyError>,
    ) -> Result<Refetch, BodyError> {
        // A body that the origin aborted is not started again, since all of it would be paid twice.
        // One that a peer or another client's limit ended is: this client should not fail for that.
        let may_retry = |error: &BodyError| {
            UpstreamAborted::of(error).is_some_and(|it| it.was_peer)
                || UpstreamAborted::is_refusal(error)
        };
        if let Some(error) = failure.filter(|error| !may_retry(error)) {
            return Err(error);
        }
        let changed = || Arc::new(VersionChanged) as BodyError;
        let sent = self.sent_digest.take().ok_or_else(changed)?;
        (Refetch::start(&self.ctx, &self.found, *sent, end).await?).ok_or_else(changed)
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(sharing) = &self.ctx.proxy.peers.sharing {
            sharing.record_read(&self.found.object);
        }
        if let DeliverySource::Cache(reader) = &self.source
            && let saved @ 1.. = self.sent.saturating_sub(reader.fetched())
            && self.ctx.saves_money()
        {
            self.ctx.record_saving(saved, 0);
        }
    }
}
