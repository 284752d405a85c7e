//! Message bodies: whole ones, and ones that a scenario feeds piece by piece.

use std::io;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::sync::mpsc;

use super::soon;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub(super) fn whole(bytes: Bytes) -> Body {
    Full::new(bytes)
        .map_err(|never| match never {})
        .boxed_unsync()
}

/// The writing end of a body. Dropping it ends the body cleanly.
pub struct Feed(mpsc::Sender<io::Result<Frame<Bytes>>>);

impl Feed {
    pub fn new() -> (Self, Body) {
        let (sender, mut receiver) = mpsc::channel(1);
        let frames = stream::poll_fn(move |context| receiver.poll_recv(context));
        (Self(sender), StreamBody::new(frames).boxed_unsync())
    }

    pub async fn send(&self, bytes: impl Into<Bytes>) {
        assert!(self.offer(bytes).await, "the body's reader has gone");
    }

    /// Sends `bytes`, and says whether the reader was still there.
    pub async fn offer(&self, bytes: impl Into<Bytes>) -> bool {
        self.push(Ok(Frame::data(bytes.into()))).await
    }

    pub fn finish(self) {}

    pub async fn finish_with_trailer(self, name: &'static str, value: &'static str) {
        let field = (
            HeaderName::from_static(name),
            HeaderValue::from_static(value),
        );
        let trailers = Frame::trailers(HeaderMap::from_iter([field]));
        assert!(self.push(Ok(trailers)).await, "the body's reader has gone");
    }

    /// Breaks the transfer. Bytes that the peer has not yet read may be lost with it.
    pub async fn abort(self) {
        self.push(Err(io::ErrorKind::ConnectionAborted.into()))
            .await;
    }

    async fn push(&self, frame: io::Result<Frame<Bytes>>) -> bool {
        soon("room in a body", self.0.send(frame)).await.is_ok()
    }
}

/// The same `size` bytes each time, with no period, so that a misplaced slice shows.
pub fn content(size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    SmallRng::seed_from_u64(size as u64).fill_bytes(&mut bytes);
    bytes.into()
}

pub const fn kilobytes(count: usize) -> usize {
    count * 1_000
}

pub const fn megabytes(count: usize) -> usize {
    count * 1_000_000
}

pub const fn mebibytes(count: usize) -> usize {
    count << 20
}
