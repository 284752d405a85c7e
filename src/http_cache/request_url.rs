//! The URL that a request is for.
//!
//! Invariant: two spellings of one scheme, host and port give the same text. The path and query
//! stay as they were sent, since only the origin knows which of their spellings are the same.

use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;
use std::sync::Arc;

use http::header::HOST;
use http::uri::Scheme;
use http::{Method, Uri, Version, request};

use super::syntax;

/// A normalised `http` or `https` URL. Cheap to clone.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct RequestUrl {
    pub(super) url: Arc<str>,
    secure: bool,
    port: u16,
    host_end: usize,
    path_start: usize,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum RequestUrlError {
    #[error("the request has no Host header")]
    MissingHost,
    #[error("the request names more than one host")]
    DuplicateHost,
    #[error("the host is not a name or an IP address")]
    InvalidHost,
    #[error("the port is not a number from 1 to 65535")]
    InvalidPort,
    #[error("CONNECT needs a host and a port, such as a.example:443")]
    InvalidTunnel,
    #[error("the URL has a user name or password; send them in an Authorization header")]
    Userinfo,
    #[error("only http and https URLs are supported")]
    UnsupportedScheme,
    #[error("expected a URL such as http://a.example/path")]
    InvalidUrl,
}

impl RequestUrl {
    /// Reconstructs the target URI (RFC 9112 §3.3). `secure` says whether the request came by TLS.
    ///
    /// A tunnel's target is `https://host:port/`.
    pub fn parse(request: &request::Parts, secure: bool) -> Result<Self, RequestUrlError> {
        let uri = &request.uri;
        let host = host_header(request)?;
        if request.method == Method::CONNECT && uri.scheme().is_none() {
            let authority = uri
                .authority()
                .filter(|authority| authority.port().is_some());
            return Self::new(
                true,
                authority.ok_or(RequestUrlError::InvalidTunnel)?.as_str(),
                "/",
                None,
            );
        }
        if uri.authority().is_none() {
            let path = match uri.path() {
                "*" if request.method == Method::OPTIONS => "",
                path if path.starts_with('/') => path,
                _ => return Err(RequestUrlError::InvalidUrl),
            };
            return Self::new(
                secure,
                host.ok_or(RequestUrlError::MissingHost)?,
                path,
                uri.query(),
            );
        }
        let target = Self::from_uri(uri)?;
        if let Some(host) = host {
            // HTTP/1 lets the URL overrule Host. In HTTP/2 they must agree (RFC 9113 §8.3.1).
            let (host, port) = split_authority(host)?;
            let agrees = host == target.host() && port.is_none_or(|port| port == target.port);
            if request.version >= Version::HTTP_2 && !agrees {
                return Err(RequestUrlError::DuplicateHost);
            }
        }
        Ok(target)
    }

    fn from_uri(uri: &Uri) -> Result<Self, RequestUrlError> {
        let (Some(scheme), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(RequestUrlError::InvalidUrl);
        };
        let secure = scheme.eq_ignore_ascii_case("https");
        if !secure && !scheme.eq_ignore_ascii_case("http") {
            return Err(RequestUrlError::UnsupportedScheme);
        }
        let path = if uri.path() == "*" { "" } else { uri.path() };
        Self::new(secure, authority.as_str(), path, uri.query())
    }

    fn new(
        secure: bool,
        authority: &str,
        path: &str,
        query: Option<&str>,
    ) -> Result<Self, RequestUrlError> {
        let (prefix, default_port) = if secure { (HTTPS, 443) } else { (HTTP, 80) };
        let (host, port) = split_authority(authority)?;
        let port = port.unwrap_or(default_port);
        let (colon, digits) = match authority.rsplit_once(':') {
            Some((_, digits)) if port != default_port => (":", digits.trim_start_matches('0')),
            _ => ("", ""),
        };
        let (mark, query) = query.map_or(("", ""), |query| ("?", query));
        let host_end = prefix.len() + host.len();
        Ok(Self {
            url: concat(&[prefix, &host, colon, digits, path, mark, query]),
            secure,
            port,
            host_end,
            path_start: host_end + colon.len() + digits.len(),
        })
    }

    pub fn as_str(&self) -> &str {
        &self.url
    }

    /// `None` if it is longer than a `Uri` can be.
    pub fn to_uri(&self) -> Option<Uri> {
        let uri = Uri::builder()
            .scheme(self.scheme())
            .authority(self.authority());
        uri.path_and_query(self.path_and_query()).build().ok()
    }

    pub fn scheme(&self) -> Scheme {
        if self.secure {
            Scheme::HTTPS
        } else {
            Scheme::HTTP
        }
    }

    /// The host, in lower case and without a final dot. An IPv6 address keeps its brackets.
    pub fn host(&self) -> &str {
        &self.url[self.host_start()..self.host_end]
    }

    /// The host, if it is an address.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host().trim_matches(['[', ']']).parse().ok()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The host, with the port unless it is the scheme's default.
    pub fn authority(&self) -> &str {
        &self.url[self.host_start()..self.path_start]
    }

    /// The scheme and authority, as in `http://a.example:8080`.
    pub fn origin(&self) -> &str {
        &self.url[..self.path_start]
    }

    /// Starts with `/`, or is the `*` of `OPTIONS *`.
    pub fn path_and_query(&self) -> &str {
        match &self.url[self.path_start..] {
            "" => "*",
            path_and_query => path_and_query,
        }
    }

    pub fn path(&self) -> &str {
        let text = self.path_and_query();
        text.split_once('?').map_or(text, |(path, _)| path)
    }

    /// Resolves a reference such as a `Location` against this URL (RFC 3986 §5.2).
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = reference.split('#').next()?;
        let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
        let url = if reference.is_empty() {
            self.url.to_string()
        } else if path.split('/').next()?.contains(':') {
            reference.to_owned()
        } else if path.starts_with("//") {
            format!("{}:{reference}", self.scheme())
        } else if path.is_empty() {
            format!("{}{}{query}", self.origin(), self.path())
        } else if path.starts_with('/') {
            format!("{}{}{query}", self.origin(), without_dot_segments(path))
        } else {
            let (folder, _) = self.path().rsplit_once('/')?;
            format!(
                "{}{}{query}",
                self.origin(),
                without_dot_segments(&format!("{folder}/{path}"))
            )
        };
        url.parse().ok()
    }

    fn host_start(&self) -> usize {
        if self.secure { HTTPS.len() } else { HTTP.len() }
    }
}

impl FromStr for RequestUrl {
    type Err = RequestUrlError;

    fn from_str(url: &str) -> Result<Self, RequestUrlError> {
        Self::from_uri(&url.parse().map_err(|_| RequestUrlError::InvalidUrl)?)
    }
}

impl fmt::Display for RequestUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url)
    }
}

/// RFC 9112 §3.2: HTTP/1.1 needs exactly one Host, even with an absolute URL. CONNECT is exempt,
/// because many small clients send none.
fn host_header(request: &request::Parts) -> Result<Option<&str>, RequestUrlError> {
    let required = request.version == Version::HTTP_11 && request.method != Method::CONNECT;
    let mut lines = request.headers.get_all(HOST).into_iter();
    match (lines.next(), lines.next()) {
        (Some(_), Some(_)) => Err(RequestUrlError::DuplicateHost),
        (Some(host), None) => host
            .to_str()
            .map(Some)
            .map_err(|_| RequestUrlError::InvalidHost),
        (None, _) if required => Err(RequestUrlError::MissingHost),
        (None, _) => Ok(None),
    }
}

fn split_authority(authority: &str) -> Result<(Cow<'_, str>, Option<u16>), RequestUrlError> {
    if authority.contains('@') {
        return Err(RequestUrlError::Userinfo);
    }
    let (host, digits) = match authority.rsplit_once(':') {
        Some(parts) if !authority.ends_with(']') => parts,
        _ => (authority, ""),
    };
    let host = normalise_host(host).ok_or(RequestUrlError::InvalidHost)?;
    if digits.is_empty() {
        return Ok((host, None));
    }
    match syntax::number(digits.as_bytes()).map(u16::try_from) {
        Some(Ok(port @ 1..)) => Ok((host, Some(port))),
        _ => Err(RequestUrlError::InvalidPort),
    }
}

fn normalise_host(host: &str) -> Option<Cow<'_, str>> {
    if let Some(literal) = host.strip_prefix('[') {
        let address: Ipv6Addr = literal.strip_suffix(']')?.parse().ok()?;
        return Some(format!("[{address}]").into());
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &[u8]| {
        !label.is_empty()
            && label
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    if name.len() > MAX_HOST_LEN || !name.as_bytes().split(|&byte| byte == b'.').all(is_label) {
        None
    } else if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Some(name.to_ascii_lowercase().into())
    } else {
        Some(name.into())
    }
}

fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

/// Runs for every request, so a URL of ordinary length is assembled on the stack.
fn concat(parts: &[&str]) -> Arc<str> {
    let mut buffer = [0; 256];
    let mut length = 0;
    for part in parts {
        let Some(room) = buffer.get_mut(length..length + part.len()) else {
            return parts.concat().into();
        };
        room.copy_from_slice(part.as_bytes());
        length += part.len();
    }
    str::from_utf8(&buffer[..length])
        .expect("whole strings were joined")
        .into()
}

const HTTP: &str = "http://";
const HTTPS: &str = "https://";
const MAX_HOST_LEN: usize = 253;
