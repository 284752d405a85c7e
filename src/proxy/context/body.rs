//! The body of a response to a client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http_body::{Frame, SizeHint};
use http_body_util::BodyStream;

use super::request_log::RequestLog;
use super::upstream_body::UpstreamBody;
use crate::store::BodyError;

pub struct Body {
    content: Content,
    log: Option<RequestLog>,
}

pub enum Content {
    Whole(Bytes),
    /// Straight from the origin, for this client alone.
    Relayed(Box<UpstreamBody>),
    Streamed(Frames),
}

pub type Frames = BoxStream<'static, Result<Frame<Bytes>, BodyError>>;

impl Content {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub fn into_frames(self) -> Frames {
        match self {
            Self::Streamed(frames) => frames,
            other => BodyStream::new(Body::new(other, None)).boxed(),
        }
    }
}

impl Body {
    pub fn new(content: Content, log: Option<RequestLog>) -> Self {
        Self { content, log }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let frame = match &mut self.content {
            Content::Whole(bytes) if bytes.is_empty() => None,
            Content::Whole(bytes) => Some(Ok(Frame::data(std::mem::take(bytes)))),
            Content::Relayed(download) => ready!(Pin::new(&mut **download).poll_frame(context))
                .map(|frame| frame.map_err(|error| Arc::new(error) as BodyError)),
            Content::Streamed(frames) => ready!(frames.poll_next_unpin(context)),
        };
        match (&frame, &mut self.log) {
            (Some(Ok(frame)), Some(log)) => {
                log.add_bytes(frame.data_ref().map_or(0, Bytes::len) as u64);
            }
            (Some(Err(failure)), Some(log)) => log.record_abort(failure),
            _ => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Whole(bytes) => bytes.is_empty(),
            Content::Relayed(download) => download.is_end_stream(),
            Content::Streamed(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Relayed(download) => download.size_hint(),
            Content::Streamed(_) => SizeHint::default(),
        }
    }
}
