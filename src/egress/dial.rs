//! Connects to a target over a link: DNS, the address guard, TCP, the parent proxy, then TLS.
//!
//! Invariant: every outbound socket is opened here, to an address that the guard allowed, and is
//! metered from its first byte.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::dns::DnsResolver;
use super::error::AttemptError;
use super::meter::{ConnectionMeter, MeteredSocket};
use super::target::{ConnectPurpose, ConnectTarget, Endpoint, UpstreamProtocol};
use super::tls::{self, TlsDialer, TlsSetupError};
use super::{parent, socket};
use crate::config::{LinkConfig, Parent, ParentProtocol, ProxyConfig};
use crate::destination_guard::{self, AddressScope, AllowedClients};

pub struct Dialer {
    resolver: DnsResolver,
    tls: TlsDialer,
    admin: SocketAddr,
    timeout: Duration,
    /// Whether there are several links. With only one, a download should wait through an outage
    /// instead of failing early.
    can_fail_over: bool,
}

pub struct DialedStream {
    pub stream: Stream,
    pub http2: bool,
    pub allowed_clients: AllowedClients,
}

pub type Stream = Box<dyn Duplex>;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

impl Dialer {
    pub fn new(config: &ProxyConfig, admin: SocketAddr) -> Result<Self, TlsSetupError> {
        Ok(Self {
            resolver: DnsResolver::new(),
            tls: TlsDialer::new(&config.tls.extra_roots)?,
            admin,
            timeout: config.timeouts.connect,
            can_fail_over: config.links.len() > 1,
        })
    }

    pub async fn dial(
        &self,
        link: &LinkConfig,
        target: &ConnectTarget,
        meter: ConnectionMeter,
    ) -> Result<DialedStream, AttemptError> {
        let deadline = Instant::now() + self.timeout;
        let timed_out = |step: &str| AttemptError::ConnectTimeout(step.into());

        let (socket, allowed_clients) = match &link.parent {
            Some(parent) => {
                let allowed_clients = self.check_literal_host(target)?;
                (
                    self.connect_parent(link, parent, deadline).await?,
                    allowed_clients,
                )
            }
            None => {
                self.connect_tcp(link, &target.endpoint, target.scope, deadline)
                    .await?
            }
        };
        if matches!(
            target.purpose,
            ConnectPurpose::Download | ConnectPurpose::Peer
        ) {
            let has_alternative = self.can_fail_over || target.purpose == ConnectPurpose::Peer;
            socket::set_ack_timeout(&socket, self.timeout, has_alternative);
        }
        let socket = MeteredSocket::new(socket, meter);

        let stream: Stream = match &link.parent {
            Some(parent) if forwarding_parent(link, target).is_none() => {
                let mut stream = BufReader::with_capacity(HANDSHAKE_BUFFER_LEN, socket);
                let handshake = parent::connect(&mut stream, parent, &target.endpoint);
                let outcome = timeout_at(deadline, handshake).await;
                outcome.map_err(|_| timed_out("the parent's handshake"))??;
                Box::new(stream)
            }
            _ => Box::new(socket),
        };
        if target.transport != UpstreamProtocol::Tls {
            let http2 = target.transport == UpstreamProtocol::H2c;
            return Ok(DialedStream {
                stream,
                http2,
                allowed_clients,
            });
        }
        let outcome = timeout_at(deadline, self.tls.connect(stream, target)).await;
        let stream = outcome.map_err(|_| timed_out("the TLS handshake"))??;
        Ok(DialedStream {
            http2: tls::negotiated_http2(&stream),
            stream: Box::new(stream),
            allowed_clients,
        })
    }

    async fn connect_parent(
        &self,
        link: &LinkConfig,
        parent: &Parent,
        deadline: Instant,
    ) -> Result<TcpStream, AttemptError> {
        let down = |fault| match fault {
            AttemptError::Socket(_) | AttemptError::Bind { .. } => fault,
            _ => AttemptError::ParentDown {
                parent: parent.address.clone(),
                fault: Box::new(fault),
            },
        };
        let default_port = match parent.protocol {
            ParentProtocol::Http => 80,
            ParentProtocol::Socks5 => 1080,
        };
        let endpoint = Endpoint::new(&parent.address, default_port).map_err(|error| {
            down(AttemptError::Dns {
                host: parent.address.host().into(),
                cause: error.to_string(),
            })
        })?;
        let outcome = self
            .connect_tcp(link, &endpoint, AddressScope::Operator, deadline)
            .await;
        outcome.map(|(socket, _)| socket).map_err(down)
    }

    async fn connect_tcp(
        &self,
        link: &LinkConfig,
        endpoint: &Endpoint,
        scope: AddressScope,
        deadline: Instant,
    ) -> Result<(TcpStream, AllowedClients), AttemptError> {
        let mut allowed = Vec::new();
        let mut refusal = None;
        for ip in self.resolver.resolve(endpoint, deadline).await? {
            let address = SocketAddr::new(ip, endpoint.port());
            match self.check_address(scope, address) {
                Ok(()) => allowed.push(address),
                Err(fault) => refusal = refusal.or(Some(fault)),
            }
        }
        if allowed.is_empty()
            && let Some(refusal) = refusal
        {
            return Err(refusal);
        }
        // If the allowed addresses all fail, the forbidden one is the more likely cause to report.
        let outcome = socket::connect(link, &allowed, deadline).await;
        let (socket, address) = outcome.map_err(|fault| refusal.unwrap_or(fault))?;
        Ok((socket, AllowedClients::of(address.ip(), scope)))
    }

    /// A parent resolves names itself, so only an IP literal or `localhost` can be checked here.
    fn check_literal_host(&self, target: &ConnectTarget) -> Result<AllowedClients, AttemptError> {
        let endpoint = &target.endpoint;
        let localhost = endpoint
            .is_localhost()
            .then_some(Ipv4Addr::LOCALHOST.into());
        let Some(ip) = endpoint.ip_literal().or(localhost) else {
            return Ok(AllowedClients::EVERYONE);
        };
        self.check_address(target.scope, SocketAddr::new(ip, endpoint.port()))?;
        Ok(AllowedClients::of(ip, target.scope))
    }

    fn check_address(&self, scope: AddressScope, address: SocketAddr) -> Result<(), AttemptError> {
        destination_guard::check(scope, address, self.admin, socket::is_local)
            .map_err(|why| AttemptError::Forbidden { address, why })
    }
}

/// The link's parent, if this target's requests are forwarded to it instead of tunnelled.
pub fn forwarding_parent<'a>(link: &'a LinkConfig, target: &ConnectTarget) -> Option<&'a Parent> {
    link.parent.as_ref().filter(|parent| {
        parent.protocol == ParentProtocol::Http
            && target.transport == UpstreamProtocol::Plain
            && matches!(
                target.purpose,
                ConnectPurpose::Download | ConnectPurpose::Upload
            )
    })
}

/// Reads larger than this bypass the buffer, so it costs nothing after the handshake.
const HANDSHAKE_BUFFER_LEN: usize = 256;
