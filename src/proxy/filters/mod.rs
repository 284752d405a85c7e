//! Stages that check or change a body as it streams, from upstream or to a client.

pub mod digest;
pub mod index;
pub mod notice;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body::Frame;

use super::context::body::Frames;
use crate::store::BodyError;

pub trait BodyFilter: Send + Sized + 'static {
    /// Takes some or all of `input`, and returns the output so far, which may be empty.
    fn step(&mut self, input: &mut Bytes) -> impl Future<Output = Output> + Send;

    /// Returns the rest of the output, once the input has ended.
    fn finish(self) -> impl Future<Output = Output> + Send;

    /// Passes `body` through the filter, with back-pressure. Trailers are dropped.
    fn apply(self, body: Frames) -> Frames {
        let filtered = Filtered {
            body,
            input: Bytes::new(),
            filter: Some(self),
        };
        stream::try_unfold(filtered, Filtered::next).fuse().boxed()
    }
}

type Output = Result<Bytes, BodyError>;

struct Filtered<F> {
    body: Frames,
    input: Bytes,
    /// `None` once it has finished.
    filter: Option<F>,
}

impl<F: BodyFilter> Filtered<F> {
    async fn next(mut self) -> Result<Option<(Frame<Bytes>, Self)>, BodyError> {
        while let Some(mut filter) = self.filter.take() {
            // A large body that is all in memory must not keep the thread to itself.
            tokio::task::coop::consume_budget().await;
            let output = if self.read_input().await? {
                let output = filter.step(&mut self.input).await?;
                self.filter = Some(filter);
                output
            } else {
                filter.finish().await?
            };
            if !output.is_empty() {
                return Ok(Some((Frame::data(output), self)));
            }
        }
        Ok(None)
    }

    /// Returns false at the end of the body.
    async fn read_input(&mut self) -> Result<bool, BodyError> {
        while self.input.is_empty() {
            let Some(frame) = self.body.try_next().await? else {
                return Ok(false);
            };
            self.input = frame.into_data().unwrap_or_default();
        }
        Ok(true)
    }
}
