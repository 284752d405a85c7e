//! Binds a port and accepts its connections.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::connection::{self, Shared};

pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    service: Service,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    Proxy,
    TlsProxy,
    Admin,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} (`{key}`): {}", explain(cause))]
pub struct BindError {
    key: &'static str,
    address: SocketAddr,
    cause: io::Error,
}

impl Listener {
    pub fn bind(address: SocketAddr, service: Service) -> Result<Self, BindError> {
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
                service,
            })
        };
        let key = match service {
            Service::Proxy => "listen.proxy",
            Service::TlsProxy => "listen.tls",
            Service::Admin => "listen.admin",
        };
        bound().map_err(|cause| BindError {
            key,
            address,
            cause,
        })
    }

    /// Accepts connections until the server shuts down.
    pub async fn run(self, shared: Arc<Shared>) {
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

    fn admit(&self, stream: TcpStream, peer: SocketAddr, shared: &Arc<Shared>) {
        let limits = shared.proxy.load().config.limits;
        // Extra connections are reserved so that the admin port works when the proxy is full.
        let reserve = usize::from(self.service == Service::Admin) * ADMIN_RESERVE;
        let seat = (shared.crowd).seat(peer.ip(), limits.connections_per_client + reserve);
        let Some(seat) = seat.filter(|_| shared.clients.len() < limits.connections + reserve)
        else {
            if self.service != Service::TlsProxy {
                let _ = socket2::SockRef::from(&stream).send(TOO_MANY);
            }
            return;
        };
        let (lease, shared) = ((shared.clients.token(), seat), shared.clone());
        match self.service {
            Service::Proxy => tokio::spawn(connection::serve_plain(stream, peer, lease, shared)),
            Service::TlsProxy => tokio::spawn(connection::serve_tls(stream, peer, lease, shared)),
            Service::Admin => tokio::spawn(connection::serve_admin(stream, peer, lease, shared)),
        };
    }
}

fn explain(cause: &io::Error) -> String {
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
const TOO_MANY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\n\
    proxy-status: farthing; error=connection_limit_reached\r\n\
    cache-status: farthing; detail=connection_limit_reached\r\n\
    retry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
