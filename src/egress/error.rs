//! Upstream errors, with their messages, HTTP statuses and `Proxy-Status` codes.

use std::error::Error;
use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::uri::Authority;

use crate::accounting::FetchRefusal;
use crate::billing::CapReached;
use crate::destination_guard::Forbidden;

/// Why a fetch, a download or a tunnel failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum EgressError {
    #[error("the URL cannot be fetched: {0}")]
    Url(&'static str),
    #[error(transparent)]
    Refused(FetchRefusal),
    #[error("cannot fetch from {endpoint}: {}", list(.failures))]
    Links {
        /// The host and port.
        endpoint: String,
        /// What happened on each link, in the order that they were tried.
        failures: Vec<LinkFailure>,
    },
}

impl EgressError {
    pub fn status(&self) -> StatusCode {
        self.codes().0
    }

    /// The `error` parameter of `Proxy-Status` (RFC 9209 §2.3).
    pub fn proxy_status(&self) -> &'static str {
        self.codes().1
    }

    pub fn is_timeout(&self) -> bool {
        self.status() == StatusCode::GATEWAY_TIMEOUT
    }

    fn codes(&self) -> (StatusCode, &'static str) {
        let failures = match self {
            Self::Url(_) => return (StatusCode::BAD_REQUEST, "http_request_error"),
            Self::Refused(FetchRefusal::OutsideFreeHours { .. }) => {
                return (StatusCode::FORBIDDEN, "http_request_denied");
            }
            Self::Refused(_) => return (StatusCode::TOO_MANY_REQUESTS, "http_request_denied"),
            Self::Links { failures, .. } => failures,
        };
        // Prefer the error of a link that was tried to that of a stopped link.
        let mut faults = failures.iter().map(|failure| &failure.fault);
        let tried = faults.rfind(|fault| !matches!(fault, AttemptError::Stopped(_)));
        tried.map_or(UNAVAILABLE, AttemptError::codes)
    }
}

fn list(failures: &[LinkFailure]) -> String {
    let failures: Vec<_> = failures.iter().map(LinkFailure::to_string).collect();
    failures.join("; ")
}

#[derive(Clone, Debug)]
pub struct LinkFailure {
    pub link: Arc<str>,
    pub fault: AttemptError,
}

impl fmt::Display for LinkFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "on link `{}`, {}", self.link, self.fault)
    }
}

/// Why an attempt on one link failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum AttemptError {
    #[error("traffic is stopped: {0}")]
    Stopped(CapReached),
    #[error("{address} is {why}")]
    Forbidden { address: SocketAddr, why: Forbidden },
    #[error("DNS has no address for {host} ({cause})")]
    Dns { host: String, cause: String },
    #[error("DNS did not answer for {0} within `timeouts.connect`")]
    DnsTimeout(String),
    #[error("the host has no address of the same IP version as the link's source, {0}")]
    WrongAddressFamily(IpAddr),
    #[error("no socket can be opened ({0})")]
    Socket(Arc<io::Error>),
    #[error("{what} cannot be used ({cause})")]
    Bind { what: String, cause: Arc<io::Error> },
    #[error("the connection to {address} failed ({cause})")]
    Connect {
        address: SocketAddr,
        cause: Arc<io::Error>,
    },
    #[error("{0} did not finish within `timeouts.connect`")]
    ConnectTimeout(String),
    #[error("the parent {parent} is unreachable: {fault}")]
    ParentDown {
        parent: Authority,
        fault: Box<AttemptError>,
    },
    #[error("the parent requires valid credentials; set its user and password in `parent`")]
    ParentCredentials,
    #[error("the parent does not answer in {0}; check the scheme of `parent`")]
    ParentProtocol(&'static str),
    #[error("the parent gave no response within {0:?} (`timeouts.response`)")]
    ParentTimeout(Duration),
    #[error("the parent answered {0}")]
    ParentStatus(StatusCode),
    #[error("the parent could not connect ({0})")]
    ParentReply(&'static str),
    #[error(
        "the server's certificate is not signed by a trusted CA; to trust a private CA, add it to `tls.extra_roots`"
    )]
    UnknownIssuer,
    #[error("the server's certificate is not valid ({0})")]
    Certificate(String),
    #[error("the TLS handshake failed ({0})")]
    Tls(String),
    #[error("the connection ended before a response ({0})")]
    Closed(String),
    #[error("the response is not valid HTTP ({0})")]
    Malformed(String),
    #[error("the response headers are larger than `limits.head_size`, or there are too many")]
    HeadersTooLarge,
    #[error("no response came within {0:?} (`timeouts.response`)")]
    ResponseTimeout(Duration),
    #[error("the client's upload was interrupted")]
    ClientAborted,
    #[error("the client sent none of its upload for {0:?} (`timeouts.stall`)")]
    ClientStalled(Duration),
    #[error("the server read none of the upload for {0:?} (`timeouts.stall`)")]
    UploadStalled(Duration),
    #[error("the server sent none of the body for {0:?} (`timeouts.stall`)")]
    DownloadStalled(Duration),
    #[error("the response body was truncated ({0})")]
    DownloadAborted(String),
}

/// Whether an error is the link's fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultSide {
    /// The link can reach no host.
    Link,
    /// The link or the host is at fault, so another link may do better.
    LinkOrHost,
    /// Another link would do no better.
    Elsewhere,
}

impl AttemptError {
    pub fn side(&self) -> FaultSide {
        match self {
            Self::Bind { .. }
            | Self::ParentDown { .. }
            | Self::ParentCredentials
            | Self::ParentProtocol(_) => FaultSide::Link,
            Self::Stopped(_)
            | Self::Dns { .. }
            | Self::DnsTimeout(_)
            | Self::WrongAddressFamily(_)
            | Self::Connect { .. }
            | Self::ConnectTimeout(_)
            | Self::ParentTimeout(_)
            | Self::ParentStatus(_)
            | Self::ParentReply(_)
            | Self::UnknownIssuer
            | Self::Certificate(_)
            | Self::Tls(_)
            | Self::Closed(_) => FaultSide::LinkOrHost,
            _ => FaultSide::Elsewhere,
        }
    }

    pub fn is_timeout(&self) -> bool {
        self.codes().0 == StatusCode::GATEWAY_TIMEOUT
    }

    fn codes(&self) -> (StatusCode, &'static str) {
        let bad_gateway = |error| (StatusCode::BAD_GATEWAY, error);
        let timeout = |error| (StatusCode::GATEWAY_TIMEOUT, error);
        match self {
            Self::Stopped(_) => UNAVAILABLE,
            Self::Forbidden { .. } => (StatusCode::FORBIDDEN, "destination_ip_prohibited"),
            Self::Dns { .. } => bad_gateway("dns_error"),
            Self::DnsTimeout(_) => timeout("dns_timeout"),
            Self::WrongAddressFamily(_) => bad_gateway("destination_ip_unroutable"),
            Self::Socket(_) => (StatusCode::SERVICE_UNAVAILABLE, "connection_limit_reached"),
            Self::Connect { cause, .. } => match cause.kind() {
                ErrorKind::ConnectionRefused => bad_gateway("connection_refused"),
                ErrorKind::TimedOut => timeout("connection_timeout"),
                _ => bad_gateway("destination_ip_unroutable"),
            },
            Self::ConnectTimeout(_) | Self::ParentStatus(StatusCode::GATEWAY_TIMEOUT) => {
                timeout("connection_timeout")
            }
            Self::ParentDown { fault, .. } => fault.codes(),
            Self::Bind { .. } | Self::ParentCredentials | Self::ParentProtocol(_) => {
                bad_gateway("proxy_configuration_error")
            }
            Self::ParentStatus(_) | Self::ParentReply(_) => bad_gateway("destination_unavailable"),
            Self::UnknownIssuer | Self::Certificate(_) => bad_gateway("tls_certificate_error"),
            Self::Tls(_) => bad_gateway("tls_protocol_error"),
            Self::Closed(_) => bad_gateway("connection_terminated"),
            Self::Malformed(_) => bad_gateway("http_protocol_error"),
            Self::HeadersTooLarge => bad_gateway("http_response_header_section_size"),
            Self::ResponseTimeout(_) | Self::ParentTimeout(_) => timeout("http_response_timeout"),
            Self::ClientAborted => (StatusCode::BAD_REQUEST, "http_request_error"),
            Self::ClientStalled(_) => (StatusCode::REQUEST_TIMEOUT, "http_request_error"),
            Self::UploadStalled(_) => timeout("connection_write_timeout"),
            Self::DownloadStalled(_) => timeout("connection_read_timeout"),
            Self::DownloadAborted(_) => bad_gateway("http_response_incomplete"),
        }
    }
}

/// The innermost message of an error, which is the one that names the cause.
pub fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

const UNAVAILABLE: (StatusCode, &str) =
    (StatusCode::SERVICE_UNAVAILABLE, "destination_unavailable");
