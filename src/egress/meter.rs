//! Counts a socket's bytes, and paces its reads.
//!
//! Invariant: each byte that crosses the socket is charged once, and none crosses after the
//! link has been stopped or the payer has reached a limit.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use crate::accounting::{FetchRefusal, ReadTurn, UsageMeter};

/// Selects the `UsageMeter` that a connection's bytes are charged to.
#[derive(Clone)]
pub struct ConnectionMeter(Arc<Mutex<UsageMeter>>);

impl ConnectionMeter {
    pub fn new(usage: UsageMeter) -> Self {
        Self(Arc::new(Mutex::new(usage)))
    }

    pub fn charge_to(&self, usage: UsageMeter) {
        *self.0.lock() = usage;
    }

    pub fn refusal(&self) -> Option<FetchRefusal> {
        self.0.lock().refusal()
    }
}

pub struct MeteredSocket {
    socket: TcpStream,
    meter: ConnectionMeter,
    /// Wakes a reader that has to wait for its turn.
    timer: Option<Pin<Box<Sleep>>>,
}

impl MeteredSocket {
    pub fn new(socket: TcpStream, meter: ConnectionMeter) -> Self {
        Self {
            socket,
            meter,
            timer: None,
        }
    }

    /// The most that may be read now. The meter is asked at each poll, since the next request on
    /// the connection may be another payer's.
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<u64> {
        loop {
            let turn = self.meter.0.lock().read_turn();
            match turn {
                ReadTurn::Now(max_len) => return Poll::Ready(max_len.min(MAX_READ_LEN)),
                ReadTurn::After(wait) => {
                    ready!(self.timer.insert(Box::pin(sleep(wait))).as_mut().poll(cx));
                }
            }
        }
    }

    fn transfer(
        &mut self,
        charge: fn(&UsageMeter, u64),
        operation: impl FnOnce(&mut TcpStream) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let usage = self.meter.0.lock();
        if let Some(stopped) = usage.stopped() {
            return Poll::Ready(Err(io::Error::other(stopped)));
        }
        if let Some(refusal) = usage.refusal() {
            return Poll::Ready(Err(io::Error::other(refusal)));
        }
        let count = ready!(operation(&mut self.socket))?;
        charge(&usage, count as u64);
        Poll::Ready(Ok(count))
    }
}

impl AsyncRead for MeteredSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let max_len = ready!(self.poll_turn(cx));
        let before = buf.filled().len();
        let read = |socket: &mut TcpStream| {
            let read = Pin::new(&mut socket.take(max_len)).poll_read(cx, buf);
            read.map_ok(|()| buf.filled().len() - before)
        };
        self.transfer(UsageMeter::record_read, read).map_ok(drop)
    }
}

impl AsyncWrite for MeteredSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.transfer(UsageMeter::record_up, |socket| {
            Pin::new(socket).poll_write(cx, buf)
        })
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.transfer(UsageMeter::record_up, |socket| match bufs {
            // `send` is cheaper than `writev`, and most requests are one piece.
            [only] => Pin::new(socket).poll_write(cx, only),
            _ => Pin::new(socket).poll_write_vectored(cx, bufs),
        })
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

impl Drop for MeteredSocket {
    /// Unread bytes in the kernel's receive buffer have crossed the link, so they are billed too.
    fn drop(&mut self) {
        if let Ok(unread @ 1..) = rustix::io::ioctl_fionread(&self.socket) {
            let usage = self.meter.0.lock();
            usage.record_down(unread);
            usage.record_unread(unread);
        }
    }
}

/// hyper doubles its buffer whenever a read fills it, so this caps the buffer at 64 KiB.
const MAX_READ_LEN: u64 = 63 * 1024;
