//! Finds a listening socket for each configured port: an inherited one, or else a new one.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};

use crate::config::ListenConfig;

pub struct Port {
    pub socket: tokio::net::TcpListener,
    pub address: SocketAddr,
    pub origin: PortOrigin,
}

/// Why a socket is open. After an upgrade, this decides whether the new config still wants it.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct PortOrigin {
    pub kind: ListenerKind,
    /// The address in the config, whose port may be 0. `None` for a socket from systemd.
    configured: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ListenerKind {
    Proxy,
    TlsProxy,
    Admin,
}

/// Listening sockets from systemd, or from the process that this one replaces.
#[derive(Default)]
pub struct InheritedSockets(Vec<(TcpListener, PortOrigin)>);

#[derive(Debug, thiserror::Error)]
pub enum PortError {
    #[error("cannot listen on {address} (`listen.{}`): {}", kind.key(), describe(cause))]
    Bind {
        kind: ListenerKind,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error(
        "systemd passed a socket on {0}, which matches no key of `[listen]`; give it the same port, or set its `FileDescriptorName` to the key"
    )]
    Unmatched(SocketAddr),
    #[error("systemd passed an admin socket on {0}, but `listen.admin` allows only loopback")]
    AdminExposed(SocketAddr),
}

impl InheritedSockets {
    /// Matches each socket to a key of `[listen]` by its name, or else by its port. One that
    /// matches none is for `listen.proxy`, if that has no other.
    pub fn from_systemd(
        sockets: Vec<(String, TcpListener)>,
        listen: &ListenConfig,
    ) -> Result<Self, PortError> {
        let mut matched: Vec<_> = (sockets.into_iter())
            .map(|(name, socket)| (matching_kind(&name, address_of(&socket), listen), socket))
            .collect();
        matched.sort_by_key(|(kind, _)| kind.is_none());
        let mut inherited = Self::default();
        for (kind, socket) in matched {
            let has_proxy = (inherited.0.iter()).any(|(_, it)| it.kind == ListenerKind::Proxy);
            let kind = kind.or((!has_proxy).then_some(ListenerKind::Proxy));
            let kind = kind.ok_or(PortError::Unmatched(address_of(&socket)))?;
            let configured = None;
            inherited.0.push((socket, PortOrigin { kind, configured }));
        }
        Ok(inherited)
    }

    pub(super) fn from_predecessor(sockets: Vec<OwnedFd>, origins: Vec<PortOrigin>) -> Self {
        let sockets = sockets.into_iter().map(TcpListener::from);
        Self(sockets.zip(origins).collect())
    }

    /// At least one port for each key that is set. The other sockets are closed.
    pub(super) fn into_ports(mut self, listen: &ListenConfig) -> Result<Vec<Arc<Port>>, PortError> {
        let mut ports = Vec::new();
        for (kind, address) in addresses(listen) {
            let opened = self.open(kind, address);
            ports.extend(opened.map_err(|cause| PortError::Bind {
                kind,
                address,
                cause,
            })?);
        }
        // The config requires a token only if its own admin address can be reached from outside.
        let is_loopback = |address: SocketAddr| address.ip().to_canonical().is_loopback();
        let mut admin = (ports.iter()).filter(|port| port.origin.kind == ListenerKind::Admin);
        match admin.find(|port| is_loopback(listen.admin) && !is_loopback(port.address)) {
            Some(port) => Err(PortError::AdminExposed(port.address)),
            None => Ok(ports),
        }
    }

    fn open(&mut self, kind: ListenerKind, address: SocketAddr) -> io::Result<Vec<Arc<Port>>> {
        let is_wanted = |(socket, origin): &mut (TcpListener, PortOrigin)| match origin.configured {
            None => origin.kind == kind,
            Some(old) => (origin.kind, old) == (kind, address) || address_of(socket) == address,
        };
        let mut sockets: Vec<_> = (self.0.extract_if(.., is_wanted))
            .map(|(socket, origin)| (socket, origin.configured.and(Some(address))))
            .collect();
        if sockets.is_empty() {
            sockets.push((self.bind(address)?, Some(address)));
        }
        let into_port = |(socket, configured): (TcpListener, _)| {
            socket.set_nonblocking(true)?;
            Ok(Arc::new(Port {
                address: socket.local_addr()?,
                socket: tokio::net::TcpListener::from_std(socket)?,
                origin: PortOrigin { kind, configured },
            }))
        };
        sockets.into_iter().map(into_port).collect()
    }

    fn bind(&self, address: SocketAddr) -> io::Result<TcpListener> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // From 127.0.0.1:3128 to 0.0.0.0:3128, say: the old process still listens on the first.
        for (old, _) in &self.0 {
            if address_of(old).port() == address.port() {
                SockRef::from(old).set_reuse_port(true)?;
                socket.set_reuse_port(true)?;
            }
        }
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    }
}

impl ListenerKind {
    /// Its key in `[listen]`.
    fn key(self) -> &'static str {
        match self {
            Self::Proxy => "proxy",
            Self::TlsProxy => "tls",
            Self::Admin => "admin",
        }
    }
}

fn addresses(listen: &ListenConfig) -> impl Iterator<Item = (ListenerKind, SocketAddr)> {
    let required = [
        (ListenerKind::Proxy, listen.proxy),
        (ListenerKind::Admin, listen.admin),
    ];
    let tls = listen.tls.map(|address| (ListenerKind::TlsProxy, address));
    required.into_iter().chain(tls)
}

fn matching_kind(name: &str, address: SocketAddr, listen: &ListenConfig) -> Option<ListenerKind> {
    let by_name = addresses(listen).find(|(kind, _)| kind.key() == name);
    let by_address = || addresses(listen).find(|(_, configured)| *configured == address);
    let by_port = || addresses(listen).find(|(_, configured)| configured.port() == address.port());
    let (kind, _) = by_name.or_else(by_address).or_else(by_port)?;
    Some(kind)
}

fn address_of(socket: &TcpListener) -> SocketAddr {
    socket.local_addr().expect("a TCP socket has an address")
}

fn describe(cause: &io::Error) -> String {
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
