//! Encodes a response for a child that has asked for a delta.
//!
//! Only responses that may be cached are encoded. Others may be live streams, which must not be
//! delayed, or may mix secrets with an attacker's text, which compression would expose.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{Method, Response, StatusCode};
use http_body::Frame;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::bases;
use super::claims::{DeltaRequest, DeltaResponse};
use super::stored_base::StoredBase;
use crate::delta::{BaseSource, DeltaEncoder, DeltaFrame, FinishedJob, PayloadKey, SegmentJob};
use crate::http_cache;
use crate::peers::deltas::{Deltas, RecentDeltaKey};
use crate::peers::hop::Claims;
use crate::proxy::context::body::{Content, Frames};
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::reply::StoredMeta;
use crate::proxy::context::request::RequestContext;
use crate::store::BodyError;

pub struct DeltaSender {
    request: DeltaRequest,
    key: PayloadKey,
    bases: Vec<(usize, Arc<StoredBase>)>,
}

struct EncodingTask {
    deltas: Arc<Deltas>,
    body: Frames,
    output: mpsc::Sender<Result<Bytes, BodyError>>,
    /// What has been sent so far, while it is small enough to keep for other children.
    copy: Option<(RecentDeltaKey, Vec<u8>)>,
}

impl DeltaSender {
    /// To be called before the request is answered, since its response may replace a base.
    pub async fn new(ctx: &RequestContext, claims: &Claims) -> Option<Self> {
        let is_child = ctx.hop?.role == PeerRole::Child;
        let hierarchy = ctx.proxy.config.hierarchy.as_ref()?;
        let request = DeltaRequest::from_claims(claims)
            .filter(|_| hierarchy.deltas && is_child && ctx.request.method == Method::GET)?;
        let bases = bases::find(ctx, &request.bases).await;
        let key = PayloadKey::new(hierarchy.secret.expose());
        Some(Self {
            request,
            key,
            bases,
        })
    }

    /// Encodes the body if it is suitable, and then adds to the response's `claims` to say so.
    pub async fn encode(
        self,
        ctx: &RequestContext,
        response: &mut Response<Content>,
        claims: Claims,
    ) -> Claims {
        let length = http_cache::content_length(response.headers());
        let is_suitable = response.status() == StatusCode::OK
            && length.is_none_or(|length| length >= MIN_LEN)
            && !response.headers().contains_key(TRAILER);
        let stored = response.extensions().get::<StoredMeta>();
        let Some(&StoredMeta { received, .. }) = stored.filter(|_| is_suitable) else {
            return claims;
        };
        let mut bases = self.bases.into_iter();
        let (position, base) =
            (bases.find(|(_, it)| !it.is_private || bases::has_checked_credentials(ctx))).unzip();
        let recent_key =
            (base.as_ref().filter(|_| self.request.from == 0)).map(|base| RecentDeltaKey {
                key: ctx.key.clone(),
                received,
                base_fingerprint: base.fingerprint,
            });
        let (deltas, store) = (&ctx.proxy.peers.deltas, &ctx.proxy.store);
        if let Some(delta) = recent_key.as_ref().and_then(|it| deltas.recent.get(it)) {
            *response.body_mut() =
                Content::Streamed(stream::iter([Ok(Frame::data(delta))]).boxed());
        } else if let Some(memory) = deltas
            .reserve(store, base.as_ref().map(|it| it.length()))
            .await
        {
            let mut encoder =
                DeltaEncoder::new(base.map(|it| it as _), self.request.from, self.key);
            if self.request.is_plain {
                encoder.stop_packing();
            }
            let (output, encoded) = mpsc::channel(1);
            let encoded = Content::Streamed(with_keep_alives(encoded));
            let task = EncodingTask {
                deltas: deltas.clone(),
                body: std::mem::replace(response.body_mut(), encoded).into_frames(),
                output,
                copy: recent_key.map(|key| (key, Vec::new())),
            };
            tokio::spawn(async move {
                task.run(encoder).await;
                drop(memory);
            });
        } else {
            return claims;
        }
        response.headers_mut().remove(CONTENT_LENGTH);
        let base = position;
        DeltaResponse { base, length }.add_to(claims)
    }
}

impl EncodingTask {
    async fn run(mut self, encoder: DeltaEncoder) {
        let output = self.output.clone();
        let ending = tokio::select! {
            ending = self.encode(encoder) => ending,
            () = output.closed() => return,
        };
        if let Err(error) = ending {
            let _ = output.send(Err(error)).await;
        }
    }

    async fn encode(&mut self, mut encoder: DeltaEncoder) -> Result<(), BodyError> {
        loop {
            let deadline = Instant::now() + MAX_INPUT_WAIT;
            while encoder.wants_input()
                && let Ok(read) = timeout_at(deadline, self.read(&mut encoder)).await
            {
                read?;
            }
            let finished = match encoder.next_job() {
                Some(job) => Some(self.run_job(job, &mut encoder).await?),
                None => None,
            };
            let frames = encoder.frames(finished);
            if encoder.is_drained() {
                self.send([frames, encoder.finish()].concat()).await;
                break;
            }
            self.send(frames).await;
        }
        if let Some((key, delta)) = self.copy.take() {
            self.deltas.recent.insert(key, delta.into());
        }
        Ok(())
    }

    /// Meanwhile sends a few bytes plain, so that the child has some to give its client however
    /// long the job takes, or waits for a worker.
    async fn run_job(
        &mut self,
        job: SegmentJob,
        encoder: &mut DeltaEncoder,
    ) -> Result<FinishedJob, BodyError> {
        let deltas = self.deltas.clone();
        // A task of its own, since a worker that it has been given must not wait for the child.
        let mut running = JoinSet::new();
        running.spawn(async move { deltas.run(|| job.run()).await });
        loop {
            if let Ok(Some(finished)) = timeout(TRICKLE_INTERVAL, running.join_next()).await {
                return finished
                    .flatten()
                    .map_err(|error| Arc::new(error) as BodyError);
            }
            self.send(encoder.send_ahead(TRICKLE_LEN)).await;
        }
    }

    async fn read(&mut self, encoder: &mut DeltaEncoder) -> Result<(), BodyError> {
        match self.body.try_next().await? {
            Some(frame) => encoder.push(&frame.into_data().unwrap_or_default()),
            None => encoder.end_input(),
        }
        Ok(())
    }

    async fn send(&mut self, frames: Vec<u8>) {
        self.copy
            .take_if(|(_, copy)| copy.len() + frames.len() > MAX_COPY_LEN);
        if let Some((_, copy)) = &mut self.copy {
            copy.extend_from_slice(&frames);
        }
        if !frames.is_empty() {
            let _ = self.output.send(Ok(frames.into())).await;
        }
    }
}

/// Keeps the child's `timeouts.stall` from ending a transfer that has nothing to send yet.
fn with_keep_alives(encoded: mpsc::Receiver<Result<Bytes, BodyError>>) -> Frames {
    let frames = stream::unfold(encoded, async |mut encoded| {
        let next = timeout(KEEP_ALIVE_INTERVAL, encoded.recv()).await;
        let next = next.unwrap_or_else(|_| {
            let mut frame = Vec::new();
            DeltaFrame::KeepAlive.write(&mut frame);
            Some(Ok(frame.into()))
        });
        Some((next?.map(Frame::data), encoded))
    });
    frames.fuse().boxed()
}

/// A shorter body would not make up for the frames' headers and checksums.
const MIN_LEN: u64 = 512;
const TRICKLE_LEN: usize = 4;
const TRICKLE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_INPUT_WAIT: Duration = Duration::from_secs(2);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_COPY_LEN: usize = 4 << 20;

#[cfg(test)]
mod tests {
    use bytes::BytesMut;

    use super::*;
    use crate::delta::DeltaDecoder;

    #[tokio::test]
    async fn bytes_keep_coming_while_every_worker_is_busy() {
        let deltas = Arc::new(Deltas::new(None));
        let gate = Arc::new(tokio::sync::RwLock::new(()));
        let closed = gate.write().await;
        for _ in 0..16 {
            let (deltas, gate) = (deltas.clone(), gate.clone());
            tokio::spawn(async move { deltas.run(move || drop(gate.blocking_read())).await });
        }
        let body = Bytes::from("some text ".repeat(1_000));
        let (output, mut encoded) = mpsc::channel(1);
        let task = EncodingTask {
            body: stream::iter([Ok(Frame::data(body.clone()))]).boxed(),
            output,
            copy: None,
            deltas,
        };
        let key = PayloadKey::new("secret");
        tokio::spawn(task.run(DeltaEncoder::new(None, 0, key.clone())));

        let (mut decoder, mut decoded) = (DeltaDecoder::new(None, key), Vec::new());
        let mut closed = Some(closed);
        while let Some(frames) = encoded.recv().await {
            let mut frames = BytesMut::from(frames.unwrap());
            while let Some(frame) = DeltaFrame::take(&mut frames).unwrap() {
                decoded.extend(decoder.decode(frame).unwrap());
            }
            closed.take_if(|_| decoded.len() == 2 * TRICKLE_LEN);
        }
        assert!(closed.is_none() && decoder.is_complete() && decoded == body);
    }
}
