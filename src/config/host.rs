//! Patterns that match host names.
//!
//! Invariant: a pattern is in canonical form: lower case, no trailing dot, an IPv6 address in its
//! shortest form and in brackets.

use std::borrow::Cow;
use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

/// `assets.example`, `*.example` or `*`, optionally with a port.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct HostPattern {
    pub hosts: Hosts,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub enum Hosts {
    All,
    /// The names that end in this suffix, which starts with a dot.
    Subdomains(String),
    Exact(String),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum HostError {
    #[error("`{0}` is a URL or has a path; give only the host, as in assets.example")]
    Url(String),
    #[error("`{0}` has a bad port; use a number from 1 to 65535, or none")]
    Port(String),
    #[error("`{0}` has a `*` that is not the whole first label; write *.example or *")]
    Wildcard(String),
    #[error("`{0}` starts with a dot; write `*{0}` for the hosts under it")]
    LeadingDot(String),
    #[error("`{0}` is not ASCII; write the name in its xn-- form, as clients send it")]
    NotAscii(String),
    #[error("`{0}` is not a host; write one like assets.example, *.example or *")]
    Malformed(String),
}

impl HostPattern {
    pub const ALL: Self = Self {
        hosts: Hosts::All,
        port: None,
    };

    /// Of two patterns that match a host, the greater wins: the longer name, then the port.
    pub(super) fn specificity(&self) -> (usize, bool) {
        let name = match &self.hosts {
            Hosts::All => 0,
            Hosts::Subdomains(suffix) => suffix.len(),
            Hosts::Exact(_) => usize::MAX,
        };
        (name, self.port.is_some())
    }
}

impl FromStr for HostPattern {
    type Err = HostError;

    fn from_str(text: &str) -> Result<Self, HostError> {
        let text = text.trim();
        let refuse = |error: fn(String) -> HostError| error(text.to_owned());
        if text.contains('/') {
            return Err(refuse(HostError::Url));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if ipv6(text).is_none() => {
                let port = port.parse().ok().filter(|&port| port != 0);
                (host, Some(port.ok_or_else(|| refuse(HostError::Port))?))
            }
            _ => (text, None),
        };
        let host = canonical(host);
        let hosts = match host.strip_prefix("*.") {
            None if host == "*" => Hosts::All,
            None if ipv6(&host).is_some() => Hosts::Exact(host.into_owned()),
            None => Hosts::Exact(checked_name(&host).map_err(refuse)?.to_owned()),
            Some(name) => Hosts::Subdomains(format!(".{}", checked_name(name).map_err(refuse)?)),
        };
        Ok(Self { hosts, port })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.hosts {
            Hosts::All => f.write_str("*")?,
            Hosts::Subdomains(suffix) => write!(f, "*{suffix}")?,
            Hosts::Exact(name) => f.write_str(name)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

/// The canonical form of a host, for comparing with patterns. Most hosts are already in it.
pub(super) fn canonical(host: &str) -> Cow<'_, str> {
    let host = host.strip_suffix('.').unwrap_or(host);
    if !host.bytes().any(|b| b == b':' || b.is_ascii_uppercase()) {
        return Cow::Borrowed(host);
    }
    Cow::Owned(match ipv6(host) {
        Some(address) => format!("[{address}]"),
        None => host.to_ascii_lowercase(),
    })
}

fn ipv6(host: &str) -> Option<Ipv6Addr> {
    let bare = host.strip_prefix('[').and_then(|h| h.strip_suffix(']'));
    bare.unwrap_or(host).parse().ok()
}

fn checked_name(name: &str) -> Result<&str, fn(String) -> HostError> {
    let is_label = |label: &str| {
        let is_allowed = |b: u8| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'_');
        (1..=63).contains(&label.len()) && label.bytes().all(is_allowed)
    };
    match name {
        _ if name.contains('*') => Err(HostError::Wildcard),
        _ if name.starts_with('.') => Err(HostError::LeadingDot),
        _ if !name.is_ascii() => Err(HostError::NotAscii),
        _ if name.len() <= MAX_NAME_LEN && name.split('.').all(is_label) => Ok(name),
        _ => Err(HostError::Malformed),
    }
}

/// The limit of RFC 1035 §2.3.4, for a name in text form.
pub(super) const MAX_NAME_LEN: usize = 253;
