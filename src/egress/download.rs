//! The body of an upstream response.
//!
//! Invariant: the connection returns to its pool only when the request and response bodies have
//! both ended. Otherwise it is closed, so nothing more is fetched once the reader is gone.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

use super::connection::UpstreamConnection;
use super::error::{AttemptError, EgressError, LinkFailure, root_cause};
use super::pool::Pool;
use super::target::ConnectTarget;
use super::upload::UploadProgress;

pub struct Download {
    body: Incoming,
    /// `None` once the body has ended or failed.
    pooled: Option<Box<PooledConnection>>,
    /// The stall timer. Created at the first wait, so a small body never allocates one.
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
    counter: Option<Arc<AtomicU64>>,
}

/// The connection that a download is using.
pub struct PooledConnection {
    pub connection: UpstreamConnection,
    pub target: ConnectTarget,
    pub link: Arc<str>,
    /// The pool to return the connection to, or `None` if it must not be reused.
    pub pool: Option<Arc<Pool>>,
    pub upload: UploadProgress,
    pub stall_timeout: Duration,
}

impl Download {
    pub(super) fn new(body: Incoming, pooled: Option<PooledConnection>) -> Self {
        let mut download = Self {
            body,
            pooled: pooled.map(Box::new),
            timer: None,
            waiting: false,
            counter: None,
        };
        if download.body.is_end_stream() {
            download.finish();
        }
        download
    }

    /// Adds the bytes that are read from now on to `counter`.
    pub fn count_bytes_in(&mut self, counter: Arc<AtomicU64>) {
        self.counter = Some(counter);
    }

    /// Lowers this download's stall timeout, which starts as `timeouts.stall`.
    pub fn limit_stall_timeout(&mut self, stall: Duration) {
        if let Some(pooled) = &mut self.pooled {
            pooled.stall_timeout = pooled.stall_timeout.min(stall);
        }
    }

    fn finish(&mut self) {
        if let Some(pooled) = self.pooled.take() {
            pooled.release();
        }
    }

    /// Only time spent waiting for the origin counts, not time that the reader takes.
    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<AttemptError> {
        let Some(pooled) = &mut self.pooled else {
            return Poll::Pending;
        };
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(pooled.stall_timeout)));
        if !std::mem::replace(&mut self.waiting, true) {
            timer.as_mut().reset(Instant::now() + pooled.stall_timeout);
        }
        loop {
            ready!(timer.as_mut().poll(cx));
            if !pooled.upload.has_progressed() {
                return Poll::Ready(AttemptError::DownloadStalled(pooled.stall_timeout));
            }
            timer.as_mut().reset(Instant::now() + pooled.stall_timeout);
        }
    }

    fn fail(&mut self, fault: AttemptError) -> EgressError {
        let pooled = self.pooled.take();
        if let Some(refusal) = pooled.as_ref().and_then(|it| it.connection.meter.refusal()) {
            return EgressError::Refused(refusal);
        }
        let (endpoint, link) = pooled
            .map(|pooled| (pooled.target.endpoint.to_string(), pooled.link))
            .unwrap_or_default();
        let failures = vec![LinkFailure { link, fault }];
        EgressError::Links { endpoint, failures }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = EgressError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, EgressError>>> {
        let Self { body, pooled, .. } = &mut *self;
        let frame = match pooled {
            Some(pooled) => pooled.connection.poll_frame(cx, body),
            None => Pin::new(body).poll_frame(cx),
        };
        let Poll::Ready(frame) = frame else {
            let fault = ready!(self.poll_stalled(cx));
            return Poll::Ready(Some(Err(self.fail(fault))));
        };
        self.waiting = false;
        let frame = frame
            .transpose()
            .map_err(|error| self.fail(AttemptError::DownloadAborted(root_cause(&error))))?;
        if let (Some(counter), Some(frame)) = (&self.counter, &frame) {
            counter.fetch_add(frame.data_ref().map_or(0, Bytes::len) as u64, Relaxed);
        }
        // A reader that knows the length, or has the trailers, need not poll again.
        if self.body.is_end_stream() || frame.as_ref().is_none_or(Frame::is_trailers) {
            self.finish();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if self
            .pooled
            .as_mut()
            .is_some_and(|pooled| pooled.connection.has_drained())
        {
            self.finish();
        }
    }
}

impl PooledConnection {
    fn release(mut self: Box<Self>) {
        if self.connection.is_ready() && !self.upload.is_running() {
            return self.return_to_pool();
        }
        // An origin may answer before it has read the whole upload.
        tokio::spawn(async move {
            if self.upload.finished(self.stall_timeout).await.is_ok()
                && self.connection.wait_until_ready(self.stall_timeout).await
            {
                self.return_to_pool();
            }
        });
    }

    fn return_to_pool(self) {
        if let Some(pool) = self.pool {
            pool.put(self.target, self.connection);
        }
    }
}
