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

use super::connection::Connection;
use super::error::{EgressError, Failure, Fault, root_cause};
use super::pool::Pool;
use super::target::Target;
use super::upload::Progress;

pub struct Download {
    body: Incoming,
    /// `None` once the body has ended or failed.
    lease: Option<Box<Lease>>,
    /// The stall timer. Created at the first wait, so a small body never allocates one.
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
    counter: Option<Arc<AtomicU64>>,
}

/// The connection that a download is using.
pub struct Lease {
    pub connection: Connection,
    pub target: Target,
    pub link: Arc<str>,
    /// The pool to return the connection to, or `None` if it must not be reused.
    pub pool: Option<Arc<Pool>>,
    pub upload: Progress,
    pub stall: Duration,
}

impl Download {
    pub(super) fn new(body: Incoming, lease: Option<Lease>) -> Self {
        let mut download = Self {
            body,
            lease: lease.map(Box::new),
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
    pub fn count_in(&mut self, counter: Arc<AtomicU64>) {
        self.counter = Some(counter);
    }

    /// Lowers this download's stall timeout, which starts as `timeouts.stall`.
    pub fn wait_at_most(&mut self, stall: Duration) {
        if let Some(lease) = &mut self.lease {
            lease.stall = lease.stall.min(stall);
        }
    }

    fn finish(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release();
        }
    }

    /// Only time spent waiting for the origin counts, not time that the reader takes.
    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<Fault> {
        let Some(lease) = &mut self.lease else {
            return Poll::Pending;
        };
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(lease.stall)));
        if !std::mem::replace(&mut self.waiting, true) {
            timer.as_mut().reset(Instant::now() + lease.stall);
        }
        loop {
            ready!(timer.as_mut().poll(cx));
            if !lease.upload.has_moved() {
                return Poll::Ready(Fault::DownloadStalled(lease.stall));
            }
            timer.as_mut().reset(Instant::now() + lease.stall);
        }
    }

    fn fail(&mut self, fault: Fault) -> EgressError {
        let lease = self.lease.take();
        let (endpoint, link) = lease
            .map(|lease| (lease.target.endpoint.to_string(), lease.link))
            .unwrap_or_default();
        let failures = vec![Failure { link, fault }];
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
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            let fault = ready!(self.poll_stalled(cx));
            return Poll::Ready(Some(Err(self.fail(fault))));
        };
        self.waiting = false;
        let frame = frame
            .transpose()
            .map_err(|error| self.fail(Fault::DownloadCut(root_cause(&error))))?;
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
            .lease
            .as_ref()
            .is_some_and(|lease| lease.connection.has_drained())
        {
            self.finish();
        }
    }
}

impl Lease {
    fn release(mut self: Box<Self>) {
        if self.connection.is_ready() && !self.upload.is_running() {
            return self.give_back();
        }
        // An origin may answer before it has read the whole upload.
        tokio::spawn(async move {
            if self.upload.finished(self.stall).await.is_ok()
                && self.connection.becomes_ready(self.stall).await
            {
                self.give_back();
            }
        });
    }

    fn give_back(self) {
        if let Some(pool) = self.pool {
            pool.put(self.target, self.connection);
        }
    }
}
