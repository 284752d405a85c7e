//! The destination and purpose of an upstream connection.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use http::Uri;
use http::uri::{Authority, Scheme};

use super::error::EgressError;
use crate::config::{OriginConfig, RemoteNode};
use crate::destination_guard::AddressScope;

/// The connection pool's key: two requests share a connection only if their targets are equal.
#[derive(Clone, Debug, PartialEq)]
pub struct ConnectTarget {
    pub transport: UpstreamProtocol,
    pub purpose: ConnectPurpose,
    /// Part of the key, so that a client never reuses a connection that the guard would forbid it.
    pub scope: AddressScope,
    pub endpoint: Endpoint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UpstreamProtocol {
    Plain,
    Tls,
    /// HTTP/2 without TLS, by prior knowledge.
    H2c,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ConnectPurpose {
    /// A request without a body.
    Download,
    Upload,
    Upgrade,
    Tunnel,
    /// A request to another node.
    Peer,
}

impl ConnectTarget {
    /// Where `uri` is fetched from: the origin's upstream, or else the host that it names.
    pub fn of(
        origin: &OriginConfig,
        uri: &Uri,
        client: IpAddr,
        purpose: ConnectPurpose,
    ) -> Result<Self, EgressError> {
        let (scheme, authority, scope) = match (&origin.upstream, uri.scheme(), uri.authority()) {
            (Some(upstream), ..) => (
                &upstream.scheme,
                &upstream.authority,
                AddressScope::Operator,
            ),
            (None, Some(scheme), Some(authority)) => (scheme, authority, AddressScope::of(client)),
            _ => return Err(EgressError::Url("it names no host")),
        };
        let h2c = origin
            .upstream
            .as_ref()
            .is_some_and(|upstream| upstream.h2c);
        let (transport, default_port) = if *scheme == Scheme::HTTPS {
            (UpstreamProtocol::Tls, 443)
        } else if *scheme != Scheme::HTTP {
            return Err(EgressError::Url("its scheme is neither http nor https"));
        } else if h2c && purpose != ConnectPurpose::Upgrade {
            (UpstreamProtocol::H2c, 80)
        } else {
            (UpstreamProtocol::Plain, 80)
        };
        Ok(Self {
            transport,
            purpose,
            scope,
            endpoint: Endpoint::new(authority, default_port)?,
        })
    }

    pub fn peer(remote: &RemoteNode) -> Result<Self, EgressError> {
        let (transport, default_port) = match remote.secure {
            true => (UpstreamProtocol::Tls, 443),
            false => (UpstreamProtocol::Plain, 80),
        };
        Ok(Self {
            transport,
            purpose: ConnectPurpose::Peer,
            scope: AddressScope::Operator,
            endpoint: Endpoint::new(&remote.address, default_port)?,
        })
    }

    pub fn tunnel(authority: &Authority, client: IpAddr) -> Result<Self, EgressError> {
        Ok(Self {
            transport: UpstreamProtocol::Plain,
            purpose: ConnectPurpose::Tunnel,
            scope: AddressScope::of(client),
            endpoint: Endpoint::new(authority, 443)?,
        })
    }
}

/// A host and a port.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Endpoint {
    port: u16,
    authority: Authority,
}

impl Endpoint {
    pub fn new(authority: &Authority, default_port: u16) -> Result<Self, EgressError> {
        let host = authority.host();
        if host.is_empty() || host.len() > MAX_HOST_LEN {
            return Err(EgressError::Url(
                "its host is empty or longer than DNS allows",
            ));
        }
        let port = match authority.as_str().strip_prefix(host) {
            Some("" | ":") => default_port,
            Some(_) if let Some(port) = authority.port_u16() => port,
            _ => {
                return Err(EgressError::Url(
                    "it has a user name, or a port that is not 0 to 65535",
                ));
            }
        };
        let authority = authority.clone();
        Ok(Self { port, authority })
    }

    /// The host, without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The authority as written in the URL or the config.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The host as an IP address, if it is a literal in any form that a resolver would accept.
    pub fn ip_literal(&self) -> Option<IpAddr> {
        let host = self.host().trim_end_matches('.');
        let without_zone = host.split('%').next()?;
        without_zone
            .parse()
            .ok()
            .or_else(|| Some(loose_ipv4(host)?.into()))
    }

    /// RFC 6761 §6.3: these names mean loopback, whatever DNS says.
    pub fn is_localhost(&self) -> bool {
        let last_label = self.host().trim_end_matches('.').rsplit('.').next();
        last_label.is_some_and(|label| label.eq_ignore_ascii_case("localhost"))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.authority.host(), self.port)
    }
}

/// Reads the forms of `inet_aton`, such as `127.1`, `0x7f.0.0.1` and `2130706433`.
fn loose_ipv4(host: &str) -> Option<Ipv4Addr> {
    let number = |part: &str| match part.as_bytes() {
        [b'0', b'x' | b'X', ..] => u32::from_str_radix(&part[2..], 16).ok(),
        [b'0', _, ..] => u32::from_str_radix(part, 8).ok(),
        _ => part.parse().ok(),
    };
    let numbers: Vec<u32> = host.split('.').map(number).collect::<Option<_>>()?;
    // The last number fills all the bytes that the others leave.
    let (last, leading) = numbers.split_last().filter(|_| numbers.len() <= 4)?;
    let mut octets = last.to_be_bytes();
    for (octet, &number) in octets.iter_mut().zip(leading) {
        *octet = u8::try_from(number).ok().filter(|_| *octet == 0)?;
    }
    Some(octets.into())
}

/// The longest DNS name, with a trailing dot. It also fits SOCKS5's one-byte length field.
const MAX_HOST_LEN: usize = 254;

#[cfg(test)]
mod tests {
    use super::*;

    fn endpoint(authority: &str) -> Result<Endpoint, EgressError> {
        Endpoint::new(&authority.parse().unwrap(), 80)
    }

    #[test]
    fn every_spelling_of_an_address_is_read_as_that_address() {
        for host in [
            "127.0.0.1",
            "127.0.0.1.",
            "127.1",
            "127.0.1",
            "0x7F.1",
            "0177.0.0.01",
            "2130706433",
        ] {
            let literal = endpoint(host).unwrap().ip_literal();
            assert_eq!(literal, Some([127, 0, 0, 1].into()), "{host}");
        }
        assert_eq!(
            endpoint("[fe80::1%25lo]").unwrap().ip_literal(),
            "fe80::1".parse().ok()
        );
        for host in [
            "a.example",
            "1.2.3.4.5",
            "256.1",
            "1.2.3.256",
            "08",
            "0x",
            "1..2",
            "1e100.example",
        ] {
            assert_eq!(endpoint(host).unwrap().ip_literal(), None, "{host}");
        }
    }

    #[test]
    fn an_invalid_port_does_not_fall_back_to_the_default() {
        assert_eq!(endpoint("a.example").unwrap().to_string(), "a.example:80");
        assert_eq!(endpoint("a.example:").unwrap().to_string(), "a.example:80");
        assert_eq!(endpoint("[::1]:81").unwrap().to_string(), "[::1]:81");
        for authority in ["a.example:65536", "user@a.example", &"a".repeat(300)] {
            assert!(endpoint(authority).is_err(), "{authority}");
        }
    }
}
