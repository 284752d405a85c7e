//! Keeps a notice out of the cache when it arrives in place of a file, under a file's type.

use std::sync::Arc;

use bytes::Bytes;

use super::{BodyFilter, Output};
use crate::proxy::context::request::RequestContext;

/// The client is still sent the notice, as it would be without a cache.
pub struct NoticeCheck {
    /// `None` once the start of the body has been seen.
    ctx: Option<Arc<RequestContext>>,
}

impl NoticeCheck {
    pub fn new(ctx: &Arc<RequestContext>) -> Self {
        let ctx = Some(ctx.clone());
        Self { ctx }
    }
}

impl BodyFilter for NoticeCheck {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        if let Some(ctx) = self.ctx.take()
            && (ctx.rule.as_ref()).is_some_and(|rule| rule.is_start_of_notice(input))
        {
            ctx.purge().await;
        }
        Ok(std::mem::take(input))
    }

    async fn finish(self) -> Output {
        Ok(Bytes::new())
    }
}
