//! An upstream HTTP connection, which carries one request at a time.
//!
//! HTTP/2 is not multiplexed either. Each byte on the socket can then be charged to one request,
//! and a slow reader does not block other requests.
//!
//! Invariant: dropping a `Connection` closes its socket, whatever the other side is doing.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Response, StatusCode};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper::rt::Executor;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::dial::DialedStream;
use super::driver::InlineDriver;
use super::error::{AttemptError, root_cause};
use super::framing::FramingCheck;
use super::meter::ConnectionMeter;
use super::request::RetryableRequest;
use super::target::ConnectPurpose;
use super::upload::{Upload, UploadProgress};
use crate::accounting::UsageMeter;
use crate::config::{Parent, Timeouts};
use crate::destination_guard::AllowedClients;

pub struct UpstreamConnection {
    sender: Sender,
    pub allowed_clients: AllowedClients,
    pub meter: ConnectionMeter,
    /// Charged for bytes between requests, so that a request's own usage meter closes when it ends.
    idle_usage: UsageMeter,
    driver: Driver,
}

enum Driver {
    Inline(InlineDriver),
    /// For HTTP/2, and for an upload or an upgrade, which must go on while nobody is reading the
    /// response. Dropping the set aborts its tasks.
    Spawned(Arc<Mutex<JoinSet<()>>>),
}

enum Sender {
    Http1(http1::SendRequest<Upload>, FramingCheck),
    Http2(http2::SendRequest<Upload>),
}

impl UpstreamConnection {
    pub async fn handshake(
        dialed: DialedStream,
        purpose: ConnectPurpose,
        meter: ConnectionMeter,
        idle_usage: UsageMeter,
        head_size: usize,
    ) -> Result<Self, AttemptError> {
        let tasks = Arc::default();
        let spawner = Spawner(Arc::downgrade(&tasks));
        let (sender, driver) = if dialed.http2 {
            let (sender, driver) = http2::Builder::new(spawner.clone())
                .initial_stream_window_size(HTTP2_WINDOW)
                .initial_connection_window_size(HTTP2_WINDOW)
                .max_header_list_size(u32::try_from(head_size).unwrap_or(u32::MAX))
                .handshake(TokioIo::new(dialed.stream))
                .await
                .map_err(classify_error)?;
            spawner.execute(driver);
            (Sender::Http2(sender), Driver::Spawned(tasks))
        } else {
            let framing = FramingCheck::default();
            let (sender, driver) = http1::Builder::new()
                .max_header_size(head_size)
                .max_buf_size(head_size.max(MIN_BUFFER_LEN))
                .max_headers(MAX_HEADERS)
                // RFC 9112 §5.1 and §5.2: a proxy repairs these two in a response.
                .allow_spaces_after_header_name_in_responses(true)
                .allow_obsolete_multiline_headers_in_responses(true)
                .handshake(TokioIo::new(framing.wrap(dialed.stream)))
                .await
                .map_err(classify_error)?;
            let driver = if purpose == ConnectPurpose::Download {
                Driver::Inline(InlineDriver::new(driver))
            } else {
                spawner.execute(driver.with_upgrades());
                Driver::Spawned(tasks)
            };
            (Sender::Http1(sender, framing), driver)
        };
        Ok(Self {
            sender,
            allowed_clients: dialed.allowed_clients,
            meter,
            idle_usage,
            driver,
        })
    }

    /// Charges one request, and all bytes from now on, to `usage`.
    pub fn charge_to(&self, usage: &UsageMeter) {
        usage.record_request();
        self.meter.charge_to(usage.clone());
    }

    pub fn mark_idle(&self) {
        self.meter.charge_to(self.idle_usage.clone());
    }

    /// Sends the request, to a forwarding `parent` if there is one, and waits for the response
    /// headers.
    pub async fn exchange(
        &mut self,
        outgoing: &mut RetryableRequest,
        parent: Option<&Parent>,
        timeouts: &Timeouts,
    ) -> Result<(Response<Incoming>, UploadProgress), AttemptError> {
        let request = match &self.sender {
            Sender::Http1(..) => outgoing.http1(parent),
            Sender::Http2(_) => outgoing.http2(),
        };
        let mut progress = request.body().progress();
        let timed_out = async {
            if let Err(fault) = progress.finished(timeouts.stall).await {
                return fault;
            }
            sleep(timeouts.response).await;
            AttemptError::ResponseTimeout(timeouts.response)
        };
        let outcome = {
            let mut sending = pin!(self.sender.send(request));
            let sending = poll_fn(|cx| self.driver.poll(cx, |cx| sending.as_mut().poll(cx)));
            tokio::select! {
                biased;
                outcome = sending => outcome,
                fault = timed_out => return Err(fault),
            }
        };
        let mut response = outcome.map_err(|mut error| {
            if let Some(unsent) = error.take_message() {
                outgoing.restore(unsent);
            }
            if progress.is_aborted() {
                AttemptError::ClientAborted
            } else {
                classify_error(error.into_error())
            }
        })?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS
            && outgoing.target.purpose != ConnectPurpose::Upgrade
        {
            return Err(AttemptError::Malformed(
                "status 101 without an Upgrade request".into(),
            ));
        }
        if let Sender::Http1(_, framing) = &self.sender
            && !response.body().is_end_stream()
        {
            let length = response.body().size_hint().exact();
            framing.check(response.headers_mut(), length)?;
        }
        Ok((response, progress))
    }

    /// Polls the body of the last response.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context,
        body: &mut Incoming,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        self.driver
            .poll(cx, |cx| Pin::new(&mut *body).poll_frame(cx))
    }

    /// Whether the connection can take a request now.
    pub fn is_ready(&mut self) -> bool {
        if let Driver::Inline(driver) = &mut self.driver {
            driver.run();
        }
        match &self.sender {
            Sender::Http1(sender, _) => sender.is_ready(),
            Sender::Http2(sender) => sender.is_ready(),
        }
    }

    /// Whether the last response is known to have fully arrived, even if it has not been read.
    pub fn has_drained(&mut self) -> bool {
        matches!(self.sender, Sender::Http1(..)) && self.is_ready()
    }

    /// Waits up to `limit` for the connection to be ready for a request. Returns whether it is.
    pub async fn wait_until_ready(&mut self, limit: Duration) -> bool {
        match &mut self.sender {
            Sender::Http1(sender, _) => {
                let ready = poll_fn(|cx| self.driver.poll(cx, |cx| sender.poll_ready(cx)));
                matches!(timeout(limit, ready).await, Ok(Ok(())))
            }
            Sender::Http2(sender) => sender.is_ready(),
        }
    }

    /// Detaches the connection's tasks, so that the socket stays open for a protocol upgrade.
    pub fn detach(self) {
        if let Driver::Spawned(tasks) = self.driver {
            tasks.lock().detach_all();
        }
    }
}

impl Driver {
    fn poll<T>(
        &mut self,
        cx: &mut Context,
        mut result: impl FnMut(&mut Context) -> Poll<T>,
    ) -> Poll<T> {
        match self {
            Self::Inline(driver) => driver.poll(cx, result),
            Self::Spawned(_) => result(cx),
        }
    }
}

impl Sender {
    async fn send(
        &mut self,
        request: http::Request<Upload>,
    ) -> Result<Response<Incoming>, TrySendError<http::Request<Upload>>> {
        match self {
            Self::Http1(sender, framing) => {
                framing.reset();
                sender.try_send_request(request).await
            }
            Self::Http2(sender) => sender.try_send_request(request).await,
        }
    }
}

fn classify_error(error: hyper::Error) -> AttemptError {
    if error.is_parse_too_large() {
        AttemptError::HeadersTooLarge
    } else if error.is_parse() {
        AttemptError::Malformed(root_cause(&error))
    } else {
        AttemptError::Closed(root_cause(&error))
    }
}

/// Spawns into a connection's task set. The reference is weak because those tasks own a `Spawner`,
/// and a cycle would keep them alive.
#[derive(Clone)]
struct Spawner(Weak<Mutex<JoinSet<()>>>);

impl<F: Future + Send + 'static> Executor<F> for Spawner {
    fn execute(&self, task: F) {
        if let Some(tasks) = self.0.upgrade() {
            let mut tasks = tasks.lock();
            while tasks.try_join_next().is_some() {}
            // A task's error is reported through the response or its body, so it is dropped here.
            tasks.spawn(task.map(drop));
        }
    }
}

/// Bounds both the memory of a stalled HTTP/2 download and the bytes transferred per round trip.
const HTTP2_WINDOW: u32 = 1024 * 1024;
/// The smallest buffer that hyper accepts.
const MIN_BUFFER_LEN: usize = 8 * 1024;
/// hyper initialises this many header slots for each response, so more would slow every fetch.
const MAX_HEADERS: usize = 256;
