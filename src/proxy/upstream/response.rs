//! A response from upstream, without its hop-by-hop headers.

use std::time::SystemTime;

use http::header::{CONNECTION, LOCATION, UPGRADE, VIA};
use http::{HeaderMap, HeaderValue, Response, StatusCode, Version, response};

use crate::accounting::UsageMeter;
use crate::billing::LinkId;
use crate::config::HeaderRewrite;
use crate::destination_guard::AllowedClients;
use crate::egress::Fetched;
use crate::http_cache::{self, Exchange, ProxyMode};
use crate::proxy::context::body::Content;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_body::UpstreamBody;
use crate::proxy::telemetry::cache_status::{CacheStatus, Forward, Outcome, UpstreamKind};
use crate::store::{MemoryPermit, PriceKey, StoreIn};

pub struct UpstreamResponse {
    pub head: response::Parts,
    pub body: UpstreamBody,
    pub link: Option<LinkId>,
    pub usage: UsageMeter,
    pub allowed_clients: AllowedClients,
    /// The other node that it came from, and whether it was a hit there.
    pub peer: Option<(UpstreamKind, bool)>,
    /// Whether that node sent it as a delta.
    pub is_delta: bool,
    /// The key for looking up what fetching it again would cost.
    pub price_key: PriceKey,
    pub store_in: StoreIn,
    /// Whether its range is a stripe that the cluster chose, and not the client's range.
    pub is_stripe: bool,
    /// Whether it is an origin's answer to `If-Range`, which may leave out some headers.
    pub may_be_abridged: bool,
    /// Memory for moving the body into the cache.
    pub memory: Option<MemoryPermit>,
    pub request_time: SystemTime,
    pub response_time: SystemTime,
}

impl UpstreamResponse {
    pub fn new(
        ctx: &RequestContext,
        fetched: Fetched<UpstreamBody>,
        request_time: SystemTime,
        supplier: Option<(UpstreamKind, bool)>,
    ) -> Self {
        if !ctx.has_waiting_client() {
            fetched.usage.mark_overhead();
        }
        let (mut head, body) = fetched.response.into_parts();
        remove_hop_by_hop(&mut head);
        // A cluster counts as one proxy, and the owner has already added `Via`.
        if !matches!(supplier, Some((UpstreamKind::Owner, _))) {
            (head.headers).append(VIA, ctx.proxy.via.entry(head.version));
        }
        head.version = Version::HTTP_11;
        let is_mounted = ctx.upstream().is_some() && !ctx.origin().mount.path.is_empty();
        if is_mounted && ctx.origin().preset.is_none() && supplier.is_none() {
            add_mount_to_location(ctx, &mut head.headers);
        }
        HeaderRewrite::apply(&ctx.origin().response_headers, &mut head.headers);
        Self {
            head,
            body,
            link: fetched.link,
            usage: fetched.usage,
            allowed_clients: fetched.allowed_clients,
            peer: supplier,
            price_key: ctx.route().price_key,
            store_in: match supplier {
                Some((UpstreamKind::Owner | UpstreamKind::Peer, _)) => StoreIn::Neither,
                _ => StoreIn::Both,
            },
            is_delta: false,
            is_stripe: false,
            memory: None,
            may_be_abridged: false,
            request_time,
            response_time: SystemTime::now(),
        }
    }

    pub fn exchange<'a>(&'a self, ctx: &'a RequestContext) -> Exchange<'a> {
        let origin = ctx.origin();
        Exchange {
            target: &ctx.url,
            request: &ctx.request,
            response: &self.head,
            may_omit_headers: self.may_be_abridged,
            request_time: self.request_time,
            response_time: self.response_time,
            overrides: &origin.overrides,
            // A preset writes `CDN-Cache-Control`, which only a reverse proxy obeys.
            mode: match origin.upstream.is_some() || ctx.rule.is_some() {
                true => ProxyMode::Reverse,
                false => ProxyMode::Forward,
            },
        }
    }

    pub fn status(&self, outcome: Outcome, why: Forward) -> CacheStatus {
        CacheStatus {
            forward_status: Some(self.head.status),
            peer: self.peer,
            is_delta: self.is_delta,
            ..CacheStatus::forwarded(outcome, why)
        }
    }

    /// For a response that no client is given.
    pub fn discard_as_overhead(self) {
        self.usage.set_miss_reason(Forward::Partial.as_str());
        self.usage.mark_overhead();
    }

    /// The response as it is, for the one client that asked.
    pub fn relay(self) -> Response<Content> {
        Response::from_parts(self.head, Content::Relayed(Box::new(self.body)))
    }
}

/// An upstream does not know the `path` at which it is served, so its redirects leave that out.
fn add_mount_to_location(ctx: &RequestContext, headers: &mut HeaderMap) {
    let Some(location) = headers.get_mut(LOCATION) else {
        return;
    };
    let urls = ctx.route().mirror_urls(&ctx.url);
    let mounted = (location.to_str().ok())
        .and_then(|old| urls.to_client_url(&urls.upstream_url(None).join(old)?))
        .and_then(|new| HeaderValue::try_from(new).ok());
    if let Some(mounted) = mounted {
        *location = mounted;
    }
}

/// A 101 and a 426 must name protocols in `Upgrade` (RFC 9110 §7.8), and this proxy relays any.
fn remove_hop_by_hop(head: &mut response::Parts) {
    let headers = &mut head.headers;
    let protocols: Vec<_> = match head.status {
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED => {
            headers.get_all(UPGRADE).iter().cloned().collect()
        }
        _ => Vec::new(),
    };
    http_cache::remove_hop_by_hop(headers);
    for protocol in protocols {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.append(UPGRADE, protocol);
    }
}
