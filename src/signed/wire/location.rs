//! The base URL of a mirror or a resolver.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::Uri;
use http::uri::Authority;

/// An `http` or `https` URL that paths are appended to. It has no trailing slash.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Location {
    text: String,
    authority: Authority,
}

impl Location {
    pub fn new(address: SocketAddr) -> Self {
        // An IPv6 zone id means nothing to another machine, and cannot be written in a URL.
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        let url = format!("http://{address}").parse();
        url.expect("an address is an authority")
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_secure(&self) -> bool {
        self.text.starts_with("https:")
    }

    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// A host name, or an IP address without brackets.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host().parse().ok()
    }

    pub fn is_link_local(&self) -> bool {
        match self.ip() {
            Some(IpAddr::V4(ip)) => ip.is_link_local(),
            Some(IpAddr::V6(ip)) => ip.is_unicast_link_local(),
            None => false,
        }
    }

    pub fn port(&self) -> u16 {
        let default = if self.is_secure() { 443 } else { 80 };
        self.authority.port_u16().unwrap_or(default)
    }

    /// Empty, or starts with a slash.
    pub fn base_path(&self) -> &str {
        let slash = self.text.match_indices('/').nth(2);
        slash.map_or("", |(at, _)| &self.text[at..])
    }
}

impl FromStr for Location {
    type Err = LocationError;

    fn from_str(text: &str) -> Result<Self, LocationError> {
        let text = text.trim_end_matches('/').to_owned();
        let uri: Uri = text.parse().map_err(|_| LocationError)?;
        let authority = uri.authority().ok_or(LocationError)?.clone();
        let plain = |b: u8| b.is_ascii_graphic() && !b"?#<>\"".contains(&b);
        let valid = (text.starts_with("http://") || text.starts_with("https://"))
            && text.len() <= MAX_LENGTH
            && text.bytes().all(plain)
            && !authority.as_str().contains('@')
            && !authority.host().is_empty()
            && (authority.port().is_some() || authority.as_str() == authority.host());
        valid
            .then_some(Self { text, authority })
            .ok_or(LocationError)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error(
    "expected a URL such as http://host.example:8080/path, with no user or query, \
     of at most {MAX_LENGTH} characters"
)]
pub struct LocationError;

const MAX_LENGTH: usize = 255;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_taken_apart() {
        let location: Location = "https://[::1]:8443/pub/".parse().unwrap();
        assert_eq!((location.port(), location.base_path()), (8443, "/pub"));
        assert_eq!(location.ip(), "::1".parse().ok());
    }

    #[test]
    fn only_plain_web_urls_are_locations() {
        for text in [
            "a.example:80",
            "ftp://a.example",
            "http://",
            "http://:80",
            "http://a.example:99999",
            "http://me@a.example",
            "http://a.example/?q",
            "http://a.example/#f",
            "http://a.example/\nlocation http://b.example",
        ] {
            assert_eq!(text.parse::<Location>(), Err(LocationError), "{text}");
        }
    }
}
