//! Reads one mirror's response body by offset. Nothing here is verified yet.

use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout_at};

use super::fault::Fault;
use crate::egress::Download;
use crate::rules::ContentRange;

pub struct Source {
    body: Download,
    /// Received, and not yet read.
    pending: Bytes,
    /// The offsets of all that is still to be read, `pending` included.
    remaining: Range<u64>,
}

impl Source {
    /// `size` is the signed length of the whole body.
    pub fn new(response: Response<Download>, size: u64) -> Result<Self, Fault> {
        let (head, body) = response.into_parts();
        let stated = head.headers.get(CONTENT_LENGTH);
        let remaining = match head.status {
            StatusCode::PARTIAL_CONTENT => ContentRange::of(&head)
                .filter(|part| part.length == size)
                .map(|part| part.range),
            StatusCode::NOT_MODIFIED => Some(0..0),
            _ => Some(0..size).filter(|_| stated.is_none_or(|length| length == &size.to_string())),
        };
        Ok(Self {
            body,
            pending: Bytes::new(),
            remaining: remaining.ok_or(Fault::Length)?,
        })
    }

    pub fn offers(&self, span: &Range<u64>) -> bool {
        self.remaining.start <= span.start && span.end <= self.remaining.end
    }

    /// Reads the chunks that make up `span`. Skips earlier bytes, which a mirror sends if it
    /// ignores `Range`.
    pub async fn read(&mut self, span: Range<u64>) -> Result<Vec<Bytes>, Fault> {
        if !self.offers(&span) {
            return Err(Fault::Cut);
        }
        let pace = Pace::for_bytes(span.end - self.remaining.start);
        while self.remaining.start < span.start {
            self.take(span.start, &pace).await?;
        }
        let (mut chunks, mut scraps) = (Vec::new(), BytesMut::new());
        while self.remaining.start < span.end {
            let chunk = self.take(span.end, &pace).await?;
            if chunk.len() < SCRAP {
                scraps.extend_from_slice(&chunk);
            } else {
                chunks.extend([std::mem::take(&mut scraps).freeze(), chunk]);
            }
        }
        chunks.push(scraps.freeze());
        chunks.retain(|chunk| !chunk.is_empty());
        Ok(chunks)
    }

    /// The next bytes, up to the offset `end`.
    async fn take(&mut self, end: u64, pace: &Pace) -> Result<Bytes, Fault> {
        while self.pending.is_empty() {
            self.pending = pace.next(&mut self.body).await?.ok_or(Fault::Cut)?;
        }
        let count = (end - self.remaining.start).min(self.pending.len() as u64);
        self.remaining.start += count;
        Ok(self.pending.copy_to_bytes(count as usize))
    }
}

/// Reads a whole body, but stops once more than `limit` bytes have arrived.
pub async fn read_up_to(mut body: Download, limit: usize) -> Result<Vec<u8>, Fault> {
    let pace = Pace::for_bytes(limit as u64);
    let mut bytes = Vec::new();
    while bytes.len() <= limit
        && let Some(more) = pace.next(&mut body).await?
    {
        bytes.extend_from_slice(&more);
    }
    Ok(bytes)
}

/// Times out a mirror that stops sending, as after an address change, or that sends too slowly.
struct Pace {
    deadline: Instant,
}

impl Pace {
    fn for_bytes(count: u64) -> Self {
        let deadline = Instant::now() + SILENCE + Duration::from_secs(count / SLOWEST_RATE);
        Self { deadline }
    }

    async fn next(&self, body: &mut Download) -> Result<Option<Bytes>, Fault> {
        let limit = self.deadline.min(Instant::now() + SILENCE);
        let frame = timeout_at(limit, body.frame())
            .await
            .map_err(|_| Fault::Slow)?;
        let frame = frame.transpose().map_err(|_| Fault::Cut)?;
        Ok(frame.and_then(|frame| frame.into_data().ok()))
    }
}

/// How long a mirror may send nothing when another mirror could be tried.
pub const SILENCE: Duration = Duration::from_secs(10);
/// A chunk keeps its whole read buffer alive, so chunks smaller than this are copied.
const SCRAP: usize = 32 * 1024;
/// Bytes a second.
const SLOWEST_RATE: u64 = 2_000;
