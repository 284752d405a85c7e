//! Wraps a client's stream to do what hyper does not: accept unescaped URLs, write 1xx responses,
//! track progress for the time-outs, and reset the connection after a truncated body.

mod read_gate;
mod target_escaper;

use std::borrow::Cow;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use self::read_gate::ReadGate;
use self::target_escaper::TargetEscaper;
use super::length_scanner::RequestLengthScanner;
use super::transport::ClientTransport;
use crate::proxy::Client;
use crate::store::Store;

pub struct ClientSocket<T: ClientTransport> {
    transport: T,
    client: Arc<Client>,
    writes: Arc<WriteProgress>,
    read_gate: ReadGate,
    length_scanner: RequestLengthScanner,
    escaper: TargetEscaper,
    /// Escaped input that hyper has not yet read.
    escaped: Bytes,
    /// The unwritten part of the current 1xx response.
    informational: Bytes,
}

/// The progress of writes to the client, for the stall time-out.
#[derive(Default)]
pub struct WriteProgress {
    count: AtomicU64,
    is_blocked: AtomicBool,
}

impl WriteProgress {
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn is_blocked(&self) -> bool {
        self.is_blocked.load(Relaxed)
    }

    fn record<T>(&self, poll: Poll<T>) -> Poll<T> {
        self.is_blocked.store(poll.is_pending(), Relaxed);
        // Only the connection's task writes this, so it needs no atomic addition.
        self.count
            .store(self.count() + u64::from(poll.is_ready()), Relaxed);
        poll
    }
}

impl<T: ClientTransport> ClientSocket<T> {
    pub fn new(
        transport: T,
        client: Arc<Client>,
        writes: Arc<WriteProgress>,
        store: Arc<Store>,
    ) -> Self {
        Self {
            transport,
            client,
            writes,
            read_gate: ReadGate::new(store),
            length_scanner: RequestLengthScanner::default(),
            escaper: TargetEscaper::default(),
            escaped: Bytes::new(),
            informational: Bytes::new(),
        }
    }

    fn poll_read_escaped(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
        max_len: u64,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        while self.escaped.is_empty() {
            let mut transport = (&mut self.transport).take(max_len);
            ready!(Pin::new(&mut transport).poll_read(context, buffer))?;
            match self.escaper.escape(&buffer.filled()[before..]) {
                Cow::Borrowed(_) => return Poll::Ready(Ok(())),
                Cow::Owned(escaped) => self.escaped = escaped.into(),
            }
            buffer.set_filled(before);
        }
        let length = self.escaped.len().min(buffer.remaining());
        buffer.put_slice(&self.escaped.split_to(length));
        Poll::Ready(Ok(()))
    }

    fn record_write(&mut self, write: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(written)) = write {
            self.read_gate.record_written(written);
        }
        self.writes.record(write)
    }

    fn poll_informational(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.informational.is_empty() {
            let write = Pin::new(&mut self.transport).poll_write(context, &self.informational);
            match ready!(self.writes.record(write))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.informational.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: ClientTransport> AsyncRead for ClientSocket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let is_new_request = self.client.is_between_requests();
        let max_len = ready!(self.read_gate.poll_open(context, is_new_request))?;
        ready!(self.poll_read_escaped(context, buffer, max_len))?;
        self.read_gate.record_read(buffer.filled().len() - before);
        if self.client.is_between_requests() {
            self.client.record_input();
            let (request, input) = (self.client.requests(), &buffer.filled()[before..]);
            if self.length_scanner.scan(request, input) {
                self.client.declare_length();
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: ClientTransport> AsyncWrite for ClientSocket<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_informational(context))?;
        let write = Pin::new(&mut self.transport).poll_write(context, data);
        self.record_write(write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_informational(context))?;
        let this = self.get_mut();
        let write = this
            .transport
            .poll_send(context, data, this.client.sendfile.as_ref());
        this.record_write(write)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    /// hyper flushes only after writing everything that it has buffered, so a 1xx response started
    /// here cannot land in the middle of an earlier response.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_informational(context))?;
        if let Some(informational) = self.client.informational.take(context) {
            self.informational = informational;
            ready!(self.poll_informational(context))?;
        }
        Pin::new(&mut self.transport).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(context)
    }
}

impl<T: ClientTransport> Drop for ClientSocket<T> {
    fn drop(&mut self) {
        if self.client.is_aborted() {
            self.transport.reset_on_close();
        }
    }
}
