//! A request for upstream: the client's, rewritten for the next hop.

use std::sync::Arc;

use http::header::{FORWARDED, HOST, MAX_FORWARDS, TE, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};

use super::local;
use super::visit::Visit;
use crate::config::Rewrite;
use crate::egress::{Errand, Interim, Upload};
use crate::rules::{self, Stored};

/// A request for the origin. It starts as the client's, less what concerns this hop.
pub struct Outbound {
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Upload,
    pub errand: Errand,
    /// The stored response whose validators it carries.
    pub confirms: Option<Arc<Stored>>,
    /// The one that it asks for more of.
    pub continues: Option<Arc<Stored>>,
    /// Whether siblings and peers may be asked. They are not, to mend what one of them broke.
    pub may_ask_caches: bool,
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
        let claims = (visit.request.headers.keys()).filter(|name| CLAIMS_OF_TRUST.contains(name));
        for name in claims {
            headers.remove(name);
        }
        // A preset's upstream is somebody else's server, to which the proxy is the client.
        if visit.origin().upstream.is_some() && visit.plan.is_none() {
            describe_client(visit, &mut headers);
        }
        headers.append(VIA, visit.proxy.via.entry(visit.request.version));
        Rewrite::apply(&visit.origin().request_headers, &mut headers);
        let mut errand = Errand::new(visit.origin().clone(), visit.peer());
        errand.interim = interims_for(visit);
        Self {
            method: visit.request.method.clone(),
            headers,
            body: Upload::empty(),
            errand,
            confirms: None,
            continues: None,
            may_ask_caches: true,
        }
    }

    /// The same request, which has no body.
    pub fn again(&self) -> Self {
        Self {
            method: self.method.clone(),
            headers: self.headers.clone(),
            body: Upload::empty(),
            errand: self.errand.clone(),
            confirms: self.confirms.clone(),
            continues: self.continues.clone(),
            may_ask_caches: self.may_ask_caches,
        }
    }

    /// The fields for another farthing, which makes the operator's changes itself.
    pub fn for_hop(&self, visit: &Visit) -> HeaderMap {
        let (asked, mut headers) = (&visit.request.headers, self.headers.clone());
        for Rewrite::Set(name, _) | Rewrite::Remove(name) in &visit.origin().request_headers {
            headers.remove(name);
            for value in asked.get_all(name) {
                headers.append(name, value.clone());
            }
        }
        if let Some(signature) = visit.signature() {
            signature.restore(&visit.target, asked, &mut headers);
        }
        headers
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
