//! Checks a whole body against its digest.
//!
//! Invariant: the last chunk of a body that fails is never passed on, and the body is purged.

use std::sync::Arc;

use bytes::Bytes;

use super::{BodyFilter, Output};
use crate::presets::ContentDigest;
use crate::proxy::context::request::RequestContext;
use crate::store::BodyError;

pub struct DigestCheck {
    ctx: Arc<RequestContext>,
    digest: ContentDigest,
    /// `None` once the body has been checked.
    hasher: Option<ring::digest::Context>,
    remaining: u64,
}

impl DigestCheck {
    pub fn new(ctx: &Arc<RequestContext>, digest: &ContentDigest, length: Option<u64>) -> Self {
        Self {
            ctx: ctx.clone(),
            digest: digest.clone(),
            hasher: Some(digest.hasher()),
            remaining: length.unwrap_or(u64::MAX),
        }
    }

    async fn check(&mut self) -> Result<(), BodyError> {
        let Some(Err(mismatch)) = self.hasher.take().map(|it| self.digest.check(it)) else {
            return Ok(());
        };
        tracing::warn!("{}: {mismatch}", self.ctx.url.origin());
        self.ctx.purge().await;
        Err(Arc::new(mismatch))
    }
}

impl BodyFilter for DigestCheck {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        let chunk = std::mem::take(input);
        self.hasher.iter_mut().for_each(|it| it.update(&chunk));
        self.remaining = self.remaining.saturating_sub(chunk.len() as u64);
        // A client that knows the length takes the body for complete at its last byte.
        if self.remaining == 0 {
            self.check().await?;
        }
        Ok(chunk)
    }

    async fn finish(mut self) -> Output {
        self.check().await.map(|()| Bytes::new())
    }
}
