//! The one way to the origin: rewrites a request for the next hop, and its response for this one.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{CONNECTION, FORWARDED, HOST, MAX_FORWARDS, TE, UPGRADE, VIA};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version, response,
};

use super::body::Content;
use super::error::UpstreamError;
use super::inflow::Inflow;
use super::presets;
use super::status::{CacheStatus, Forward, Outcome};
use super::visit::Visit;
use super::{local, names};
use crate::books::Tab;
use crate::config::Rewrite;
use crate::egress::{Audience, EgressError, Errand, Interim, Upload};
use crate::money::LinkId;
use crate::rules::{self, Exchange, Role, Stored};

/// A request for the origin. It starts as the client's, less what concerns this hop.
pub struct Outbound {
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Upload,
    pub errand: Errand,
    /// The stored response whose validators it carries.
    pub confirms: Option<Arc<Stored>>,
}

/// The origin's response, less what concerned that hop.
pub struct Inbound {
    pub head: response::Parts,
    pub body: Inflow,
    pub link: LinkId,
    pub tab: Tab,
    pub audience: Audience,
    request_time: SystemTime,
    pub response_time: SystemTime,
}

impl Outbound {
    pub fn new(visit: &Visit) -> Self {
        let mut headers = visit.request.headers.clone();
        let takes_trailers = headers.get_all(TE).iter().any(names_trailers);
        rules::remove_hop_by_hop(&mut headers);
        if takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        if let Some(hops) = local::max_forwards(visit) {
            headers.insert(MAX_FORWARDS, hops.saturating_sub(1).into());
        }
        // The origin is told the host that is in the cache key, and nothing else that claims to be.
        headers.remove(HOST);
        for name in CLAIMS_OF_TRUST {
            headers.remove(name);
        }
        // A preset's upstream is somebody else's server, to which the proxy is the client.
        if visit.origin().upstream.is_some() && visit.plan.is_none() {
            describe_client(visit, &mut headers);
        }
        headers.append(VIA, visit.proxy.via.entry(visit.request.version));
        rewrite(&mut headers, &visit.origin().request_headers);
        let mut errand = Errand::new(visit.origin().clone(), visit.peer());
        errand.interim = interims_for(visit);
        Self {
            method: visit.request.method.clone(),
            headers,
            body: Upload::empty(),
            errand,
            confirms: None,
        }
    }

    pub async fn send(self, visit: &Visit) -> Result<Inbound, UpstreamError> {
        let mut request = Request::new(self.body);
        *request.method_mut() = self.method;
        *request.headers_mut() = self.headers;
        *request.version_mut() = visit.request.version;
        *request.uri_mut() = (visit.target.to_uri()).ok_or(EgressError::Url("it is too long"))?;

        let request_time = SystemTime::now();
        let fetched = match visit.name().transpose()? {
            None if let Some(plan) = &visit.plan => {
                let stored = self.confirms.as_deref();
                let fetching = presets::fetch(visit, plan, &self.errand, request, stored);
                Box::pin(fetching).await?.map(Inflow::Origin)
            }
            None => (visit.proxy.egress.send(&self.errand, request).await?).map(Inflow::Origin),
            Some(name) => {
                let verifying = Box::pin(names::fetch(visit, name, request.into_parts().0));
                verifying.await?.map(|body| Inflow::Name(body.into()))
            }
        };
        if !visit.is_attended() {
            fetched.tab.overhead();
        }
        let (mut head, body) = fetched.response.into_parts();
        leave_hop(&mut head);
        head.headers
            .append(VIA, visit.proxy.via.entry(head.version));
        head.version = Version::HTTP_11;
        rewrite(&mut head.headers, &visit.origin().response_headers);
        Ok(Inbound {
            head,
            body,
            link: fetched.link,
            tab: fetched.tab,
            audience: fetched.audience,
            request_time,
            response_time: SystemTime::now(),
        })
    }
}

/// A 101 and a 426 must name protocols in `Upgrade` (RFC 9110 §7.8), and this proxy relays any.
fn leave_hop(head: &mut response::Parts) {
    let headers = &mut head.headers;
    let protocols: Vec<_> = match head.status {
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED => {
            headers.get_all(UPGRADE).iter().cloned().collect()
        }
        _ => Vec::new(),
    };
    rules::remove_hop_by_hop(headers);
    for protocol in protocols {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.append(UPGRADE, protocol);
    }
}

/// Passes the origin's interim responses on, if the client can be sent them (RFC 9110 §15.2).
/// `100 Continue` is left to hyper, which sends it when the request's body is first read.
fn interims_for(visit: &Visit) -> Option<Interim> {
    let (client, via) = (
        visit.client.clone(),
        visit.proxy.via.entry(Version::HTTP_11),
    );
    (visit.is_attended() && visit.request.version == Version::HTTP_11).then(|| {
        Arc::new(move |status: StatusCode, headers: &HeaderMap| {
            if status != StatusCode::CONTINUE {
                let mut headers = headers.clone();
                rules::remove_hop_by_hop(&mut headers);
                headers.append(VIA, via.clone());
                client.interims.push(status, &headers);
            }
        }) as Interim
    })
}

impl Inbound {
    pub fn exchange<'a>(&'a self, visit: &'a Visit) -> Exchange<'a> {
        let origin = visit.origin();
        Exchange {
            target: &visit.target,
            request: &visit.request,
            response: &self.head,
            request_time: self.request_time,
            response_time: self.response_time,
            overrides: &origin.overrides,
            // A preset states its terms as an origin does to its own cache.
            role: match origin.upstream.is_some() || visit.plan.is_some() {
                true => Role::Reverse,
                false => Role::Forward,
            },
        }
    }

    pub fn status(&self, outcome: Outcome, why: Forward) -> CacheStatus {
        CacheStatus {
            forward_status: Some(self.head.status),
            ..CacheStatus::forwarded(outcome, why)
        }
    }

    /// The response as it is, for the one client that asked.
    pub fn relay(self) -> Response<Content> {
        Response::from_parts(self.head, Content::Relayed(Box::new(self.body)))
    }
}

fn names_trailers(value: &HeaderValue) -> bool {
    let mut members = value.as_bytes().split(|&byte| byte == b',');
    members.any(|member| member.trim_ascii().eq_ignore_ascii_case(b"trailers"))
}

/// An origin behind a reverse proxy has no other way to know who is asking.
fn describe_client(visit: &Visit, headers: &mut HeaderMap) {
    let address = HeaderValue::try_from(visit.peer().to_string());
    headers.insert(X_FORWARDED_FOR, address.expect("an address is ASCII"));
    let is_https = visit.target.as_str().starts_with("https:");
    let scheme = HeaderValue::from_static(if is_https { "https" } else { "http" });
    headers.insert(X_FORWARDED_PROTO, scheme);
}

fn rewrite(headers: &mut HeaderMap, rewrites: &[Rewrite]) {
    for rewrite in rewrites {
        match rewrite {
            Rewrite::Set(name, value) => headers.insert(name, value.clone()),
            Rewrite::Remove(name) => headers.remove(name),
        };
    }
}

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Fields that an origin believes because it takes them to be a proxy's. From a client, they
/// could pass for another client, or put one URL's response in the cache under another's key.
const CLAIMS_OF_TRUST: [HeaderName; 10] = [
    FORWARDED,
    X_FORWARDED_FOR,
    X_FORWARDED_PROTO,
    HeaderName::from_static("x-forwarded-host"),
    HeaderName::from_static("x-forwarded-port"),
    HeaderName::from_static("x-forwarded-prefix"),
    HeaderName::from_static("x-forwarded-scheme"),
    HeaderName::from_static("x-original-url"),
    HeaderName::from_static("x-real-ip"),
    HeaderName::from_static("x-rewrite-url"),
];
