//! Fetches a plan's URL, through any redirects.
//!
//! Invariant: once a fetch has left the origin it carries no credentials, and dials only as far
//! in as the destination guard lets this client reach. Where a redirect led is never kept.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, LOCATION, RANGE, SET_COOKIE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, request};
use http_body_util::{BodyExt, Limited};

use crate::config::Origin;
use crate::egress::{Audience, EgressError, Errand, Fetched, Upload};
use crate::presets::{self, Plan, Site};
use crate::proxy::error::UpstreamError;
use crate::proxy::visit::Visit;
use crate::rules::{self, ContentRange, Target};

pub struct Courier<'a> {
    visit: &'a Visit,
    errand: &'a Errand,
    plan: &'a Plan,
    site: Site,
}

pub struct Arrival {
    pub fetched: Fetched,
    pub was_redirected: bool,
}

impl<'a> Courier<'a> {
    /// `plan` is that of `target`, which is on the visit's origin.
    pub fn new(visit: &'a Visit, errand: &'a Errand, plan: &'a Plan, target: &Target) -> Self {
        Self {
            site: site(visit, target),
            visit,
            errand,
            plan,
        }
    }

    pub async fn follow(&self, request: &request::Parts) -> Result<Arrival, UpstreamError> {
        self.travel(request.clone(), false).await
    }

    /// Asks with `HEAD`, and goes no further than it takes to learn which bytes are there.
    pub async fn check(&self, request: &request::Parts) -> Result<Arrival, UpstreamError> {
        let mut request = request.clone();
        request.method = Method::HEAD;
        rules::make_unconditional(&mut request.headers);
        self.travel(request, true).await
    }

    async fn travel(
        &self,
        mut request: request::Parts,
        is_check: bool,
    ) -> Result<Arrival, UpstreamError> {
        let mut url = self.site.source(self.plan.link.as_ref());
        let (mut facts, mut audience) = (HeaderMap::new(), Audience::EVERYONE);
        for hops in 0..=MOST_REDIRECTS {
            let is_abroad = !self.site.is_home(&url);
            if is_abroad {
                request.headers = presets::for_another_host(&request.headers);
            }
            let mut fetched = self.ask(&request, &url, is_abroad || hops > 0).await?;
            audience = audience.within(fetched.audience);
            let response = &mut fetched.response;
            if is_abroad {
                // The client would take these for the origin's.
                response.headers_mut().remove(SET_COOKIE);
                response.headers_mut().remove(WWW_AUTHENTICATE);
            }
            let mut next = redirect(response, &url).filter(|next| self.plan.follows(&url, next));
            let was_redirected = hops > 0 || next.is_some();
            let description = (next.as_ref().filter(|_| request.method == Method::HEAD))
                .and_then(|next| self.plan.described_by(response.headers(), next))
                .filter(|head| is_check || head.contains_key(CONTENT_LENGTH));
            if let Some(head) = description {
                (*response.status_mut(), *response.headers_mut()) = (StatusCode::OK, head);
                next = None;
            }
            let Some(next) = next else {
                response.headers_mut().extend(facts);
                fetched.audience = audience;
                return Ok(Arrival {
                    fetched,
                    was_redirected,
                });
            };
            // The origin's own word outranks that of the hosts after it.
            let earlier = std::mem::replace(&mut facts, Plan::facts(response.headers()));
            facts.extend(earlier);
            fetched.tab.blame("redirect");
            // Read to its end, the connection can be used again.
            let _ = Limited::new(fetched.response, LONGEST_NOTE).collect().await;
            url = next;
        }
        Err(UpstreamError::Redirects)
    }

    /// Where `HEAD` is refused, as by a URL that is signed for `GET`, one byte tells as much.
    async fn ask(
        &self,
        request: &request::Parts,
        url: &Target,
        may_be_signed: bool,
    ) -> Result<Fetched, EgressError> {
        let fetched = self.send(request.clone(), url).await?;
        let status = fetched.response.status().as_u16();
        let is_refused = matches!(status, 405 | 501) || (status == 403 && may_be_signed);
        if request.method != Method::HEAD || !is_refused || !self.plan.follows(url, url) {
            return Ok(fetched);
        }
        let mut request = request.clone();
        request.method = Method::GET;
        (request.headers).insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        let mut fetched = self.send(request, url).await?;
        let (mut head, body) = fetched.response.into_parts();
        if let Some(part) = ContentRange::of(&head) {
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
        url: &Target,
    ) -> Result<Fetched, EgressError> {
        let mut errand = self.errand.clone();
        let named = if !self.site.is_home(url) {
            errand.origin = self.origin_of(url);
            url.to_uri()
        } else if let Some(own) = self.site.own(url) {
            own.parse().ok()
        } else {
            // It is on the upstream's host, but not under its base path.
            if let Some(upstream) = &mut Arc::make_mut(&mut errand.origin).upstream {
                upstream.base_path.clear();
            }
            let own = format!("{}{}", self.site.target.origin(), url.path_and_query());
            own.parse().ok()
        };
        request.uri = named.ok_or(EgressError::Url("it is too long"))?;
        let request = Request::from_parts(request, Upload::empty());
        self.visit.proxy.egress.send(&errand, request).await
    }

    /// Another host is fetched as its own `[[origin]]` says, or else directly over our links.
    fn origin_of(&self, url: &Target) -> Arc<Origin> {
        let (config, ours) = (&self.visit.proxy.config, self.visit.origin());
        match config.route(url.host(), url.port()) {
            (route, its) if route + 1 < config.origins.len() && !Arc::ptr_eq(its, ours) => {
                its.clone()
            }
            _ => Arc::new(Origin {
                upstream: None,
                ..Origin::clone(ours)
            }),
        }
    }
}

impl Arrival {
    /// For an answer that no client is given.
    pub fn write_off(self) {
        self.fetched.tab.blame("revalidation");
        self.fetched.tab.overhead();
    }
}

pub fn site(visit: &Visit, target: &Target) -> Site {
    let origin = visit.origin();
    Site {
        target: target.clone(),
        upstream: (origin.upstream.as_ref()).and_then(|url| url.to_string().parse().ok()),
        seal: visit.proxy.presets.seal(origin),
    }
}

fn redirect<B>(response: &Response<B>, from: &Target) -> Option<Target> {
    let location = response.headers().get(LOCATION)?.to_str().ok()?;
    matches!(response.status().as_u16(), 301..=303 | 307 | 308).then(|| from.join(location))?
}

const MOST_REDIRECTS: usize = 8;
/// Of a redirect's body.
const LONGEST_NOTE: usize = 16 * 1024;
