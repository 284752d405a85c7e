//! A response that is ready to send, with its cache status.

use std::time::SystemTime;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CACHE_STATUS, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, StatusCode};

use super::body::{Body, Content};
use super::error::ProxyError;
use super::error_page;
use super::request_log::RequestLog;
use crate::billing::LinkId;
use crate::destination_guard::AllowedClients;
use crate::proxy::telemetry::cache_status::{CacheStatus, Outcome};
use crate::store::PriceKey;

pub struct Reply {
    pub response: Response<Content>,
    pub status: CacheStatus,
    /// The link that was used for it.
    pub link: Option<LinkId>,
    /// The tunnel that follows the response. It returns the bytes sent to the client.
    pub tunnel: Option<BoxFuture<'static, u64>>,
    /// Whether it is for another node, which reads signed claims in place of `Cache-Status`.
    pub is_hop: bool,
}

/// Facts about a stored response. A reply to another node has them as an extension.
#[derive(Clone, Copy)]
pub struct StoredMeta {
    pub price_key: PriceKey,
    pub allowed_clients: AllowedClients,
    pub received: SystemTime,
}

impl Reply {
    pub fn new(response: Response<Content>, status: CacheStatus) -> Self {
        Self {
            response,
            status,
            link: None,
            tunnel: None,
            is_hop: false,
        }
    }

    /// Records the link that the response was fetched over.
    pub fn with_link(self, link: Option<LinkId>) -> Self {
        Self { link, ..self }
    }

    /// A response that the proxy generates itself.
    pub fn synthetic(
        status: StatusCode,
        detail: &'static str,
        content_type: &'static str,
        text: impl Into<Bytes>,
    ) -> Self {
        let text = text.into();
        let length = text.len();
        let mut response = Response::new(Content::Whole(text));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert(CONTENT_LENGTH, length.into());
        let mut status = CacheStatus::new(Outcome::Local);
        status.detail = Some(detail);
        Self::new(response, status)
    }

    /// The request is logged once the body or the tunnel has ended.
    pub fn send(mut self, mut log: RequestLog) -> Response<Body> {
        if self.status.outcome == Outcome::Error {
            error_page::write(&mut self.response, &mut log);
        }
        log.record_response(&self.response, self.status, self.link);
        // hyper leaves the body out of an answer to HEAD only in HTTP/1.
        if log.method == Method::HEAD {
            *self.response.body_mut() = Content::EMPTY;
        }
        if !self.is_hop {
            let headers = self.response.headers_mut();
            headers.append(CACHE_STATUS, self.status.to_header());
        }
        let Some(tunnel) = self.tunnel else {
            return self.response.map(|content| Body::new(content, Some(log)));
        };
        tokio::spawn(async move { log.add_bytes(tunnel.await) });
        self.response.map(|content| Body::new(content, None))
    }
}

impl From<ProxyError> for Reply {
    fn from(error: ProxyError) -> Self {
        let (status, kind) = error.classify();
        let mut reply = Self::synthetic(status, kind, error_page::TEXT, "");
        reply.status.outcome = Outcome::Error;
        error_page::describe(&error, &mut reply.response);
        reply
    }
}
