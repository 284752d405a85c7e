//! Keeps a web page out of the cache when it arrives in place of a file, under a file's type.

use std::sync::Arc;

use bytes::Bytes;

use super::{BodyFilter, Output};
use crate::proxy::context::request::RequestContext;

/// The client is still sent the page, as it would be without a cache.
pub struct WebPageCheck {
    /// `None` once the start of the body has been seen.
    ctx: Option<Arc<RequestContext>>,
}

impl WebPageCheck {
    pub fn new(ctx: &Arc<RequestContext>) -> Self {
        let ctx = Some(ctx.clone());
        Self { ctx }
    }
}

impl BodyFilter for WebPageCheck {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        if let Some(ctx) = self.ctx.take().filter(|_| is_html(input)) {
            ctx.purge().await;
        }
        Ok(std::mem::take(input))
    }

    async fn finish(self) -> Output {
        Ok(Bytes::new())
    }
}

fn is_html(body: &[u8]) -> bool {
    let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    ["<!doctype html", "<html", "<head>", "<body"]
        .iter()
        .any(|tag| {
            let start = text.trim_ascii_start().get(..tag.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(tag.as_bytes()))
        })
}
