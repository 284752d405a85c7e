//! Fetches a mirror's URL, through any redirects.
//!
//! Invariant: once a fetch has left the origin it carries no credentials, and connects only to
//! addresses that the destination guard allows for this client. A redirect's target is never
//! stored.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{
    AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, LOCATION, RANGE, SET_COOKIE, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, request};
use http_body_util::{BodyExt, Full, Limited};

use super::credentials;
use crate::config::OriginConfig;
use crate::destination_guard::AllowedClients;
use crate::egress::{EgressError, FetchOptions, Fetched, Upload};
use crate::http_cache::{self, ContentRange, RequestUrl};
use crate::presets::{self, ExternalUrl, MirrorRule, MirrorUrls};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::mirror_records::RecordId;
use crate::proxy::context::request::RequestContext;

pub struct RedirectFollower<'a> {
    ctx: &'a RequestContext,
    options: &'a FetchOptions,
    rule: &'a MirrorRule,
    urls: MirrorUrls,
}

pub struct FinalResponse {
    pub fetched: Fetched,
    pub was_redirected: bool,
    /// Whether the origin itself said `private`. A signed URL that it redirects to often says so
    /// of any file.
    pub is_marked_private: bool,
}

/// In the extensions of a `GET`: the body of the `POST` that is sent upstream in its place.
#[derive(Clone)]
pub struct PostedQuery(pub Bytes);

impl<'a> RedirectFollower<'a> {
    /// `rule` is that of `target`, which is on the request's origin.
    pub fn new(
        ctx: &'a RequestContext,
        options: &'a FetchOptions,
        rule: &'a MirrorRule,
        target: &RequestUrl,
    ) -> Self {
        Self {
            urls: ctx.route().mirror_urls(target),
            ctx,
            options,
            rule,
        }
    }

    pub async fn follow(&self, request: &request::Parts) -> Result<FinalResponse, UpstreamError> {
        self.follow_redirects(request.clone(), false).await
    }

    /// Sends `HEAD`, and follows redirects only until a response identifies the file.
    pub async fn check(&self, request: &request::Parts) -> Result<FinalResponse, UpstreamError> {
        let mut request = request.clone();
        request.method = Method::HEAD;
        http_cache::make_unconditional(&mut request.headers);
        self.follow_redirects(request, true).await
    }

    async fn follow_redirects(
        &self,
        mut request: request::Parts,
        is_check: bool,
    ) -> Result<FinalResponse, UpstreamError> {
        let mut url = self.urls.upstream_url(self.rule.external_url.as_ref());
        let (mut facts, mut allowed_clients) = (HeaderMap::new(), AllowedClients::EVERYONE);
        let mut is_marked_private = false;
        for hops in 0..=MAX_REDIRECTS {
            let is_cross_origin = !self.urls.is_same_origin(&url);
            if is_cross_origin {
                let token = (request.headers.remove(AUTHORIZATION))
                    .filter(|_| hops == 0 && self.link_takes_token());
                request.headers = presets::cross_origin_headers(&request.headers);
                (request.headers).extend(token.map(|token| (AUTHORIZATION, token)));
            }
            let mut fetched = self
                .send_with_head_fallback(&request, &url, is_cross_origin || hops > 0)
                .await?;
            allowed_clients = allowed_clients.intersect(fetched.allowed_clients);
            let response = &mut fetched.response;
            is_marked_private |= (hops == 0 || !is_cross_origin)
                && presets::has_directive(response.headers(), "private");
            if is_cross_origin {
                // The client would take these for the origin's.
                response.headers_mut().remove(SET_COOKIE);
                response.headers_mut().remove(WWW_AUTHENTICATE);
            }
            let mut next =
                redirect(response, &url).filter(|next| self.rule.follows_redirect(&url, next));
            let was_redirected = hops > 0 || next.is_some();
            let description = (next.as_ref().filter(|_| request.method == Method::HEAD))
                .and_then(|next| self.rule.headers_from_redirect(response.headers(), next))
                .filter(|head| is_check || head.contains_key(CONTENT_LENGTH));
            if let Some(head) = description {
                (*response.status_mut(), *response.headers_mut()) = (StatusCode::OK, head);
                next = None;
            }
            let Some(next) = next else {
                response.headers_mut().extend(facts);
                fetched.allowed_clients = allowed_clients;
                return Ok(FinalResponse {
                    fetched,
                    was_redirected,
                    is_marked_private,
                });
            };
            // The origin's own headers override those of the hosts that it redirects to.
            let earlier = std::mem::replace(&mut facts, presets::file_headers(response.headers()));
            facts.extend(earlier);
            fetched.usage.set_miss_reason("redirect");
            // Reading the body to its end lets the connection be reused.
            let _ = Limited::new(fetched.response, MAX_REDIRECT_BODY_LEN)
                .collect()
                .await;
            url = next;
        }
        Err(UpstreamError::Redirects)
    }

    /// Whether Cargo would itself send its token to the host that the link leads to.
    fn link_takes_token(&self) -> bool {
        let id = |link: &ExternalUrl| RecordId::token_link(&link.signature);
        let records = &self.ctx.proxy.mirror_records;
        (self.rule.external_url.as_ref()).is_some_and(|link| records.get(id(link)).is_some())
    }

    /// Where `HEAD` is refused, as by a URL that is signed for `GET`, one byte tells as much.
    async fn send_with_head_fallback(
        &self,
        request: &request::Parts,
        url: &RequestUrl,
        may_be_signed: bool,
    ) -> Result<Fetched, EgressError> {
        let fetched = self.send(request.clone(), url).await?;
        let status = fetched.response.status().as_u16();
        let is_refused = matches!(status, 405 | 501) || (status == 403 && may_be_signed);
        if request.method != Method::HEAD || !is_refused || !self.rule.follows_redirect(url, url) {
            return Ok(fetched);
        }
        let mut request = request.clone();
        request.method = Method::GET;
        (request.headers).insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        let mut fetched = self.send(request, url).await?;
        let (mut head, body) = fetched.response.into_parts();
        if let Some(part) = ContentRange::from_response(&head) {
            head.status = StatusCode::OK;
            head.headers.remove(CONTENT_RANGE);
            head.headers.insert(CONTENT_LENGTH, part.length.into());
        }
        fetched.response = Response::from_parts(head, body);
        Ok(fetched)
    }

    async fn send(
        &self,
        mut request: request::Parts,
        url: &RequestUrl,
    ) -> Result<Fetched, EgressError> {
        let mut options = self.options.clone();
        let named = if !self.urls.is_same_origin(url) {
            options.origin = self.origin_of(url);
            options.billed_host = Some(self.urls.target.host().to_owned());
            url.to_uri()
        } else if let Some(own) = self.urls.to_client_url(url) {
            own.parse().ok()
        } else {
            // It is on the upstream's host, but not under its base path.
            let origin = Arc::make_mut(&mut options.origin);
            origin.mount.path.clear();
            if let Some(upstream) = &mut origin.upstream {
                upstream.base_path.clear();
            }
            let own = format!("{}{}", self.urls.target.origin(), url.path_and_query());
            own.parse().ok()
        };
        request.uri = named.ok_or(EgressError::Url("it is too long"))?;
        if let Some(PostedQuery(body)) = PostedQuery::of(self.ctx) {
            // A condition that fails would give 412, and not 304.
            http_cache::make_unconditional(&mut request.headers);
            request.method = Method::POST;
            let request = Request::from_parts(request, Upload::new(Full::new(body.clone())));
            return credentials::send(self.ctx, &options, request).await;
        }
        let request = Request::from_parts(request, Upload::empty());
        credentials::send(self.ctx, &options, request).await
    }

    /// Another host is fetched as its own `[[origin]]` says, or else directly over our links.
    fn origin_of(&self, url: &RequestUrl) -> Arc<OriginConfig> {
        let (routes, ours) = (&self.ctx.proxy.routes, self.ctx.origin());
        match &routes[routes.find(url)] {
            other if !other.is_catch_all && !Arc::ptr_eq(&other.origin, ours) => {
                other.origin.clone()
            }
            _ => Arc::new(OriginConfig {
                upstream: None,
                ..OriginConfig::clone(ours)
            }),
        }
    }
}

impl PostedQuery {
    pub fn of(ctx: &RequestContext) -> Option<&Self> {
        ctx.request.extensions.get()
    }
}

impl FinalResponse {
    /// For an answer that no client is given.
    pub fn discard_as_overhead(self) {
        self.fetched.usage.set_miss_reason("revalidation");
        self.fetched.usage.mark_overhead();
    }
}

fn redirect<B>(response: &Response<B>, from: &RequestUrl) -> Option<RequestUrl> {
    let location = response.headers().get(LOCATION)?.to_str().ok()?;
    matches!(response.status().as_u16(), 301..=303 | 307 | 308).then(|| from.join(location))?
}

const MAX_REDIRECTS: usize = 8;
/// The most of a redirect's body that is read.
const MAX_REDIRECT_BODY_LEN: usize = 16 * 1024;
