//! Follows one request from its headers to its last byte, and then counts and logs it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;

use super::client::Client;
use super::error::UpstreamAborted;
use super::principal::Principal;
use super::sendfile::SendfileQueue;
use super::shared::Proxy;
use crate::billing::LinkId;
use crate::http_cache::RequestUrl;
use crate::proxy::telemetry::access_log::LogLine;
use crate::proxy::telemetry::cache_status::{CacheStatus, Outcome};
use crate::proxy::telemetry::error_log;
use crate::proxy::telemetry::failures::FailureCause;
use crate::proxy::telemetry::recent_misses::{RecentMiss, RequestKind};
use crate::proxy::telemetry::request_id::RequestId;
use crate::store::{BodyError, MemoryPermit};

pub struct RequestLog {
    proxy: Arc<Proxy>,
    client: Arc<Client>,
    pub id: RequestId,
    pub method: Method,
    version: Version,
    pub url: Option<RequestUrl>,
    /// The `[[rule]]` that restricted the request, or that would have.
    pub rule: Option<Arc<str>>,
    /// Whether a person in a browser will see the response.
    pub wants_html: bool,
    /// Held here because an upload may go on for as long as its response does.
    pub upload_memory: Option<MemoryPermit>,
    /// The principal's address, and whether it has a user.
    sender: Option<(IpAddr, bool)>,
    /// Set only if there is an access log.
    principal: Option<Principal>,
    started: Instant,
    response: Option<LoggedResponse>,
    bytes: u64,
    is_broken: bool,
    /// Whether it was a limit or a rule that broke the response off.
    is_cut: bool,
    error: Option<Box<str>>,
}

struct LoggedResponse {
    after: Duration,
    status: StatusCode,
    cache: CacheStatus,
    link: Option<LinkId>,
    content_type: Option<HeaderValue>,
}

impl RequestLog {
    pub fn open(proxy: &Arc<Proxy>, client: &Arc<Client>, request: &Request<Incoming>) -> Self {
        client.open_request();
        // A browser that is loading a page lists HTML first. Some tools list it as a last resort.
        let accept = request.headers().get(ACCEPT);
        Self {
            proxy: proxy.clone(),
            upload_memory: None,
            client: client.clone(),
            id: RequestId::random(),
            method: request.method().clone(),
            version: request.version(),
            url: None,
            rule: None,
            wants_html: accept.is_some_and(|it| it.as_bytes().starts_with(b"text/html")),
            sender: None,
            principal: None,
            started: Instant::now(),
            response: None,
            bytes: 0,
            is_broken: false,
            is_cut: false,
            error: None,
        }
    }

    pub fn record_principal(&mut self, principal: &Principal) {
        self.id = principal.request_id;
        if tracing::enabled!(tracing::Level::DEBUG) {
            tracing::Span::current().record("id", tracing::field::display(self.id));
        }
        self.sender = Some((principal.address, principal.user.is_some()));
        self.principal = self.proxy.log.as_ref().map(|_| principal.clone());
    }

    /// An `is_internal` message is not shown to every client, so it also goes to the process's log.
    pub fn record_error(&mut self, message: &str, is_internal: bool) {
        if is_internal {
            error_log::write(self.id, message);
        }
        self.error = Some(message.into());
    }

    /// Whether the client may be told of internal addresses and link names.
    pub fn is_trusted(&self) -> bool {
        let access = &self.proxy.config.access;
        (self.sender).is_some_and(|(address, is_user)| access.trusts(address, is_user))
    }

    /// Whom the client should ask for help.
    pub fn contact(&self) -> Option<&str> {
        self.proxy.config.access.contact.as_deref()
    }

    pub fn record_response<B>(
        &mut self,
        response: &Response<B>,
        cache: CacheStatus,
        link: Option<LinkId>,
    ) {
        let logged = self.proxy.log.as_ref();
        self.response = Some(LoggedResponse {
            after: self.started.elapsed(),
            status: response.status(),
            cache,
            link,
            content_type: logged.and_then(|_| response.headers().get(CONTENT_TYPE).cloned()),
        });
        // A hit is not recorded, since that would slow it.
        if !matches!(cache.outcome, Outcome::Hit | Outcome::Collapsed) {
            self.record_for_explain();
        }
    }

    fn record_for_explain(&self) {
        let (Some(url), Some(response)) = (&self.url, &self.response) else {
            return;
        };
        let miss = RecentMiss {
            at: Instant::now(),
            kind: match self.method {
                Method::CONNECT => RequestKind::Connect,
                Method::HEAD => RequestKind::Head,
                _ => RequestKind::Other,
            },
            status: response.status,
            cache: response.cache,
            is_broken: self.is_broken,
        };
        self.proxy.recent_misses.record(url, miss);
    }

    pub fn proxy(&self) -> &Proxy {
        &self.proxy
    }

    pub fn sendfile_queue(&self) -> Option<&SendfileQueue> {
        self.client.sendfile_queue(self.version)
    }

    pub fn add_bytes(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    pub fn record_abort(&mut self, failure: &BodyError) {
        tracing::debug!(request = %self.id, "a response broke off: {failure}");
        self.error = Some(failure.to_string().into());
        (self.is_broken, self.is_cut) = (true, UpstreamAborted::is_refusal(failure));
        self.record_for_explain();
        if self.version == Version::HTTP_10 {
            self.client.abort();
        }
    }
}

impl Drop for RequestLog {
    fn drop(&mut self) {
        self.client.close_request();
        let answer = self.response.take().unwrap_or_else(|| LoggedResponse {
            after: self.started.elapsed(),
            status: StatusCode::from_u16(CLIENT_LEFT).expect("it has three digits"),
            cache: CacheStatus {
                detail: Some("client_left"),
                ..CacheStatus::new(Outcome::Error)
            },
            link: None,
            content_type: None,
        });
        let stats = &self.proxy.metrics;
        stats.count(&answer.cache, answer.after, self.bytes, self.is_broken);
        let cause = match self.is_cut {
            true => Some(FailureCause::OVER_LIMIT),
            false => FailureCause::of(answer.status, &answer.cache, self.is_broken),
        };
        if let Some(cause) = cause {
            (stats.failures).record(cause, self.url.as_ref().map(RequestUrl::authority));
        }
        if let Some(log) = &self.proxy.log {
            let principal = self.principal.as_ref();
            log.write(&LogLine {
                id: self.id,
                error: self.error.as_deref(),
                client: self.client.connection.client_ip,
                user: principal.and_then(|it| it.user.as_deref()),
                team: principal.and_then(Principal::team_name),
                rule: self.rule.as_deref(),
                method: &self.method,
                target: self.url.as_ref(),
                status: answer.status,
                bytes: self.bytes,
                duration: self.started.elapsed(),
                cache: &answer.cache,
                link: answer
                    .link
                    .map(|link| &*self.proxy.config.links[link.0].name),
                content_type: answer.content_type.as_ref(),
            });
        }
    }
}

/// What nginx logs for a request whose client did not wait for the answer.
const CLIENT_LEFT: u16 = 499;
