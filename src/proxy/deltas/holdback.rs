//! Holds back the last bytes that have been decoded, for two reasons.
//!
//! A client takes a body for complete at its last byte, so that must wait for the SHA-256. And a
//! segment cannot be decoded until all of it has crossed the link, which can take longer than a
//! client will wait: meanwhile the held bytes are released one at a time.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::delta::{DeltaError, MAX_LEAD_LEN};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::upstream_body::DecodedBody;

pub enum Decoded {
    Bytes(Bytes),
    /// The body has matched its SHA-256.
    End,
}

struct Holdback {
    input: mpsc::Receiver<Result<Decoded, UpstreamError>>,
    held: BytesMut,
    has_ended: bool,
}

pub fn channel() -> (mpsc::Sender<Result<Decoded, UpstreamError>>, DecodedBody) {
    let (sender, input) = mpsc::channel(1);
    let holdback = Holdback {
        input,
        held: BytesMut::new(),
        has_ended: false,
    };
    let frames = stream::try_unfold(holdback, async |mut holdback| {
        let bytes = holdback.next().await?;
        Ok(bytes.map(|bytes| (Frame::data(bytes), holdback)))
    });
    (sender, StreamBody::new(frames.fuse().boxed()))
}

impl Holdback {
    async fn next(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        let mut deadline = Instant::now() + MAX_SILENCE;
        while !self.has_ended {
            let keep = match timeout_at(deadline, self.input.recv()).await {
                Ok(decoded) => self.add(decoded.ok_or(DeltaError::Stopped)??),
                Err(_) => {
                    deadline += MAX_SILENCE;
                    self.held.len().saturating_sub(1).max(1)
                }
            };
            if self.held.len() > keep {
                return Ok(Some(self.held.split_to(self.held.len() - keep).freeze()));
            }
        }
        Ok(None)
    }

    /// Returns how many bytes to keep back now.
    fn add(&mut self, decoded: Decoded) -> usize {
        match decoded {
            Decoded::Bytes(bytes) => self.held.extend_from_slice(&bytes),
            Decoded::End => self.has_ended = true,
        }
        if self.has_ended { 0 } else { MAX_LEAD_LEN }
    }
}

/// pip gives up after 15 s.
const MAX_SILENCE: Duration = Duration::from_secs(3);

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn bytes_keep_coming_during_a_wait_but_the_last_needs_the_end() {
        let (sender, mut body) = channel();
        let mut next = async || body.frame().await.unwrap().unwrap().into_data().unwrap();
        let sent = sender.send(Ok(Decoded::Bytes("abc".into())));
        assert!(sent.await.is_ok());
        for expected in ["a", "b"] {
            let start = Instant::now();
            assert_eq!(next().await, expected);
            assert_eq!(start.elapsed(), MAX_SILENCE);
        }
        assert!(
            tokio::time::timeout(10 * MAX_SILENCE, next())
                .await
                .is_err()
        );
        assert!(sender.send(Ok(Decoded::End)).await.is_ok());
        assert_eq!(next().await, "c");
    }
}
