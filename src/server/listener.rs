//! Accepts a port's connections, within the limits on their number.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::task::JoinHandle;

use super::ports::{ListenerKind, Port};
use super::state::ServerState;
use super::{admin_connection, connection};

/// Accepts connections until the port is to be closed.
pub fn spawn(port: Arc<Port>, shared: Arc<ServerState>) -> JoinHandle<Option<()>> {
    let closing = match port.origin.kind {
        ListenerKind::Admin => shared.admin_closing.clone(),
        _ => shared.closing.clone(),
    };
    tokio::spawn(closing.run_until_cancelled_owned(accept(port, shared)))
}

async fn accept(port: Arc<Port>, shared: Arc<ServerState>) {
    let mut is_failing = false;
    loop {
        match port.socket.accept().await {
            Ok((stream, peer)) => {
                is_failing = false;
                admit(port.origin.kind, stream, peer, &shared);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Probably out of file descriptors. Wait for some to be freed.
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::warn!("cannot accept connections on {}: {error}", port.address);
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

fn admit(kind: ListenerKind, stream: TcpStream, peer: SocketAddr, shared: &Arc<ServerState>) {
    let proxy = shared.proxy.load();
    let limits = proxy.config.limits;
    // Extra connections are reserved so that the admin port works when the proxy is full.
    let (tracker, reserve) = match kind {
        ListenerKind::Admin => (&shared.operators, ADMIN_RESERVE),
        _ => (&shared.clients, 0),
    };
    let permit = (shared.limiter).try_acquire(peer.ip(), limits.connections_per_client + reserve);
    let has_room = shared.connections() < limits.connections + reserve;
    let memory = match kind {
        ListenerKind::Admin => Ok(None),
        _ => proxy.store.memory_limit.reserve_for_connection(),
    };
    let (Some(permit), Ok(memory), true) = (permit, memory, has_room) else {
        if kind != ListenerKind::TlsProxy {
            let _ = socket2::SockRef::from(&stream).send(TOO_MANY_CONNECTIONS);
        }
        return;
    };
    let (guard, shared) = ((tracker.token(), permit, memory), shared.clone());
    match kind {
        ListenerKind::Proxy => tokio::spawn(connection::serve_plain(stream, peer, guard, shared)),
        ListenerKind::TlsProxy => tokio::spawn(connection::serve_tls(stream, peer, guard, shared)),
        ListenerKind::Admin => tokio::spawn(admin_connection::serve(stream, peer, guard, shared)),
    };
}

const ADMIN_RESERVE: usize = 64;
const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\n\
    proxy-status: farthing; error=connection_limit_reached\r\n\
    cache-status: farthing; detail=connection_limit_reached\r\n\
    retry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
