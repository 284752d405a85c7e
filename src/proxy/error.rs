//! What can go wrong with a request, and how the client is told (RFC 9209).

use std::net::IpAddr;

use http::header::{ALLOW, CACHE_CONTROL, CONNECTION, PROXY_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, StatusCode};
use tokio::task::JoinError;

use super::hops::HopError;
use super::reply::Reply;
use super::status::Outcome;
use crate::egress::EgressError;
use crate::names::edge::EdgeError;
use crate::names::wire::NameError;
use crate::rules::TargetError;
use crate::store::Failure;

#[derive(Debug, thiserror::Error)]
pub enum ProxyError {
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error("the request has both Transfer-Encoding and Content-Length; send one")]
    AmbiguousFraming,
    #[error("the only transfer coding that is supported is chunked")]
    TransferCoding,
    #[error("{0} may not use this as a forward proxy; see `access.clients`")]
    NotAClient(IpAddr),
    #[error("this proxy needs a user name and password from `access.users`")]
    NoCredentials,
    #[error("the request has already passed this proxy; an upstream or a parent leads back here")]
    Loop,
    #[error("this is a proxy, not a site; set it as your HTTP proxy, or use /proxy.pac")]
    NotAnOrigin,
    #[error("every host is fetched from one upstream here, so there are no tunnels")]
    NoTunnels,
    #[error("this tunnel was opened to another host")]
    Misdirected,
    #[error("a name cannot be verified inside a tunnel; use http://")]
    NameInTunnel,
    #[error(
        "no index here has given this link, or it was not read with GET; fetch the index again"
    )]
    UnknownLink,
    #[error("{0}")]
    BadBody(Failure),
    #[error("the request says only-if-cached, and no usable response is stored")]
    NotCached,
    #[error("the stored response may not be used unless the origin confirms it, and {0}")]
    CannotValidate(UpstreamError),
    #[error("too many misses are waiting for their origins; see `limits.fetches`")]
    TooManyFetches,
    #[error(transparent)]
    Hop(#[from] HopError),
    #[error("the fetch stopped unexpectedly: {0}")]
    Internal(JoinError),
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
}

/// Why no response, or no more of one, could be had.
#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error(transparent)]
    Egress(#[from] EgressError),
    #[error("the host is not a valid name: {0}")]
    Name(#[from] NameError),
    #[error("a name can only be read, with GET or HEAD")]
    ReadOnly,
    #[error("the origin's redirects go on for too long, or in a circle")]
    Redirects,
    #[error("nothing is fetched for a sibling or a peer")]
    CacheOnly,
    #[error(transparent)]
    Edge(#[from] EdgeError),
}

impl ProxyError {
    /// The status, and the error type of `Proxy-Status`.
    fn classify(&self) -> (StatusCode, &'static str) {
        const BAD_REQUEST: &str = "http_request_error";
        const DENIED: &str = "http_request_denied";
        match self {
            Self::Target(_) | Self::AmbiguousFraming => (StatusCode::BAD_REQUEST, BAD_REQUEST),
            Self::TransferCoding => (StatusCode::NOT_IMPLEMENTED, BAD_REQUEST),
            Self::NotAClient(_) | Self::NoTunnels | Self::NameInTunnel => {
                (StatusCode::FORBIDDEN, DENIED)
            }
            Self::UnknownLink | Self::Hop(_) => (StatusCode::FORBIDDEN, DENIED),
            Self::BadBody(_) => (StatusCode::BAD_GATEWAY, "http_response_incomplete"),
            Self::NoCredentials => (StatusCode::PROXY_AUTHENTICATION_REQUIRED, DENIED),
            Self::TooManyFetches => (StatusCode::SERVICE_UNAVAILABLE, "connection_limit_reached"),
            Self::Misdirected => (StatusCode::MISDIRECTED_REQUEST, DENIED),
            Self::Loop => (StatusCode::LOOP_DETECTED, "proxy_loop_detected"),
            Self::NotAnOrigin => (StatusCode::NOT_FOUND, "destination_not_found"),
            Self::NotCached => (StatusCode::GATEWAY_TIMEOUT, "proxy_internal_response"),
            // RFC 9111 §5.2.2.2.
            Self::CannotValidate(UpstreamError::Egress(error))
                if error.status() == StatusCode::BAD_GATEWAY =>
            {
                (StatusCode::GATEWAY_TIMEOUT, error.proxy_status())
            }
            Self::Internal(_) => (StatusCode::INTERNAL_SERVER_ERROR, "proxy_internal_error"),
            Self::Upstream(error) | Self::CannotValidate(error) => match error {
                UpstreamError::Egress(error) => (error.status(), error.proxy_status()),
                UpstreamError::Name(_) => (StatusCode::BAD_REQUEST, BAD_REQUEST),
                UpstreamError::CacheOnly => (StatusCode::GATEWAY_TIMEOUT, DENIED),
                UpstreamError::Redirects => (StatusCode::BAD_GATEWAY, "http_protocol_error"),
                UpstreamError::ReadOnly => (StatusCode::METHOD_NOT_ALLOWED, BAD_REQUEST),
                UpstreamError::Edge(EdgeError::NoMirror(_)) => {
                    (StatusCode::BAD_GATEWAY, "destination_unavailable")
                }
                UpstreamError::Edge(_) => (StatusCode::BAD_GATEWAY, "destination_not_found"),
            },
        }
    }
}

impl From<ProxyError> for Reply {
    fn from(error: ProxyError) -> Self {
        let (status, kind) = error.classify();
        let page = format!("{status}\n\nfarthing: {error}\n");
        let mut reply = Self::own(status, kind, "text/plain; charset=utf-8", page);
        reply.status.outcome = Outcome::Error;
        let headers = reply.response.headers_mut();
        headers.insert(PROXY_STATUS, proxy_status(kind, &error.to_string()));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        match error {
            ProxyError::NoCredentials => {
                let challenge = r#"Basic realm="farthing", charset="UTF-8""#;
                headers.insert(PROXY_AUTHENTICATE, HeaderValue::from_static(challenge));
            }
            ProxyError::AmbiguousFraming | ProxyError::TransferCoding => {
                headers.insert(CONNECTION, HeaderValue::from_static("close"));
            }
            ProxyError::Upstream(UpstreamError::ReadOnly) => {
                headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            }
            _ => {}
        }
        reply
    }
}

fn proxy_status(kind: &str, message: &str) -> HeaderValue {
    let plain = |character| match character {
        '"' => '\'',
        '\\' => '/',
        '\n' => ' ',
        ' '..='~' => character,
        _ => '?',
    };
    let details: String = message.chars().take(LONGEST_DETAILS).map(plain).collect();
    HeaderValue::try_from(format!("farthing; error={kind}; details=\"{details}\""))
        .expect("only visible ASCII is left")
}

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
const LONGEST_DETAILS: usize = 400;
