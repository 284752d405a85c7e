//! The admin port's error responses.

use std::fmt::Display;

use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, Response, StatusCode};

use crate::proxy::context::login_throttle::TooManyLogins;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("the admin port needs the token in `access.admin_token`")]
    NoToken,
    #[error(transparent)]
    TooManyLogins(#[from] TooManyLogins),
    #[error("the admin port does not accept this host name; add it to `access.admin_hosts`")]
    UnknownHost,
    #[error("cross-site requests may not make changes")]
    CrossSite,
    #[error("use {0} for this")]
    MethodNotAllowed(Method),
    #[error("{0}")]
    BadQuery(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Internal(String),
}

impl ApiError {
    pub fn internal(cause: impl Display) -> Self {
        Self::Internal(cause.to_string())
    }

    pub fn into_response(self) -> Response<String> {
        let body = serde_json::json!({ "error": self.to_string() });
        let mut response = Response::new(body.to_string());
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        *response.status_mut() = match self {
            Self::NoToken => {
                // Chromium reads only the first challenge of a line.
                for challenge in [BEARER_CHALLENGE, BASIC_CHALLENGE] {
                    headers.append(WWW_AUTHENTICATE, challenge);
                }
                StatusCode::UNAUTHORIZED
            }
            Self::TooManyLogins(_) => {
                headers.insert(RETRY_AFTER, TooManyLogins::RETRY_AFTER.as_secs().into());
                StatusCode::TOO_MANY_REQUESTS
            }
            Self::MethodNotAllowed(allowed) => {
                headers.extend(allowed.as_str().parse().map(|allowed| (ALLOW, allowed)));
                StatusCode::METHOD_NOT_ALLOWED
            }
            Self::UnknownHost | Self::CrossSite => StatusCode::FORBIDDEN,
            Self::BadQuery(_) => StatusCode::BAD_REQUEST,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        response
    }
}

pub const BEARER_CHALLENGE: HeaderValue = HeaderValue::from_static(r#"Bearer realm="farthing""#);
const BASIC_CHALLENGE: HeaderValue = HeaderValue::from_static(r#"Basic realm="farthing""#);
