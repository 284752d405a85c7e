//! Checks a whole body against its digest: as it is sent to a client, or where it is stored.
//!
//! Invariant: the last chunk of a body that fails is never passed on, and the body is purged.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use super::{BodyFilter, Output};
use crate::http_cache;
use crate::presets::{DigestMatch, DigestMismatch, DigestVerifier};
use crate::proxy::context::request::RequestContext;
use crate::store::{BodyError, Coverage, Object, ObjectRef, Read, Reader};

pub struct DigestCheck<F> {
    ctx: Arc<RequestContext>,
    /// `None` once the body has been checked.
    unchecked: Option<(DigestVerifier, F)>,
    remaining: u64,
    /// With no length given, a chunk is passed on only once another has followed it.
    held_back: Option<Bytes>,
}

impl<F: FnOnce(DigestMatch)> DigestCheck<F> {
    /// `None` if the request has no digest.
    pub fn new(ctx: &Arc<RequestContext>, response: &HeaderMap, on_match: F) -> Option<Self> {
        let has_coding = response.contains_key(CONTENT_ENCODING);
        let length = http_cache::content_length(response);
        Some(Self {
            unchecked: Some((
                DigestVerifier::new(ctx.rule.as_ref()?, has_coding)?,
                on_match,
            )),
            ctx: ctx.clone(),
            remaining: length.unwrap_or(u64::MAX),
            held_back: length.is_none().then(Bytes::new),
        })
    }

    async fn check(&mut self) -> Result<(), BodyError> {
        let Some((verifier, on_match)) = self.unchecked.take() else {
            return Ok(());
        };
        let outcome = conclude(&self.ctx, verifier).map(on_match);
        if outcome.is_err() {
            self.ctx.purge().await;
        }
        outcome.map_err(|mismatch| Arc::new(mismatch) as BodyError)
    }
}

impl<F: FnOnce(DigestMatch) + Send + 'static> BodyFilter for DigestCheck<F> {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        let chunk = std::mem::take(input);
        if let Some((verifier, _)) = &mut self.unchecked {
            verifier.update(&chunk);
        }
        self.remaining = self.remaining.saturating_sub(chunk.len() as u64);
        // A client that knows the length takes the body for complete at its last byte.
        if self.remaining == 0 {
            self.check().await?;
        }
        Ok(match &mut self.held_back {
            Some(previous) => std::mem::replace(previous, chunk),
            None => chunk,
        })
    }

    async fn finish(mut self) -> Output {
        self.check().await?;
        Ok(self.held_back.unwrap_or_default())
    }
}

/// A stored response with all its bytes, in either tier.
pub struct WholeCopy {
    pub object: Arc<Object>,
    _on_disk: Vec<ObjectRef>,
}

impl WholeCopy {
    /// The one under the request's key that its client may be served, if there is one.
    pub async fn find(ctx: &RequestContext) -> Option<Self> {
        let store = &ctx.proxy.store;
        let _on_disk = store.load_from_disk(&ctx.key, ctx.route().price_key).await;
        let variants = store.variants(&ctx.key)?;
        let object = variants.iter().rev().find(|object| {
            let is_whole = |length| object.coverage(0..length) == Coverage::Stored;
            object.allowed_clients.includes(ctx.principal.address)
                && object.head().matches(&ctx.request.headers)
                && object.length().is_some_and(is_whole)
        });
        let object = object?.clone();
        Some(Self { object, _on_disk })
    }

    /// Hashes it, and removes it if it fails. `None` also if it could not be read to its end.
    pub async fn verify(&self, ctx: &RequestContext) -> Option<DigestMatch> {
        let has_coding = self.object.head().header(&CONTENT_ENCODING).is_some();
        let mut verifier = DigestVerifier::new(ctx.rule.as_ref()?, has_coding)?;
        let mut reader = Reader::new(&ctx.proxy.store, &self.object, 0..self.object.length()?);
        loop {
            match reader.read(ctx.proxy.config.timeouts.join).await {
                Read::Data(data) => verifier.update(&data),
                Read::End { .. } => break,
                _ => return None,
            }
            tokio::task::yield_now().await;
        }
        // A purge would also discard the fetch that is about to replace it.
        let remove = |_: &_| ctx.proxy.store.remove(&self.object);
        conclude(ctx, verifier).inspect_err(remove).ok()
    }
}

fn conclude(ctx: &RequestContext, verifier: DigestVerifier) -> Result<DigestMatch, DigestMismatch> {
    let (outcome, mismatched) = (verifier.finish(), &ctx.proxy.mirror_records.mismatched);
    match &outcome {
        Ok(_) => mismatched.invalidate(&ctx.key),
        Err(error) => {
            tracing::warn!("{}{}: {error}", ctx.url.origin(), ctx.url.path());
            mismatched.insert(ctx.key.clone(), ());
        }
    }
    outcome
}
