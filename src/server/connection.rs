//! Serves HTTP on one accepted connection, until it closes, times out, or the server shuts down.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, StatusCode, Version};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use socket2::SockRef;
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::Instrument;

use super::socket::{ClientSocket, WriteProgress};
use super::state::{ConnectionGuard, ServerState};
use super::transport::ClientTransport;
use crate::config::{ProxyConfig, Timeouts};
use crate::proxy::{self, Client, Connection, Interception, SendfileQueue};

pub async fn serve_plain(
    stream: TcpStream,
    peer: SocketAddr,
    guard: ConnectionGuard,
    shared: Arc<ServerState>,
) {
    if let Some(connection) = prepare(&stream, peer, false) {
        let mut client = Client::new(connection, guard);
        client.sendfile = Some(SendfileQueue::default());
        serve(stream, client, shared).await;
    }
}

pub async fn serve_tls(
    stream: TcpStream,
    peer: SocketAddr,
    guard: ConnectionGuard,
    shared: Arc<ServerState>,
) {
    if let Some(connection) = prepare(&stream, peer, true) {
        let (acceptor, client) = (
            shared.certificates.load().listener.clone(),
            Client::new(connection, guard),
        );
        tls_accept(Box::new(stream), acceptor, client, shared).await;
    }
}

/// Terminates TLS in a CONNECT tunnel and serves its requests as the target host. The future is
/// boxed because this function and [`serve`] are mutually recursive.
fn intercept(
    tunnel: Interception,
    outer: Arc<Client>,
    shared: Arc<ServerState>,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let certificates = shared.certificates.load_full();
        let acceptor = certificates
            .issuer
            .as_ref()
            .map(|issuer| issuer.acceptor(tunnel.target.host()));
        let acceptor = match acceptor {
            Some(Ok(acceptor)) => acceptor,
            Some(Err(error)) => {
                return tracing::warn!("cannot intercept {}: {error}", tunnel.target);
            }
            None => return,
        };
        let Ok(stream) = tunnel.upgrade.await else {
            return;
        };
        let mut connection =
            Connection::new(outer.connection.client_ip, outer.connection.local, true);
        connection.tunnel_to = Some(tunnel.target);
        connection.tunnel_user = tunnel.user;
        let client = Client::new(connection, outer);
        tls_accept(Box::new(TokioIo::new(stream)), acceptor, client, shared).await;
    })
}

async fn tls_accept(
    stream: Box<dyn ClientTransport>,
    acceptor: TlsAcceptor,
    client: Client,
    shared: Arc<ServerState>,
) {
    let (peer, handshake_timeout) = (
        client.connection.client_ip,
        shared.proxy.load().config.timeouts.connect,
    );
    match timeout(handshake_timeout, Box::pin(acceptor.accept(stream))).await {
        Ok(Ok(stream)) => serve(stream, client, shared).await,
        Ok(Err(error)) => tracing::debug!("the TLS handshake with {peer} failed: {error}"),
        Err(_) => tracing::debug!("the TLS handshake with {peer} timed out"),
    }
}

fn prepare(stream: &TcpStream, peer: SocketAddr, secure: bool) -> Option<Connection> {
    stream.set_nodelay(true).ok()?;
    // Otherwise the kernel would buffer megabytes for a client that has stopped reading, all of
    // them fetched and paid for.
    SockRef::from(stream)
        .set_tcp_notsent_lowat(MAX_UNSENT_BYTES)
        .ok()?;
    let local = stream.local_addr().ok()?;
    let local = SocketAddr::new(local.ip().to_canonical(), local.port());
    Some(Connection::new(peer.ip(), local, secure))
}

async fn serve(transport: impl ClientTransport, client: Client, shared: Arc<ServerState>) {
    let (client, writes) = (Arc::new(client), Arc::new(WriteProgress::default()));
    let store = shared.proxy.load().store.clone();
    let socket = ClientSocket::new(transport, client.clone(), writes.clone(), store);
    let is_replaced = AtomicBool::new(false);
    let service = service_fn(|request: Request<_>| {
        let is_last = is_replaced.load(Relaxed)
            && request.version() == Version::HTTP_11
            && request.method() != Method::CONNECT;
        // At a higher level, every hit would pay for a span. `RequestLog` records the id.
        let span = tracing::debug_span!("request", id = tracing::field::Empty);
        let handled = proxy::handle(shared.proxy.load_full(), client.clone(), request);
        handled.instrument(span).map({
            let (client, shared) = (client.clone(), shared.clone());
            move |mut response| {
                if let Some(tunnel) = response.extensions_mut().remove() {
                    tokio::spawn(intercept(tunnel, client, shared));
                }
                if is_last && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                    let close = HeaderValue::from_static("close");
                    response.headers_mut().insert(CONNECTION, close);
                }
                Ok::<_, Infallible>(response)
            }
        })
    });
    let (builder, timeouts) = {
        let config = &shared.proxy.load().config;
        (builder(config, socket.is_write_vectored()), config.timeouts)
    };
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(socket), service));
    // Use a child token: each poll locks the token, so a shared one would be contended.
    let closing = shared.closing.child_token();
    let closing = async {
        closing.cancelled().await;
        if shared.replaced.is_cancelled() {
            is_replaced.store(true, Relaxed);
            Box::pin(last_request(&client, &writes, timeouts)).await;
        }
    };
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = idle_timeout(&client, &writes, timeouts) => {}
        () = closing => {}
    }
    connection.as_mut().graceful_shutdown();
    let timeouts = Timeouts {
        idle: CLOSE_GRACE,
        ..timeouts
    };
    tokio::select! {
        biased;
        _ = connection => {}
        () = idle_timeout(&client, &writes, timeouts) => {}
    }
}

/// After an upgrade, completes once the client has begun one more request, or has been idle for a
/// while after a response. Closing any sooner would lose a request that is already on its way.
async fn last_request(client: &Client, writes: &WriteProgress, timeouts: Timeouts) {
    let (requests, idle) = (client.requests(), UPGRADE_GRACE);
    let next_request = async {
        while client.requests() == requests {
            sleep(idle / 4).await;
        }
    };
    let unused = async {
        idle_timeout(client, writes, Timeouts { idle, ..timeouts }).await;
        if client.is_request_due() {
            std::future::pending().await
        }
    };
    tokio::select! {
        () = next_request => {}
        () = unused => {}
    }
}

fn builder(config: &ProxyConfig, is_vectored: bool) -> auto::Builder<TokioExecutor> {
    let head_size = config.limits.head_size;
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder
        .http1()
        .half_close(true)
        // A `sendfile` placeholder must reach the socket as it is, and not be copied.
        .writev(is_vectored)
        // The buffer must fit the request headers. It also bounds what is queued for a client that
        // has stopped reading.
        .max_buf_size(head_size.max(8 * 1024));
    builder
        .http2()
        .timer(TokioTimer::new())
        .max_header_list_size(u32::try_from(head_size).unwrap_or(u32::MAX))
        .max_concurrent_streams(u32::try_from(config.limits.streams).ok())
        // A browser that leaves a page resets all its requests at once.
        .max_pending_accept_reset_streams(config.limits.streams)
        .max_send_buf_size(128 * 1024);
    builder
}

/// Completes once the client has sent no request for `idle`, or has read nothing for `stall`. One
/// coarse timer covers the whole connection, so that requests need no timers of their own.
async fn idle_timeout(client: &Client, writes: &WriteProgress, timeouts: Timeouts) {
    let progress = || (client.requests(), writes.count());
    let (mut seen, mut since) = (progress(), Instant::now());
    loop {
        sleep(timeouts.idle.min(timeouts.stall) / 4).await;
        let limit = match (writes.is_blocked(), client.is_between_requests()) {
            (true, _) => Some(timeouts.stall),
            (false, true) => Some(timeouts.idle),
            // Waiting for the origin, which has its own time-outs.
            (false, false) => None,
        };
        match limit {
            Some(limit) if progress() == seen && since.elapsed() >= limit => return,
            Some(_) if progress() == seen => {}
            _ => (seen, since) = (progress(), Instant::now()),
        }
    }
}

const UPGRADE_GRACE: Duration = Duration::from_secs(2);
const MAX_UNSENT_BYTES: u32 = 128 * 1024;
/// How long a connection may stay open with no active request after graceful shutdown starts.
const CLOSE_GRACE: Duration = Duration::from_secs(1);
