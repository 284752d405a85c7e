//! The body of a response to a client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyStream;

use super::request_log::RequestLog;
use super::upstream_body::UpstreamBody;
use crate::store::{BodyError, Chunk, FileRange};

pub struct Body {
    content: Content,
    /// The rest of a file range that is being copied, because the reader cannot be sent a file.
    unread: Option<FileRange>,
    log: Option<RequestLog>,
}

pub enum Content {
    Whole(Bytes),
    /// Whole, in the memory tier's file.
    File(FileRange),
    /// Straight from the origin, for this client alone.
    Relayed(Box<UpstreamBody>),
    Streamed(Frames),
    /// Streamed, and perhaps in part from the memory tier's file.
    Chunks(Frames<Chunk>),
}

pub type Frames<T = Bytes> = BoxStream<'static, Result<Frame<T>, BodyError>>;

impl Content {
    pub const EMPTY: Self = Self::Whole(Bytes::new());

    pub fn into_frames(self) -> Frames {
        match self {
            Self::Streamed(frames) => frames,
            other => BodyStream::new(Body::new(other, None)).boxed(),
        }
    }

    pub fn into_chunks(self) -> Frames<Chunk> {
        match self {
            Self::Chunks(chunks) => chunks,
            mut other => stream::poll_fn(move |context| other.poll_chunk(context)).boxed(),
        }
    }

    fn poll_chunk(
        &mut self,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Chunk>, BodyError>>> {
        let frame = match self {
            Self::Whole(bytes) if bytes.is_empty() => None,
            Self::Whole(bytes) => Some(Ok(Frame::data(std::mem::take(bytes)))),
            Self::File(range) => {
                let chunk = Chunk::File(range.clone());
                *self = Self::EMPTY;
                return Poll::Ready(Some(Ok(Frame::data(chunk))));
            }
            Self::Relayed(download) => ready!(Pin::new(&mut **download).poll_frame(context))
                .map(|frame| frame.map_err(|error| Arc::new(error) as BodyError)),
            Self::Streamed(frames) => ready!(frames.poll_next_unpin(context)),
            Self::Chunks(chunks) => return chunks.try_poll_next_unpin(context),
        };
        Poll::Ready(frame.map(|frame| Ok(frame?.map_data(Chunk::Bytes))))
    }
}

impl From<Chunk> for Content {
    fn from(chunk: Chunk) -> Self {
        match chunk {
            Chunk::Bytes(bytes) => Self::Whole(bytes),
            Chunk::File(range) => Self::File(range),
        }
    }
}

impl Body {
    pub fn new(content: Content, log: Option<RequestLog>) -> Self {
        Self {
            content,
            unread: None,
            log,
        }
    }

    fn resolve_file(&mut self, frame: Frame<Chunk>) -> Result<Frame<Bytes>, BodyError> {
        let mut file = None;
        let frame = frame.map_data(|chunk| match chunk {
            Chunk::Bytes(bytes) => bytes,
            Chunk::File(range) => {
                file = Some(range);
                Bytes::new()
            }
        });
        file.map_or(Ok(frame), |range| self.read_file(range).map(Frame::data))
    }

    fn read_file(&mut self, range: FileRange) -> Result<Bytes, BodyError> {
        if let Some(queue) = self.log.as_ref().and_then(RequestLog::sendfile_queue) {
            return Ok(queue.push(range));
        }
        let bytes = range.read().map_err(|error| Arc::new(error) as BodyError)?;
        self.unread = (bytes.len() < range.len()).then(|| range.slice(bytes.len()..range.len()));
        Ok(bytes)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let frame = match self.unread.take() {
            Some(range) => Some(self.read_file(range).map(Frame::data)),
            None => ready!(self.content.poll_chunk(context)).map(|frame| self.resolve_file(frame?)),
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
            Content::Whole(bytes) => bytes.is_empty() && self.unread.is_none(),
            Content::Relayed(download) => download.is_end_stream(),
            Content::File(_) | Content::Streamed(_) | Content::Chunks(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        let unread = self.unread.as_ref().map_or(0, FileRange::len);
        match &self.content {
            Content::Whole(bytes) => SizeHint::with_exact((bytes.len() + unread) as u64),
            Content::File(range) => SizeHint::with_exact(range.len() as u64),
            Content::Relayed(download) => download.size_hint(),
            Content::Streamed(_) | Content::Chunks(_) => SizeHint::default(),
        }
    }
}
