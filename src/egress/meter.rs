//! Counts a socket's bytes.
//!
//! Invariant: each byte that crosses the socket is charged once, and none crosses after the
//! link has been stopped.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::books::Tab;

/// Selects the `UsageMeter` that a connection's bytes are charged to.
#[derive(Clone)]
pub struct Meter(Arc<Mutex<Tab>>);

impl Meter {
    pub fn new(tab: Tab) -> Self {
        Self(Arc::new(Mutex::new(tab)))
    }

    pub fn charge_to(&self, tab: Tab) {
        *self.0.lock() = tab;
    }
}

pub struct Metered {
    socket: TcpStream,
    meter: Meter,
}

impl Metered {
    pub fn new(socket: TcpStream, meter: Meter) -> Self {
        Self { socket, meter }
    }

    fn transfer(
        &mut self,
        charge: fn(&Tab, u64),
        operation: impl FnOnce(&mut TcpStream) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let tab = self.meter.0.lock();
        if let Some(stopped) = tab.stopped() {
            return Poll::Ready(Err(io::Error::other(stopped)));
        }
        let count = ready!(operation(&mut self.socket))?;
        charge(&tab, count as u64);
        Poll::Ready(Ok(count))
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let read = |socket: &mut TcpStream| {
            let read = Pin::new(&mut socket.take(LARGEST_READ)).poll_read(cx, buf);
            read.map_ok(|()| buf.filled().len() - before)
        };
        self.transfer(Tab::down, read).map_ok(drop)
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.transfer(Tab::up, |socket| Pin::new(socket).poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.transfer(Tab::up, |socket| match bufs {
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

impl Drop for Metered {
    /// Unread bytes in the kernel's receive buffer have crossed the link, so they are billed too.
    fn drop(&mut self) {
        if let Ok(unread @ 1..) = rustix::io::ioctl_fionread(&self.socket) {
            let tab = self.meter.0.lock();
            tab.down(unread);
            tab.unread(unread);
        }
    }
}

/// hyper doubles its buffer whenever a read fills it, so this caps the buffer at 64 KiB.
const LARGEST_READ: u64 = 63 * 1024;
