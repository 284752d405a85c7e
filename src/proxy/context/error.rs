//! What can go wrong with a request.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use jiff::Timestamp;
use tokio::task::JoinError;

use super::login_throttle::TooManyLogins;
use crate::accounting::FetchRefusal;
use crate::billing::LinkId;
use crate::delta::DeltaError;
use crate::egress::EgressError;
use crate::http_cache::RequestUrlError;
use crate::peers::hop::HopTokenError;
use crate::peers::sharing::MessageError;
use crate::signed::edge::EdgeError;
use crate::signed::wire::NameError;
use crate::store::{BodyError, OutOfMemory};

#[derive(Debug, thiserror::Error)]
pub enum ProxyError {
    #[error(transparent)]
    Target(#[from] RequestUrlError),
    #[error("the request has both Transfer-Encoding and Content-Length; send one")]
    AmbiguousFraming,
    #[error("the request's header fields are too large; see `limits.head_size`")]
    HeadTooLarge,
    #[error("the only transfer coding that is supported is chunked")]
    TransferCoding,
    #[error("{0} may not use this as a forward proxy; see `access.clients`")]
    NotAClient(IpAddr),
    #[error("this proxy needs a user name and password from `access.users`")]
    NoCredentials,
    #[error("this origin needs a user name and password from `access.users`")]
    LoginRequired,
    #[error("this origin does not serve this client; see `allow` in `[[origin]]`")]
    NotAllowed,
    #[error(transparent)]
    TooManyLogins(#[from] TooManyLogins),
    #[error("rule `{0}` denies this request")]
    Denied(Arc<str>),
    #[error("the request has already passed this proxy; an upstream or a parent leads back here")]
    Loop,
    #[error("this is a proxy, not a site; set it as your HTTP proxy, or use /proxy.pac")]
    NotAnOrigin,
    #[error("no origin has this path; see `path` in `[[origin]]`")]
    UnknownPath,
    #[error("no origin lists the registry that `ns` names; see `namespace` in `[[origin]]`")]
    UnknownNamespace,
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
    BadBody(BodyError),
    #[error("the request says only-if-cached, and no usable response is stored")]
    NotCached,
    #[error("the stored response may not be used unless the origin confirms it, and {0}")]
    CannotRevalidate(UpstreamError),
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
    #[error("the origin is not answering")]
    NotAnswering,
    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
    #[error("nothing is fetched for a sibling or a peer")]
    CacheOnly,
    #[error(transparent)]
    Edge(#[from] EdgeError),
    #[error(transparent)]
    Delta(#[from] DeltaError),
}

#[derive(Debug, thiserror::Error)]
pub enum HopError {
    #[error("this proxy's config has no cluster, hierarchy or peer that the hop could be from")]
    UnknownPeer,
    #[error(transparent)]
    Refused(#[from] HopTokenError),
    #[error("a hop can only read, with GET or HEAD")]
    ReadOnly,
    #[error(transparent)]
    Message(#[from] MessageError),
}

impl ProxyError {
    /// How long the client should wait before it repeats the request, if that could help.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::TooManyLogins(_) => Some(TooManyLogins::RETRY_AFTER),
            Self::Upstream(UpstreamError::Egress(EgressError::Refused(refusal)))
            | Self::CannotRevalidate(UpstreamError::Egress(EgressError::Refused(refusal))) => {
                let wait = refusal.until()?.duration_since(Timestamp::now());
                let wait: Duration = wait.try_into().unwrap_or_default();
                Some(match refusal {
                    FetchRefusal::OutsideFreeHours { .. } => wait,
                    _ => wait.min(MAX_WAIT_AT_LIMIT),
                })
            }
            _ => None,
        }
    }

    /// The status, and the error type of `Proxy-Status`.
    pub fn classify(&self) -> (StatusCode, &'static str) {
        const BAD_REQUEST: &str = "http_request_error";
        const DENIED: &str = "http_request_denied";
        match self {
            Self::Target(_) | Self::AmbiguousFraming => (StatusCode::BAD_REQUEST, BAD_REQUEST),
            Self::HeadTooLarge => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, BAD_REQUEST),
            Self::TransferCoding => (StatusCode::NOT_IMPLEMENTED, BAD_REQUEST),
            Self::NotAClient(_) | Self::NoTunnels | Self::NameInTunnel => {
                (StatusCode::FORBIDDEN, DENIED)
            }
            Self::UnknownLink | Self::Hop(_) => (StatusCode::FORBIDDEN, DENIED),
            Self::BadBody(_) => (StatusCode::BAD_GATEWAY, "http_response_incomplete"),
            Self::LoginRequired => (StatusCode::UNAUTHORIZED, DENIED),
            Self::TooManyLogins(_) => (StatusCode::TOO_MANY_REQUESTS, DENIED),
            Self::NotAllowed | Self::Denied(_) => (StatusCode::FORBIDDEN, DENIED),
            Self::NoCredentials => (StatusCode::PROXY_AUTHENTICATION_REQUIRED, DENIED),
            Self::TooManyFetches => (StatusCode::SERVICE_UNAVAILABLE, "connection_limit_reached"),
            Self::Misdirected => (StatusCode::MISDIRECTED_REQUEST, DENIED),
            Self::Loop => (StatusCode::LOOP_DETECTED, "proxy_loop_detected"),
            Self::NotAnOrigin | Self::UnknownPath | Self::UnknownNamespace => {
                (StatusCode::NOT_FOUND, "destination_not_found")
            }
            Self::NotCached => (StatusCode::GATEWAY_TIMEOUT, "proxy_internal_response"),
            // RFC 9111 §5.2.2.2.
            Self::CannotRevalidate(UpstreamError::Egress(error))
                if error.status() == StatusCode::BAD_GATEWAY =>
            {
                (StatusCode::GATEWAY_TIMEOUT, error.proxy_status())
            }
            Self::Internal(_) => (StatusCode::INTERNAL_SERVER_ERROR, "proxy_internal_error"),
            Self::Upstream(error) | Self::CannotRevalidate(error) => match error {
                UpstreamError::Egress(error) => (error.status(), error.proxy_status()),
                UpstreamError::Name(_) => (StatusCode::BAD_REQUEST, BAD_REQUEST),
                UpstreamError::NotAnswering => {
                    (StatusCode::GATEWAY_TIMEOUT, "http_response_timeout")
                }
                UpstreamError::OutOfMemory(_) => {
                    (StatusCode::SERVICE_UNAVAILABLE, "connection_limit_reached")
                }
                UpstreamError::CacheOnly => (StatusCode::GATEWAY_TIMEOUT, DENIED),
                UpstreamError::Redirects | UpstreamError::Delta(_) => {
                    (StatusCode::BAD_GATEWAY, "http_protocol_error")
                }
                UpstreamError::ReadOnly => (StatusCode::METHOD_NOT_ALLOWED, BAD_REQUEST),
                UpstreamError::Edge(EdgeError::NoMirror(_)) => {
                    (StatusCode::BAD_GATEWAY, "destination_unavailable")
                }
                UpstreamError::Edge(_) => (StatusCode::BAD_GATEWAY, "destination_not_found"),
            },
        }
    }
}

/// A download that ended early, and where it was coming from.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct UpstreamAborted {
    pub link: Option<LinkId>,
    pub was_peer: bool,
    pub cause: UpstreamError,
}

impl UpstreamAborted {
    pub fn of(failure: &BodyError) -> Option<&Self> {
        failure.downcast_ref()
    }

    /// Whether a limit or a rule of the client that started a download, or a relay, ended it.
    pub fn is_refusal(failure: &BodyError) -> bool {
        let cause = Self::of(failure).map(|it| &it.cause);
        let cause = cause.or_else(|| failure.downcast_ref());
        matches!(cause, Some(UpstreamError::Egress(EgressError::Refused(_))))
    }

    /// Whether the origin sent nothing for all of `timeouts.stall`.
    pub fn is_origin_stall(failure: &BodyError) -> bool {
        Self::of(failure).is_some_and(|it| {
            !it.was_peer && matches!(&it.cause, UpstreamError::Egress(error) if error.is_timeout())
        })
    }
}

/// pip and curl sleep for as long as a 429 says, in silence. A job should fail, or find that its
/// limit has been raised, long before the period ends.
const MAX_WAIT_AT_LIMIT: Duration = Duration::from_secs(9);
