//! Connects to a target over a link: DNS, the address guard, TCP, the parent proxy, then TLS.
//!
//! Invariant: every outbound socket is opened here, to an address that the guard allowed, and is
//! metered from its first byte.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::dns::Resolver;
use super::error::Fault;
use super::guard::{self, Audience, Clearance};
use super::meter::{Meter, Metered};
use super::target::{Endpoint, Purpose, Target, Transport};
use super::tls::{self, SetupError, Tls};
use super::{parent, socket};
use crate::config::{Config, Link, Parent, ParentProtocol};

pub struct Dialer {
    resolver: Resolver,
    tls: Tls,
    admin: SocketAddr,
    timeout: Duration,
    /// Whether there are several links. With only one, a download should wait through an outage
    /// instead of failing early.
    can_fail_over: bool,
}

pub struct Dialled {
    pub stream: Stream,
    pub http2: bool,
    pub audience: Audience,
}

pub type Stream = Box<dyn Duplex>;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

impl Dialer {
    pub fn new(config: &Config, admin: SocketAddr) -> Result<Self, SetupError> {
        Ok(Self {
            resolver: Resolver::new(),
            tls: Tls::new(&config.tls.extra_roots)?,
            admin,
            timeout: config.timeouts.connect,
            can_fail_over: config.links.len() > 1,
        })
    }

    pub async fn dial(&self, link: &Link, target: &Target, meter: Meter) -> Result<Dialled, Fault> {
        let deadline = Instant::now() + self.timeout;
        let late = |step: &str| Fault::ConnectTimeout(step.into());

        let (socket, audience) = match &link.parent {
            Some(parent) => {
                let audience = self.guard_name(target)?;
                (self.reach_parent(link, parent, deadline).await?, audience)
            }
            None => {
                self.reach(link, &target.endpoint, target.clearance, deadline)
                    .await?
            }
        };
        if matches!(target.purpose, Purpose::Download | Purpose::Hop) {
            let has_alternative = self.can_fail_over || target.purpose == Purpose::Hop;
            socket::expect_acknowledgement(&socket, self.timeout, has_alternative);
        }
        let socket = Metered::new(socket, meter);

        let stream: Stream = match &link.parent {
            Some(parent) if forwarding_parent(link, target).is_none() => {
                let mut stream = BufReader::with_capacity(HANDSHAKE_BUFFER, socket);
                let handshake = parent::connect(&mut stream, parent, &target.endpoint);
                let outcome = timeout_at(deadline, handshake).await;
                outcome.map_err(|_| late("the parent's handshake"))??;
                Box::new(stream)
            }
            _ => Box::new(socket),
        };
        if target.transport != Transport::Tls {
            let http2 = target.transport == Transport::H2c;
            return Ok(Dialled {
                stream,
                http2,
                audience,
            });
        }
        let outcome = timeout_at(deadline, self.tls.connect(stream, target)).await;
        let stream = outcome.map_err(|_| late("the TLS handshake"))??;
        Ok(Dialled {
            http2: tls::speaks_http2(&stream),
            stream: Box::new(stream),
            audience,
        })
    }

    async fn reach_parent(
        &self,
        link: &Link,
        parent: &Parent,
        deadline: Instant,
    ) -> Result<TcpStream, Fault> {
        let down = |fault| match fault {
            Fault::Socket(_) | Fault::Bind { .. } => fault,
            _ => Fault::ParentDown {
                parent: parent.address.clone(),
                fault: Box::new(fault),
            },
        };
        let default_port = match parent.protocol {
            ParentProtocol::Http => 80,
            ParentProtocol::Socks5 => 1080,
        };
        let endpoint = Endpoint::new(&parent.address, default_port).map_err(|error| {
            down(Fault::Dns {
                host: parent.address.host().into(),
                cause: error.to_string(),
            })
        })?;
        let outcome = self
            .reach(link, &endpoint, Clearance::Operator, deadline)
            .await;
        outcome.map(|(socket, _)| socket).map_err(down)
    }

    async fn reach(
        &self,
        link: &Link,
        endpoint: &Endpoint,
        clearance: Clearance,
        deadline: Instant,
    ) -> Result<(TcpStream, Audience), Fault> {
        let mut allowed = Vec::new();
        let mut refusal = None;
        for ip in self.resolver.resolve(endpoint, deadline).await? {
            let address = SocketAddr::new(ip, endpoint.port());
            match self.guard(clearance, address) {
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
        Ok((socket, Audience::of(address.ip(), clearance)))
    }

    /// A parent resolves names itself, so only an IP literal or `localhost` can be checked here.
    fn guard_name(&self, target: &Target) -> Result<Audience, Fault> {
        let endpoint = &target.endpoint;
        let localhost = endpoint
            .is_localhost()
            .then_some(Ipv4Addr::LOCALHOST.into());
        let Some(ip) = endpoint.literal().or(localhost) else {
            return Ok(Audience::EVERYONE);
        };
        self.guard(target.clearance, SocketAddr::new(ip, endpoint.port()))?;
        Ok(Audience::of(ip, target.clearance))
    }

    fn guard(&self, clearance: Clearance, address: SocketAddr) -> Result<(), Fault> {
        guard::check(clearance, address, self.admin, socket::is_local)
            .map_err(|why| Fault::Forbidden { address, why })
    }
}

/// The link's parent, if this target's requests are forwarded to it instead of tunnelled.
pub fn forwarding_parent<'a>(link: &'a Link, target: &Target) -> Option<&'a Parent> {
    link.parent.as_ref().filter(|parent| {
        parent.protocol == ParentProtocol::Http
            && target.transport == Transport::Plain
            && matches!(target.purpose, Purpose::Download | Purpose::Upload)
    })
}

/// Reads larger than this bypass the buffer, so it costs nothing after the handshake.
const HANDSHAKE_BUFFER: usize = 256;
