//! Decodes a parent's response, and asks again from where it stopped if that fails.
//!
//! Invariant: the checksums cover the body from its first byte, so what a second response adds is
//! of the same version as the first.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::BytesMut;
use http::{HeaderMap, Request};
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use super::bases::NamedBase;
use super::claims::{DeltaRequest, DeltaResponse};
use super::holdback::{self, Decoded};
use crate::accounting::UsageMeter;
use crate::delta::{DeltaDecoder, DeltaError, DeltaFrame, PayloadKey};
use crate::egress::{Download, Upload};
use crate::peers::deltas::DeltaMemory;
use crate::peers::hop::{Claims, PeerCall, PeerClient};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_body::DecodedBody;
use crate::proxy::telemetry::cache_status::Forward;

/// A request to a parent, without its claims about deltas.
pub struct ParentCall {
    pub ctx: Arc<RequestContext>,
    pub parent: PeerClient,
    pub claims: Claims,
    pub headers: HeaderMap,
}

pub struct DeltaReceiver {
    call: ParentCall,
    /// What to ask for if the transfer fails.
    retry: DeltaRequest,
    /// `None` while a worker has it, or if the worker failed.
    decoder: Option<DeltaDecoder>,
    usage: UsageMeter,
    /// The bytes received that decoded bytes have not yet made up for.
    excess: u64,
    _memory: DeltaMemory,
}

impl DeltaReceiver {
    pub fn new(
        call: ParentCall,
        base: Option<NamedBase>,
        key: PayloadKey,
        usage: UsageMeter,
        memory: DeltaMemory,
    ) -> Self {
        Self {
            call,
            retry: DeltaRequest {
                bases: base.iter().map(|base| base.id).collect(),
                ..DeltaRequest::default()
            },
            decoder: Some(DeltaDecoder::new(base.map(|base| base.stored as _), key)),
            usage,
            excess: 0,
            _memory: memory,
        }
    }

    /// Decodes until the body ends, or is dropped.
    pub fn spawn(self, download: Download) -> DecodedBody {
        let (output, body) = holdback::channel();
        tokio::spawn(async move {
            let ending = tokio::select! {
                ending = self.run(download, &output) => ending,
                () = output.closed() => return,
            };
            let _ = output.send(ending.map(|()| Decoded::End)).await;
        });
        body
    }

    async fn run(mut self, mut download: Download, output: &Output) -> Result<(), UpstreamError> {
        let mut attempts = 0;
        loop {
            let (start, mut received) = (self.retry.from, 0);
            let Err(error) = self.receive(download, output, &mut received).await else {
                return Ok(());
            };
            if !self.prepare_retry(&error) {
                return Err(error);
            }
            // A link that breaks within every segment is better used for plain bytes.
            if self.retry.from - start > received {
                attempts = 0;
            }
            download = loop {
                if attempts == MAX_ATTEMPTS {
                    return Err(error);
                }
                tokio::time::sleep(RETRY_DELAY * attempts).await;
                attempts += 1;
                if let Some(download) = self.ask_again().await {
                    break download;
                }
            };
        }
    }

    async fn receive(
        &mut self,
        mut download: Download,
        output: &Output,
        received: &mut u64,
    ) -> Result<(), UpstreamError> {
        let mut buffer = BytesMut::new();
        while let Some(piece) = download.frame().await {
            let piece = piece?.into_data().unwrap_or_default();
            *received += piece.len() as u64;
            buffer.extend_from_slice(&piece);
            let mut buffered = buffer.len();
            while let Some(frame) = DeltaFrame::take(&mut buffer)? {
                let bytes = self.decode(frame).await?;
                self.count((buffered - buffer.len()) as u64, bytes.len() as u64);
                buffered = buffer.len();
                let _ = output.send(Ok(Decoded::Bytes(bytes))).await;
            }
        }
        let is_complete = self.decoder.as_ref().is_some_and(DeltaDecoder::is_complete);
        Ok(is_complete
            .then_some(())
            .ok_or(DeltaError::Malformed("it ends early"))?)
    }

    async fn decode(&mut self, frame: DeltaFrame) -> Result<bytes::Bytes, DeltaError> {
        let mut decoder = self.decoder.take().ok_or(DeltaError::Stopped)?;
        let is_slow = matches!(frame, DeltaFrame::Packed { .. });
        let work = move || (decoder.decode(frame), decoder);
        let done = match is_slow {
            true => self.call.ctx.proxy.peers.deltas.run(work).await,
            false => tokio::task::spawn_blocking(work).await,
        };
        let (decoded, decoder) = done.map_err(|_| DeltaError::Stopped)?;
        self.retry.from = decoder.position();
        self.decoder = Some(decoder);
        decoded
    }

    fn count(&mut self, encoded: u64, decoded: u64) {
        let counters = &self.call.ctx.proxy.peers.deltas.counters;
        counters.encoded_bytes.fetch_add(encoded, Relaxed);
        counters.decoded_bytes.fetch_add(decoded, Relaxed);
        let spent = self.excess + encoded;
        self.excess = spent.saturating_sub(decoded);
        if decoded > spent {
            self.usage.record_delta_saving(decoded - spent);
        }
    }

    /// Returns whether asking again could help.
    fn prepare_retry(&mut self, error: &UpstreamError) -> bool {
        let ctx = &self.call.ctx;
        let counters = &ctx.proxy.peers.deltas.counters;
        if !matches!(error, UpstreamError::Delta(_)) {
            counters.resumed.fetch_add(1, Relaxed);
            return true;
        }
        let was_plain = std::mem::replace(&mut self.retry.is_plain, true);
        if !was_plain {
            tracing::warn!("{}: fetching the rest plain: {error}", ctx.url.origin());
            counters.fallbacks.fetch_add(1, Relaxed);
            self.retry.bases.clear();
        }
        !was_plain && self.decoder.is_some()
    }

    async fn ask_again(&mut self) -> Option<Download> {
        let ParentCall { ctx, parent, .. } = &self.call;
        let mut request = Request::new(Upload::empty());
        *request.headers_mut() = self.call.headers.clone();
        let call = PeerCall {
            target: &ctx.url,
            request,
            claims: self.retry.add_to(self.call.claims.clone()),
            payer: ctx.payer(),
        };
        let (fetched, claims) = parent.call(&ctx.proxy.egress, call).await.ok()?;
        fetched.usage.set_miss_reason(Forward::Partial.as_str());
        DeltaResponse::from_claims(&claims)?;
        self.usage = fetched.usage;
        Some(fetched.response.into_body())
    }
}

type Output = mpsc::Sender<Result<Decoded, UpstreamError>>;

/// That each cost more bytes than they yield. After these, the cache fetches the rest as it would
/// for any body.
const MAX_ATTEMPTS: u32 = 3;
const RETRY_DELAY: Duration = Duration::from_millis(500);
