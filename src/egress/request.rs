//! A client's request, in the form that the next hop needs.
//!
//! Invariant: a request is retried only if none of it was sent, or if it is idempotent and has no
//! body (RFC 9110 §9.2.2).

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, HOST, PROXY_AUTHORIZATION, TE,
    TRANSFER_ENCODING, UPGRADE,
};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri, Version};
use http_body::Body;
use percent_encoding::percent_decode_str;

use super::error::EgressError;
use super::parent;
use super::target::{ConnectPurpose, ConnectTarget, UpstreamProtocol};
use super::upload::Upload;
use crate::config::{Mount, OriginConfig, Parent};

pub struct RetryableRequest {
    pub target: ConnectTarget,
    method: Method,
    /// The value of `Host` or `:authority`, which may differ from the host connected to.
    host: Authority,
    path: PathAndQuery,
    /// The absolute URL, if the next hop is another node, which is sent it unchanged.
    url: Option<Uri>,
    headers: HeaderMap,
    on_informational: Option<InformationalHook>,
    /// `None` once the request may not be sent again.
    upload: Option<Upload>,
}

/// A callback for each 1xx response.
pub type InformationalHook = Arc<dyn Fn(StatusCode, &HeaderMap) + Send + Sync>;

impl RetryableRequest {
    pub fn new(
        request: Request<Upload>,
        origin: &OriginConfig,
        client: IpAddr,
        on_informational: Option<InformationalHook>,
    ) -> Result<Self, EgressError> {
        let (mut head, upload) = request.into_parts();
        let purpose = if head.headers.contains_key(UPGRADE) {
            ConnectPurpose::Upgrade
        } else if upload.is_empty() {
            ConnectPurpose::Download
        } else {
            ConnectPurpose::Upload
        };
        let target = ConnectTarget::of(origin, &head.uri, client, purpose)?;
        let mut host = head.uri.authority().unwrap_or(target.endpoint.authority());
        let mut path = head
            .uri
            .path_and_query()
            .cloned()
            .unwrap_or(PathAndQuery::from_static("/"));
        if let Some(upstream) = &origin.upstream {
            path = join_base_path(&upstream.base_path, strip_mount(&origin.mount, path))?;
            if upstream.use_upstream_host {
                head.headers.remove(HOST);
                host = &upstream.authority;
            }
        }
        join_cookies(&mut head.headers);
        Ok(Self {
            host: host.clone(),
            target,
            method: head.method,
            path,
            url: None,
            headers: head.headers,
            on_informational,
            upload: Some(upload),
        })
    }

    pub fn to_peer(request: Request<Upload>, target: ConnectTarget) -> Result<Self, EgressError> {
        let (mut head, upload) = request.into_parts();
        let (Some(host), Some(path)) = (head.uri.authority(), head.uri.path_and_query()) else {
            return Err(EgressError::Url("it names no host"));
        };
        join_cookies(&mut head.headers);
        Ok(Self {
            target,
            method: head.method,
            host: host.clone(),
            path: path.clone(),
            url: Some(head.uri),
            headers: head.headers,
            on_informational: None,
            upload: Some(upload),
        })
    }

    pub fn can_be_sent(&self) -> bool {
        self.upload.is_some()
    }

    pub fn is_replayable(&self) -> bool {
        self.method.is_idempotent() && self.upload.as_ref().is_some_and(Upload::is_empty)
    }

    /// NTLM and Negotiate authenticate the connection, so a client that reused it would act as this
    /// user.
    pub fn uses_connection_auth(&self) -> bool {
        self.headers.get_all(AUTHORIZATION).iter().any(|value| {
            let scheme = value
                .as_bytes()
                .split(|&byte| byte == b' ')
                .next()
                .unwrap_or_default();
            scheme.eq_ignore_ascii_case(b"NTLM") || scheme.eq_ignore_ascii_case(b"Negotiate")
        })
    }

    /// Restores the body of a request that was never sent, so that it can be retried.
    pub fn restore(&mut self, unsent: Request<Upload>) {
        self.upload = Some(unsent.into_body());
    }

    /// Builds the HTTP/1 request: in absolute form if it goes to a `parent`, else in origin form.
    pub fn http1(&mut self, parent: Option<&Parent>) -> Request<Upload> {
        let mut request = self.take();
        *request.uri_mut() = match parent {
            _ if let Some(url) = &self.url => url.clone(),
            // `Uri` cannot represent `*` in absolute form.
            Some(_) if self.path == "*" => self.path.clone().into(),
            Some(_) => self.absolute(self.target.endpoint.authority().clone()),
            None => self.path.clone().into(),
        };
        let (is_empty, length) = (
            request.body().is_empty(),
            request.body().size_hint().exact(),
        );
        let headers = request.headers_mut();
        headers.entry(HOST).or_insert_with(|| {
            HeaderValue::from_str(self.host.as_str())
                .expect("an authority has no control characters")
        });
        if let Some(authorization) = parent.and_then(parent::authorization) {
            headers.insert(PROXY_AUTHORIZATION, authorization);
        }
        if self.target.purpose == ConnectPurpose::Upgrade {
            headers.append(CONNECTION, HeaderValue::from_static("upgrade"));
        }
        if headers.contains_key(TE) {
            headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
        if is_empty && matches!(self.method, Method::POST | Method::PUT | Method::PATCH) {
            headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
        } else if length.is_none() && !headers.contains_key(CONTENT_LENGTH) {
            // Without this header, hyper would drop a GET body of unknown length.
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        request
    }

    pub fn http2(&mut self) -> Request<Upload> {
        let mut request = self.take();
        let host = request.headers_mut().remove(HOST);
        let host = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let own = || self.absolute(host.unwrap_or_else(|| self.host.clone()));
        *request.uri_mut() = self.url.clone().unwrap_or_else(own);
        *request.version_mut() = Version::HTTP_2;
        request
    }

    fn take(&mut self) -> Request<Upload> {
        let spare = self.is_replayable().then(Upload::empty);
        let upload = std::mem::replace(&mut self.upload, spare);
        let mut request = Request::new(upload.expect("callers ask `can_be_sent` before a retry"));
        *request.method_mut() = self.method.clone();
        *request.headers_mut() = self.headers.clone();
        if let Some(on_informational) = self.on_informational.clone() {
            hyper::ext::on_informational(&mut request, move |head| {
                on_informational(head.status(), head.headers())
            });
        }
        request
    }

    fn absolute(&self, authority: Authority) -> Uri {
        let scheme = match self.target.transport {
            UpstreamProtocol::Tls => Scheme::HTTPS,
            UpstreamProtocol::Plain | UpstreamProtocol::H2c => Scheme::HTTP,
        };
        let uri = Uri::builder().scheme(scheme).authority(authority);
        uri.path_and_query(self.path.clone())
            .build()
            .expect("all three parts are given")
    }
}

fn strip_mount(mount: &Mount, path: PathAndQuery) -> PathAndQuery {
    let rest = mount
        .strip(path.as_str())
        .filter(|_| !mount.path.is_empty());
    let rest = rest.map(|rest| format!("/{}", rest.strip_prefix('/').unwrap_or(rest)));
    rest.and_then(|rest| rest.try_into().ok()).unwrap_or(path)
}

/// Appends `path` to an upstream's base path. Rejects a path that could escape it with `..`.
fn join_base_path(base: &str, path: PathAndQuery) -> Result<PathAndQuery, EgressError> {
    if base.is_empty() || path == "*" {
        return Ok(path);
    }
    // Origins differ in what they decode and treat as a separator, so check every form.
    let decoded: Vec<u8> = percent_decode_str(path.path()).collect();
    if decoded
        .split(|byte| b"/\\;".contains(byte))
        .any(|segment| segment == b"..")
    {
        return Err(EgressError::Url("its path has a `..` segment"));
    }
    let joined = match path.query() {
        Some(query) => format!("{base}{}?{query}", path.path()),
        None => format!("{base}{}", path.path()),
    };
    joined
        .try_into()
        .map_err(|_| EgressError::Url("it is too long"))
}

/// RFC 9113 §8.2.3: HTTP/2 may split `Cookie`, but HTTP/1.1 may not.
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers
        .get_all(COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_under_the_base_path() {
        let join = |path: &str| join_base_path("/base", path.parse().unwrap()).ok();
        assert_eq!(join("/a..b/.c?x=/../").unwrap(), "/base/a..b/.c?x=/../");
        assert_eq!(join("*").unwrap(), "*");
        for path in [
            "/../a",
            "/a/..",
            "/%2e%2E/a",
            "/..%2fa",
            "/..%5ca",
            "/..;/a",
        ] {
            assert_eq!(join(path), None, "{path}");
        }
    }
}
