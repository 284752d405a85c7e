//! The sockets under an origin: accepts connections and counts their bytes.
//!
//! Each origin has a loopback address of its own, because farthing routes by host.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use rustix::net::{Shutdown, shutdown};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

/// Dropping it closes the port and every connection.
pub(super) struct Listener {
    pub address: SocketAddr,
    task: JoinHandle<()>,
    socket: OwnedFd,
}

impl Listener {
    pub async fn start<F>(
        address: SocketAddr,
        serve: impl Fn(TcpStream, SocketAddr) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let listener = TcpListener::bind(address).await.expect("a free port");
        let address = listener.local_addr().expect("a bound socket");
        let socket = listener.as_fd().try_clone_to_owned().expect("a descriptor");
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, peer)) = listener.accept().await {
                stream.set_nodelay(true).expect("a TCP socket");
                connections.spawn(serve(stream, peer));
            }
        });
        Self {
            address,
            task,
            socket,
        }
    }

    pub async fn stop(mut self) {
        self.task.abort();
        let _cancelled = (&mut self.task).await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
        stop_listening(&self.socket);
    }
}

/// Closing is not enough: a process that another test is starting has a copy of every descriptor.
fn stop_listening(socket: impl AsFd) {
    shutdown(socket, Shutdown::Both).expect("a listening socket");
}

/// Port 0 of a loopback address that nothing else in this process has.
pub(super) fn own_address() -> SocketAddr {
    static NEXT: AtomicU16 = AtomicU16::new(1);
    let [high, low] = NEXT.fetch_add(1, Relaxed).to_be_bytes();
    let process = 1 + (std::process::id() % 250) as u8;
    (Ipv4Addr::new(127, process, high, low), 0).into()
}

/// An address that refuses connections.
pub fn closed_port() -> SocketAddr {
    let listener = std::net::TcpListener::bind(own_address()).expect("a free port");
    let address = listener.local_addr().expect("a bound socket");
    stop_listening(listener);
    address
}

/// A port of 127.0.0.1 that nothing listens on. While the socket lives, the kernel gives the port
/// only to a server that asks for it by number.
pub fn reserved_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().expect("a descriptor");
    socket.set_reuseaddr(true).expect("a TCP socket");
    (socket.bind((Ipv4Addr::LOCALHOST, 0).into())).expect("a free port");
    let address = socket.local_addr().expect("a bound socket");
    (socket, address)
}

#[derive(Default)]
pub(super) struct Traffic {
    pub sent: AtomicU64,
    pub received: AtomicU64,
    pub opened: AtomicU64,
    pub closed: AtomicU64,
}

/// A socket that reports to a `Traffic`.
pub(super) struct Counted {
    stream: TcpStream,
    traffic: Arc<Traffic>,
}

impl Counted {
    pub fn new(stream: TcpStream, traffic: Arc<Traffic>) -> Self {
        traffic.opened.fetch_add(1, Relaxed);
        Self { stream, traffic }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.traffic.closed.fetch_add(1, Relaxed);
    }
}

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        let read = buffer.filled().len() - before;
        self.traffic.received.fetch_add(read as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(context, bytes))?;
        self.traffic.sent.fetch_add(written as u64, Relaxed);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
