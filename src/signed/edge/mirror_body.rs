//! Reads one mirror's response body by offset. Nothing here is verified yet.

use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout_at};

use super::error::MirrorError;
use crate::egress::Download;
use crate::http_cache::ContentRange;

pub struct MirrorBody {
    body: Download,
    /// Received, and not yet read.
    pending: Bytes,
    /// The offsets of all that is still to be read, `pending` included.
    remaining: Range<u64>,
}

impl MirrorBody {
    /// `size` is the signed length of the whole body.
    pub fn new(response: Response<Download>, size: u64) -> Result<Self, MirrorError> {
        let (head, body) = response.into_parts();
        let stated = head.headers.get(CONTENT_LENGTH);
        let remaining = match head.status {
            StatusCode::PARTIAL_CONTENT => ContentRange::from_response(&head)
                .filter(|part| part.length == size)
                .map(|part| part.range),
            StatusCode::NOT_MODIFIED => Some(0..0),
            _ => Some(0..size).filter(|_| stated.is_none_or(|length| length == &size.to_string())),
        };
        Ok(Self {
            body,
            pending: Bytes::new(),
            remaining: remaining.ok_or(MirrorError::Length)?,
        })
    }

    pub fn contains(&self, span: &Range<u64>) -> bool {
        self.remaining.start <= span.start && span.end <= self.remaining.end
    }

    /// Reads the chunks that make up `span`. Skips earlier bytes, which a mirror sends if it
    /// ignores `Range`.
    pub async fn read(&mut self, span: Range<u64>) -> Result<Vec<Bytes>, MirrorError> {
        if !self.contains(&span) {
            return Err(MirrorError::Truncated);
        }
        let read_deadline = ReadDeadline::for_bytes(span.end - self.remaining.start);
        while self.remaining.start < span.start {
            self.take(span.start, &read_deadline).await?;
        }
        let (mut chunks, mut small_chunks) = (Vec::new(), BytesMut::new());
        while self.remaining.start < span.end {
            let chunk = self.take(span.end, &read_deadline).await?;
            if chunk.len() < MIN_UNCOPIED_CHUNK_LEN {
                small_chunks.extend_from_slice(&chunk);
            } else {
                chunks.extend([std::mem::take(&mut small_chunks).freeze(), chunk]);
            }
        }
        chunks.push(small_chunks.freeze());
        chunks.retain(|chunk| !chunk.is_empty());
        Ok(chunks)
    }

    /// The next bytes, up to the offset `end`.
    async fn take(&mut self, end: u64, read_deadline: &ReadDeadline) -> Result<Bytes, MirrorError> {
        while self.pending.is_empty() {
            self.pending = read_deadline
                .next(&mut self.body)
                .await?
                .ok_or(MirrorError::Truncated)?;
        }
        let count = (end - self.remaining.start).min(self.pending.len() as u64);
        self.remaining.start += count;
        Ok(self.pending.copy_to_bytes(count as usize))
    }
}

/// Reads a whole body, but stops once more than `limit` bytes have arrived.
pub async fn read_up_to(mut body: Download, limit: usize) -> Result<Vec<u8>, MirrorError> {
    let read_deadline = ReadDeadline::for_bytes(limit as u64);
    let mut bytes = Vec::new();
    while bytes.len() <= limit
        && let Some(more) = read_deadline.next(&mut body).await?
    {
        bytes.extend_from_slice(&more);
    }
    Ok(bytes)
}

/// Times out a mirror that stops sending, as after an address change, or that sends too slowly.
struct ReadDeadline {
    deadline: Instant,
}

impl ReadDeadline {
    fn for_bytes(count: u64) -> Self {
        let deadline = Instant::now() + READ_TIMEOUT + Duration::from_secs(count / MIN_RATE);
        Self { deadline }
    }

    async fn next(&self, body: &mut Download) -> Result<Option<Bytes>, MirrorError> {
        let limit = self.deadline.min(Instant::now() + READ_TIMEOUT);
        let frame = timeout_at(limit, body.frame())
            .await
            .map_err(|_| MirrorError::Timeout)?;
        let frame = frame.transpose().map_err(|_| MirrorError::Truncated)?;
        Ok(frame.and_then(|frame| frame.into_data().ok()))
    }
}

/// How long a mirror may send nothing when another mirror could be tried.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// A chunk keeps its whole read buffer alive, so chunks smaller than this are copied.
const MIN_UNCOPIED_CHUNK_LEN: usize = 32 * 1024;
/// Bytes a second.
const MIN_RATE: u64 = 2_000;
