//! Binds a port and accepts its connections.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::connection::{self, ServerState};

pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    kind: ListenerKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ListenerKind {
    Proxy,
    TlsProxy,
    Admin,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} (`{key}`): {}", describe_bind_error(cause))]
pub struct BindError {
    key: &'static str,
    address: SocketAddr,
    cause: io::Error,
}

impl Listener {
    pub fn bind(address: SocketAddr, kind: ListenerKind) -> Result<Self, BindError> {
        let bound = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            socket.listen(BACKLOG)?;
            let socket = TcpListener::from_std(socket.into())?;
            Ok(Self {
                address: socket.local_addr()?,
                socket,
                kind,
            })
        };
        let key = match kind {
            ListenerKind::Proxy => "listen.proxy",
            ListenerKind::TlsProxy => "listen.tls",
            ListenerKind::Admin => "listen.admin",
        };
        bound().map_err(|cause| BindError {
            key,
            address,
            cause,
        })
    }

    /// Accepts connections until the server shuts down.
    pub async fn run(self, shared: Arc<ServerState>) {
        let mut is_failing = false;
        while let Some(accepted) = shared
            .closing
            .run_until_cancelled(self.socket.accept())
            .await
        {
            match accepted {
                Ok((stream, peer)) => {
                    is_failing = false;
                    self.admit(stream, peer, &shared);
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Probably out of file descriptors. Wait for some to be freed.
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!("cannot accept connections on {}: {error}", self.address);
                    }
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    fn admit(&self, stream: TcpStream, peer: SocketAddr, shared: &Arc<ServerState>) {
        let limits = shared.proxy.load().config.limits;
        // Extra connections are reserved so that the admin port works when the proxy is full.
        let reserve = usize::from(self.kind == ListenerKind::Admin) * ADMIN_RESERVE;
        let permit =
            (shared.limiter).try_acquire(peer.ip(), limits.connections_per_client + reserve);
        let Some(permit) = permit.filter(|_| shared.clients.len() < limits.connections + reserve)
        else {
            if self.kind != ListenerKind::TlsProxy {
                let _ = socket2::SockRef::from(&stream).send(TOO_MANY_CONNECTIONS);
            }
            return;
        };
        let (guard, shared) = ((shared.clients.token(), permit), shared.clone());
        match self.kind {
            ListenerKind::Proxy => {
                tokio::spawn(connection::serve_plain(stream, peer, guard, shared))
            }
            ListenerKind::TlsProxy => {
                tokio::spawn(connection::serve_tls(stream, peer, guard, shared))
            }
            ListenerKind::Admin => {
                tokio::spawn(connection::serve_admin(stream, peer, guard, shared))
            }
        };
    }
}

fn describe_bind_error(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is already in use; stop the program that has it, or choose another".into()
        }
        io::ErrorKind::AddrNotAvailable => "this machine has no such address".into(),
        io::ErrorKind::PermissionDenied => {
            "permission denied; a port below 1024 needs CAP_NET_BIND_SERVICE".into()
        }
        _ => cause.to_string(),
    }
}

const BACKLOG: i32 = 4096;
const ADMIN_RESERVE: usize = 64;
const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\n\
    proxy-status: farthing; error=connection_limit_reached\r\n\
    cache-status: farthing; detail=connection_limit_reached\r\n\
    retry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
