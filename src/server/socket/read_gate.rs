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

    /// Fails if no memory comes free, since the clients that wait may be the ones that hold it.
    pub fn poll_open(
        &mut self,
        context: &mut Context<'_>,
        is_new_request: bool,
    ) -> Poll<io::Result<()>> {
        let limit = &self.store.memory_limit;
        if self.excess < MAX_UNCHECKED_LEN || limit.has_room_for_input(is_new_request) {
            self.waiting = None;
            return Poll::Ready(Ok(()));
        }
        let waiting = self.waiting.get_or_insert_with(|| {
            let store = self.store.clone();
            async move { store.memory_limit.wait_for_input_room(is_new_request).await }.boxed()
        });
        let outcome = ready!(waiting.poll_unpin(context));
        self.waiting = None;
        Poll::Ready(outcome.map_err(io::Error::other))
    }

    pub fn record_read(&mut self, bytes: usize) {
        self.excess = self.excess.saturating_add(bytes);
    }

    pub fn record_written(&mut self, bytes: usize) {
        self.excess = self.excess.saturating_sub(bytes);
    }
}

/// The size of a connection's first buffer.
const MAX_UNCHECKED_LEN: usize = 8 * 1024;
