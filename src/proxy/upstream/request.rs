//! A request for upstream: the client's, rewritten for the next hop.

use std::sync::Arc;

use http::header::{FORWARDED, HOST, MAX_FORWARDS, TE, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};

use crate::config::HeaderRewrite;
use crate::egress::{FetchOptions, InformationalHook, Upload};
use crate::http_cache::{self, StoredResponse};
use crate::proxy::context::request::RequestContext;

/// It starts as the client's request, without the hop-by-hop headers.
pub struct UpstreamRequest {
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Upload,
    pub options: FetchOptions,
    /// The stored response whose validators it carries.
    pub revalidates: Option<Arc<StoredResponse>>,
    /// The stored response that it requests another range of.
    pub resumes: Option<Arc<StoredResponse>>,
    /// Whether siblings and peers may be asked. A retry after one of them failed skips them.
    pub may_ask_caches: bool,
}

impl UpstreamRequest {
    pub fn new(ctx: &RequestContext) -> Self {
        let mut headers = ctx.request.headers.clone();
        let takes_trailers = headers.get_all(TE).iter().any(accepts_trailers);
        http_cache::remove_hop_by_hop(&mut headers);
        if takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        if let Some(hops) = max_forwards(ctx) {
            headers.insert(MAX_FORWARDS, hops.saturating_sub(1).into());
        }
        // The origin gets the host that is in the cache key, and no header that could override it.
        headers.remove(HOST);
        let claims = (ctx.request.headers.keys()).filter(|name| PROXY_ONLY_HEADERS.contains(name));
        for name in claims {
            headers.remove(name);
        }
        // A preset's upstream is somebody else's server, to which the proxy is the client.
        if ctx.origin().upstream.is_some() && ctx.rule.is_none() && !ctx.origin().has_preset("git")
        {
            add_forwarded_headers(ctx, &mut headers);
        }
        headers.append(VIA, ctx.proxy.via.entry(ctx.request.version));
        HeaderRewrite::apply(&ctx.origin().request_headers, &mut headers);
        let mut options = FetchOptions::new(ctx.origin().clone(), ctx.payer());
        options.on_informational = informational_handler(ctx);
        Self {
            method: ctx.request.method.clone(),
            headers,
            body: Upload::empty(),
            options,
            revalidates: None,
            resumes: None,
            may_ask_caches: true,
        }
    }

    /// A copy of a request that has no body.
    pub fn duplicate(&self) -> Self {
        Self {
            method: self.method.clone(),
            headers: self.headers.clone(),
            body: Upload::empty(),
            options: self.options.clone(),
            revalidates: self.revalidates.clone(),
            resumes: self.resumes.clone(),
            may_ask_caches: self.may_ask_caches,
        }
    }

    /// The headers for another node, which applies `request_headers` itself.
    pub fn headers_for_peer(&self, ctx: &RequestContext) -> HeaderMap {
        let (asked, mut headers) = (&ctx.request.headers, self.headers.clone());
        for HeaderRewrite::Set(name, _) | HeaderRewrite::Remove(name) in
            &ctx.origin().request_headers
        {
            headers.remove(name);
            for value in asked.get_all(name) {
                headers.append(name, value.clone());
            }
        }
        if let Some(signature) = ctx.signature() {
            signature.restore(&ctx.url, asked, &mut headers);
        }
        headers
    }
}

/// How many more hops an `OPTIONS` or `TRACE` may take (RFC 9110 §7.6.2).
pub fn max_forwards(ctx: &RequestContext) -> Option<u64> {
    let applies = matches!(ctx.request.method, Method::OPTIONS | Method::TRACE);
    let value = ctx.request.headers.get(MAX_FORWARDS).filter(|_| applies)?;
    value.to_str().ok()?.parse().ok()
}

/// Passes the origin's interim responses on, if the client can be sent them (RFC 9110 §15.2).
/// `100 Continue` is left to hyper, which sends it when the request's body is first read.
fn informational_handler(ctx: &RequestContext) -> Option<InformationalHook> {
    let (client, via) = (ctx.client.clone(), ctx.proxy.via.entry(Version::HTTP_11));
    (ctx.has_waiting_client() && ctx.request.version == Version::HTTP_11).then(|| {
        Arc::new(move |status: StatusCode, headers: &HeaderMap| {
            if status != StatusCode::CONTINUE {
                let mut headers = headers.clone();
                http_cache::remove_hop_by_hop(&mut headers);
                headers.append(VIA, via.clone());
                client.informational.push(status, &headers);
            }
        }) as InformationalHook
    })
}

fn accepts_trailers(value: &HeaderValue) -> bool {
    let mut members = value.as_bytes().split(|&byte| byte == b',');
    members.any(|member| member.trim_ascii().eq_ignore_ascii_case(b"trailers"))
}

/// An origin behind a reverse proxy has no other way to know who is asking.
fn add_forwarded_headers(ctx: &RequestContext, headers: &mut HeaderMap) {
    let address = HeaderValue::try_from(ctx.principal.address.to_string());
    headers.insert(X_FORWARDED_FOR, address.expect("an address is ASCII"));
    let is_https = ctx.url.as_str().starts_with("https:");
    let scheme = HeaderValue::from_static(if is_https { "https" } else { "http" });
    headers.insert(X_FORWARDED_PROTO, scheme);
}

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Headers that an origin trusts because it expects a proxy to set them. With them, a client could
/// pose as another, or have one URL's response cached under another's key.
const PROXY_ONLY_HEADERS: [HeaderName; 10] = [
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
