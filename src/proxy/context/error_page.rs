//! Tells a client what went wrong (RFC 9209).

use http::header::{
    ALLOW, CACHE_CONTROL, CONNECTION, PROXY_AUTHENTICATE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderName, HeaderValue};

use super::error::{ProxyError, UpstreamError};
use super::reply::Reply;
use crate::proxy::telemetry::cache_status::Outcome;

impl From<ProxyError> for Reply {
    fn from(error: ProxyError) -> Self {
        let (status, kind) = error.classify();
        let page = format!("{status}\n\nfarthing: {error}\n");
        let mut reply = Self::synthetic(status, kind, "text/plain; charset=utf-8", page);
        reply.status.outcome = Outcome::Error;
        let headers = reply.response.headers_mut();
        headers.insert(PROXY_STATUS, proxy_status(kind, &error.to_string()));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        if let Some(wait) = error.retry_after() {
            headers.insert(RETRY_AFTER, (wait.as_secs() + 1).into());
        }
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
    let details: String = message.chars().take(MAX_DETAILS_LEN).map(plain).collect();
    HeaderValue::try_from(format!("farthing; error={kind}; details=\"{details}\""))
        .expect("only visible ASCII is left")
}

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
const MAX_DETAILS_LEN: usize = 400;
