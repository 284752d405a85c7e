//! Stops reading large requests while memory is short.
//!
//! Request headers, and the bodies of HTTP/2 requests, are buffered before anything can reserve
//! memory for them.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::store::{OutOfMemory, Store};

pub struct ReadGate {
    store: Arc<Store>,
    /// How many more bytes the client has sent than it has been sent.
    excess: usize,
    waiting: Option<BoxFuture<'static, Result<(), OutOfMemory>>>,
}

impl ReadGate {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            excess: 0,
            waiting: None,
        }
    }

    /// The most that may be read now. Fails if no memory comes free, since the clients that wait
    /// may be the ones that hold it.
    pub fn poll_open(
        &mut self,
        context: &mut Context<'_>,
        is_new_request: bool,
    ) -> Poll<io::Result<u64>> {
        let unchecked = match is_new_request {
            true => MAX_UNCHECKED_HEAD_LEN,
            false => MAX_UNCHECKED_BODY_LEN,
        };
        let allowed = match unchecked.saturating_sub(self.excess) {
            0 => (self.store.memory_limit.has_room_for_input(is_new_request)).then_some(u64::MAX),
            left => Some(left as u64),
        };
        if let Some(allowed) = allowed {
            self.waiting = None;
            return Poll::Ready(Ok(allowed));
        }
        let waiting = self.waiting.get_or_insert_with(|| {
            let store = self.store.clone();
            async move { store.memory_limit.wait_for_input_room(is_new_request).await }.boxed()
        });
        let outcome = ready!(waiting.poll_unpin(context));
        self.waiting = None;
        Poll::Ready(outcome.map(|()| u64::MAX).map_err(io::Error::other))
    }

    pub fn record_read(&mut self, bytes: usize) {
        self.excess = self.excess.saturating_add(bytes);
    }

    pub fn record_written(&mut self, bytes: usize) {
        self.excess = self.excess.saturating_sub(bytes);
    }
}

/// Enough for most requests. Every connection may send this at once, so each reserves it.
const MAX_UNCHECKED_HEAD_LEN: usize = 2 * 1024;
/// The size of a connection's first buffer.
const MAX_UNCHECKED_BODY_LEN: usize = 8 * 1024;
