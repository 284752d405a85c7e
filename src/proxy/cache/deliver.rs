//! Gives a client its bytes of an object, and fetches any that go missing on the way.
//!
//! Invariant: a body is of one version to its end, or else the client sees it break off.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;
use http_body::Frame;
use tokio::time::timeout;

use super::lookup::Found;
use super::range_fetch::{self, Cut};
use super::refetch::{Refetch, SentDigest};
use crate::http_cache::{Multipart, ResponseKind};
use crate::proxy::context::body::{Content, Frames};
use crate::proxy::context::reply::StoredMeta;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::Forward;
use crate::proxy::upstream;
use crate::store::{BodyError, CoalesceKey, CoalesceRole, Cursor, FetchResult, Read, Reader};

/// What has been fetched for this very request.
pub enum Bought {
    Nothing,
    Range(Range<u64>, Cursor),
}

/// Puts the body that `answer` calls for under `head`.
pub fn respond(
    ctx: &Arc<RequestContext>,
    found: &Found,
    answer: ResponseKind,
    mut head: Response<()>,
    bought: Bought,
) -> Response<Content> {
    let store = &ctx.proxy.store;
    let mut saved = matches!(bought, Bought::Nothing).then(|| size_on_the_wire(&head));
    let content = match (found.range_of(&answer, &ctx.request), answer, bought) {
        (_, ResponseKind::MultiRange(parts), _) => Content::Streamed(multipart(ctx, found, parts)),
        (None, _, Bought::Nothing) => {
            store.touch(&found.object);
            Content::EMPTY
        }
        (None, _, Bought::Range(..)) => Content::EMPTY,
        (Some(range), _, Bought::Nothing) => match store.read_at_once(&found.object, range.clone())
        {
            Some(bytes) => {
                saved = saved.map(|head| head + bytes.len() as u64);
                Content::Whole(bytes)
            }
            None => Content::Streamed(Delivery::new(ctx, found, range).frames()),
        },
        (Some(range), _, Bought::Range(bought, cursor)) => {
            let mut delivery = Delivery::new(ctx, found, range);
            delivery.read_from(&bought, cursor);
            Content::Streamed(delivery.frames())
        }
    };
    if let Some(bytes) = saved.filter(|_| ctx.saves_money()) {
        ctx.route().savings.record_response(bytes);
    }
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
    let fields = head.headers().iter();
    let lines = fields.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    (lines.sum::<usize>() + "HTTP/1.1 200 OK\r\n\r\n".len()) as u64
}

fn multipart(ctx: &Arc<RequestContext>, found: &Found, multipart: Multipart) -> Frames {
    let text = |bytes: Bytes| stream::iter([Ok(Frame::data(bytes))]);
    let parts = multipart
        .parts
        .into_iter()
        .map(|(head, range)| text(head).chain(Delivery::new(ctx, found, range).frames()));
    let parts: Vec<_> = parts.collect();
    stream::iter(parts)
        .flatten()
        .chain(text(multipart.end))
        .boxed()
}

struct Delivery {
    visit: Arc<RequestContext>,
    found: Found,
    reader: Reader,
    /// Kept only where no validator could show that another response is the same.
    proof: Option<Box<SentDigest>>,
    catching_up: Option<Refetch>,
    /// Where the last gap began, and how often it has been fetched to no avail.
    stuck: Option<(u64, u32)>,
    sent: u64,
    bought: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("the origin did not send the rest of the version that the client was reading")]
struct Discontinued;

impl Delivery {
    fn new(ctx: &Arc<RequestContext>, found: &Found, range: Range<u64>) -> Self {
        Self {
            proof: (!found.object.is_resumable()).then(|| SentDigest::new(range.start).into()),
            reader: Reader::new(&ctx.proxy.store, &found.object, range),
            visit: ctx.clone(),
            found: found.clone(),
            catching_up: None,
            stuck: None,
            sent: 0,
            bought: 0,
        }
    }

    fn read_from(&mut self, fetch: &Range<u64>, cursor: Cursor) {
        self.bought = self.bought.saturating_add(fetch.end - fetch.start);
        self.reader.follow(cursor);
    }

    fn frames(self) -> Frames {
        let frames = stream::unfold(Some(self), |delivery| async {
            let mut delivery = delivery?;
            let frame = delivery.next().await.transpose()?;
            let goes_on = frame.as_ref().is_ok_and(Frame::is_data);
            Some((frame, goes_on.then_some(delivery)))
        });
        frames.fuse().boxed()
    }

    async fn next(&mut self) -> Result<Option<Frame<Bytes>>, BodyError> {
        let mut _landing = None;
        loop {
            if let Some(catch_up) = &mut self.catching_up {
                return Ok(catch_up.next().await?.map(Frame::data));
            }
            match self.reader.read().await {
                Read::Data(data) => {
                    self.sent += data.len() as u64;
                    self.proof.iter_mut().for_each(|proof| proof.add(&data));
                    return Ok(Some(Frame::data(data)));
                }
                Read::End { trailers } => return Ok(trailers.map(Frame::trailers)),
                Read::Gap { range, failure } => {
                    _landing = Box::pin(self.bridge(range, failure)).await?
                }
            }
        }
    }

    /// Sets the missing bytes on their way. If another client has, its landing keeps them at hand.
    async fn bridge(
        &mut self,
        gap: Range<u64>,
        failure: Option<BodyError>,
    ) -> Result<Option<FetchResult>, BodyError> {
        let cut = failure.as_ref().and_then(|it| it.downcast_ref::<Cut>());
        let (avoid, was_hop) = cut.map_or((None, false), |cut| (cut.link, cut.was_hop));
        if let Some(proof) = self.proof.take() {
            // What the origin broke off is not started again, since it would be bought twice.
            failure.filter(|_| !was_hop).map_or(Ok(()), Err)?;
            let catch_up = Refetch::start(&self.visit, &self.found, *proof, self.reader.left().end);
            self.catching_up = Some(catch_up.await?.ok_or_else(discontinued)?);
            self.bought = u64::MAX;
            return Ok(None);
        }
        let tries = self
            .stuck
            .filter(|(at, _)| *at == gap.start)
            .map_or(0, |(_, tries)| tries + 1);
        self.stuck = Some((gap.start, tries));
        if tries >= MOST_TRIES {
            return Err(failure.unwrap_or_else(discontinued));
        }
        let ctx = self.visit.clone();
        let (store, tag) = (
            &ctx.proxy.store,
            CoalesceKey::of_gap(&self.found.object, gap.start),
        );
        let guard = match store.inflight.join(&ctx.key, tag, true) {
            CoalesceRole::Lead(guard) => guard,
            CoalesceRole::Follow(follower) if tries == 0 => {
                let fetched = timeout(ctx.proxy.config.timeouts.join, follower.landing());
                return Ok(fetched.await.ok().flatten());
            }
            CoalesceRole::Follow(_) => store.inflight.uncoalesced(&ctx.key),
        };
        let mut upstream_request = range_fetch::request(&ctx, &self.found.head, &gap);
        (
            upstream_request.options.try_last,
            upstream_request.may_ask_caches,
        ) = (avoid, !was_hop);
        let response = upstream::send(upstream_request, &ctx)
            .await
            .map_err(|error| Arc::new(error) as BodyError)?;
        let range =
            range_fetch::brought(&ctx, &self.found, &gap, &response).ok_or_else(discontinued)?;
        let filling = store.extend(&self.found.object, range.clone(), response.store_in);
        self.read_from(
            &range,
            range_fetch::fill(filling, guard, response, Forward::Partial),
        );
        Ok(None)
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(sharing) = &self.visit.proxy.peers.sharing {
            sharing.record_read(&self.found.object);
        }
        if self.visit.saves_money() && self.sent > self.bought {
            self.visit
                .route()
                .savings
                .record_bytes(self.sent - self.bought);
        }
    }
}

fn discontinued() -> BodyError {
    Arc::new(Discontinued)
}

/// For one gap, without a byte of progress.
const MOST_TRIES: u32 = 3;
