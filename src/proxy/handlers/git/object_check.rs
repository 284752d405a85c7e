//! Checks an LFS object against its id as it is sent.
//!
//! Invariant: the last chunk of an object that fails is never passed on, and the object is purged.

use std::sync::Arc;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use ring::digest::{Context, SHA256};

use crate::proxy::context::request::RequestContext;
use crate::proxy::filters::BodyFilter;
use crate::store::BodyError;

pub struct LfsObjectCheck {
    ctx: Arc<RequestContext>,
    oid: String,
    hasher: Context,
    /// A chunk is passed on only once another has followed it.
    held_back: Bytes,
}

#[derive(Debug, thiserror::Error)]
#[error("the LFS server's response does not match the object id {0}, so it was discarded")]
struct LfsMismatch(String);

impl LfsObjectCheck {
    pub fn new(ctx: Arc<RequestContext>, oid: &str) -> Self {
        Self {
            ctx,
            oid: oid.to_owned(),
            hasher: Context::new(&SHA256),
            held_back: Bytes::new(),
        }
    }
}

impl BodyFilter for LfsObjectCheck {
    async fn step(&mut self, input: &mut Bytes) -> Result<Bytes, BodyError> {
        self.hasher.update(input);
        Ok(std::mem::replace(
            &mut self.held_back,
            std::mem::take(input),
        ))
    }

    async fn finish(self) -> Result<Bytes, BodyError> {
        if HEXLOWER.encode(self.hasher.finish().as_ref()) == self.oid {
            return Ok(self.held_back);
        }
        let mismatch = LfsMismatch(self.oid);
        tracing::warn!("{}: {mismatch}", self.ctx.url.origin());
        self.ctx.purge().await;
        Err(Arc::new(mismatch))
    }
}
