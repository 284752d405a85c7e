//! Says what happened to the last request for a URL, and what would happen to the next.

use std::time::SystemTime;

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::billing::MILLION;
use crate::egress::{Health, UplinkCandidate};
use crate::http_cache::{self, RequestUrl, Reuse};
use crate::proxy::context::route::Resolved;
use crate::proxy::context::shared::Proxy;
use crate::proxy::mirror::purge::stored_key;
use crate::proxy::telemetry::cache_status::Outcome;
use crate::proxy::telemetry::failures::FailureCause;
use crate::proxy::telemetry::recent_misses::{RecentMiss, RequestKind};
use crate::store::Object;

#[derive(Deserialize, Serialize)]
pub struct Explanation {
    pub url: String,
    /// The name that it is stored under.
    pub key: String,
    /// The `host` of the `[[origin]]` that matches.
    pub origin: String,
    pub upstream: Option<String>,
    /// The link that a fetch would take now, and its marginal price.
    pub link: Option<String>,
    pub price_per_gb: Option<f64>,
    /// In the order that they would be tried.
    pub links: Vec<LinkState>,
    /// The other node of the cluster that keeps it, and can say more.
    pub owner: Option<String>,
    /// Whether any of it is held.
    pub cached: bool,
    /// One word, and then the same for a person.
    pub reason: String,
    pub why: String,
    pub variants: Vec<Variant>,
    /// The last request that was not a plain hit, if it is still remembered.
    #[serde(default)]
    pub last_request: Option<LastRequest>,
}

#[derive(Deserialize, Serialize)]
pub struct LastRequest {
    pub seconds_ago: u64,
    pub status: u16,
    /// As in the access log: `miss`, `tunnel`, `error` and so on.
    pub outcome: String,
    /// What went wrong, if it failed or was refused.
    pub error: Option<String>,
}

#[derive(Deserialize, Serialize)]
pub struct LinkState {
    pub name: String,
    pub price_per_gb: Option<f64>,
    #[serde(default)]
    pub price_per_million_requests: Option<f64>,
    pub health: String,
    pub latency_ms: Option<f64>,
}

#[derive(Deserialize, Serialize)]
pub struct Variant {
    pub status: u16,
    /// `fresh`, or why the origin would be asked first.
    pub state: String,
    pub age_seconds: u64,
    pub ttl_seconds: i64,
    pub length: Option<u64>,
    pub held_bytes: u64,
    pub vary: Vec<String>,
}

/// Blocks, if there is a disk tier.
pub fn explain(proxy: &Proxy, target: &RequestUrl) -> Explanation {
    let Resolved { route, rule, .. } = proxy.routes.resolve(target);
    let key = stored_key(proxy, target);
    let (origin, price_key) = (&proxy.routes[route].origin, proxy.routes[route].price_key);
    let uri = target.as_str().parse().unwrap_or_default();
    let candidates = proxy.egress.candidates(origin, &uri);
    let chosen = candidates
        .iter()
        .find(|link| !matches!(link.health, Health::Stopped(_)));
    let _on_disk = proxy.store.load_from_disk_blocking(&key, price_key);
    let objects = proxy.store.variants(&key).unwrap_or_default();
    let variants: Vec<_> = objects.iter().map(|object| Variant::of(object)).collect();
    let owner = proxy.peers.cluster.as_ref().and_then(|cluster| {
        let owner = cluster
            .member_list()
            .owners(&key, 0)
            .next()?
            .address
            .clone();
        (owner != cluster.address).then(|| owner.to_string())
    });
    let last = last_request(proxy, target);
    let failure = last.as_ref().and_then(failure_of);
    let reason = match (variants.last(), last) {
        (None, _) if failure.is_some() => "failed",
        (None, Some(miss)) if miss.cache.detail == Some("tunnel") => "tunnel",
        _ if origin.overrides.bypass || rule.is_some_and(|rule| !rule.is_cacheable()) => "bypass",
        (Some(variant), _) if variant.length != Some(variant.held_bytes) => "partial-copy",
        (Some(variant), _) => &variant.state,
        (None, _) if owner.is_some() => "owner",
        (None, Some(miss)) => reason_not_stored(&miss),
        (None, None) => "not-seen",
    };
    let why = match failure.filter(|_| reason == "failed") {
        Some(cause) => format!("the last request failed, because {}", cause.describe()),
        None => describe(reason).to_owned(),
    };
    Explanation {
        url: target.to_string(),
        key: key.to_string(),
        origin: origin.host.to_string(),
        upstream: origin.upstream.as_ref().map(ToString::to_string),
        link: chosen.map(|link| link.name.to_string()),
        price_per_gb: chosen.and_then(|link| Some(link.quote?.per_gb())),
        links: candidates.iter().map(LinkState::of).collect(),
        owner,
        cached: !variants.is_empty(),
        why,
        reason: reason.to_owned(),
        variants,
        last_request: last.map(|miss| LastRequest {
            seconds_ago: miss.at.elapsed().as_secs(),
            status: miss.status.as_u16(),
            outcome: miss.cache.outcome.as_str().to_owned(),
            error: failure.map(|cause| cause.describe().to_owned()),
        }),
    }
}

/// The later of the URL's own record and that of a tunnel to its host, which hides the path.
fn last_request(proxy: &Proxy, url: &RequestUrl) -> Option<RecentMiss> {
    let own = proxy.recent_misses.last(url);
    let own = own.filter(|it| it.kind != RequestKind::Connect);
    let tunnel = (url.join("/")).and_then(|root| proxy.recent_misses.last(&root));
    // The requests inside an intercepted tunnel have records of their own.
    let tunnel =
        tunnel.filter(|it| it.kind == RequestKind::Connect && it.cache.outcome != Outcome::Local);
    own.into_iter().chain(tunnel).max_by_key(|it| it.at)
}

fn failure_of(miss: &RecentMiss) -> Option<FailureCause> {
    FailureCause::of(miss.status, &miss.cache, miss.is_broken)
}

fn reason_not_stored(miss: &RecentMiss) -> &'static str {
    match miss.cache.outcome {
        _ if miss.cache.stored => "evicted",
        Outcome::Stale | Outcome::Revalidated => "evicted",
        Outcome::Local => "local",
        Outcome::Error => "only-if-cached",
        _ if miss.kind == RequestKind::Head => "head",
        _ => miss.cache.reason(),
    }
}

impl LinkState {
    pub fn of(link: &UplinkCandidate) -> Self {
        Self {
            name: link.name.to_string(),
            price_per_gb: link.quote.map(|quote| quote.per_gb()),
            price_per_million_requests: (link.quote)
                .map(|quote| (quote.per_request * MILLION).to_f64()),
            health: link.health.to_string(),
            latency_ms: link
                .latency
                .map(|latency| latency.as_micros() as f64 / 1000.0),
        }
    }
}

impl Variant {
    fn of(object: &Object) -> Self {
        let (head, now) = (object.head(), SystemTime::now());
        let state = match http_cache::reuse(&head, &HeaderMap::new(), now) {
            Reuse::Serve { .. } => "fresh",
            Reuse::ServeWhileRevalidating { .. } => "stale-while-revalidate",
            Reuse::Validate(reason) => reason.as_str(),
        };
        Self {
            status: head.status().as_u16(),
            state: state.to_owned(),
            age_seconds: head.age(now).as_secs(),
            ttl_seconds: head.ttl(now),
            length: object.length(),
            held_bytes: object.stored_bytes(),
            vary: head.varies_by().map(ToString::to_string).collect(),
        }
    }
}

fn describe(reason: &str) -> &str {
    match reason {
        "fresh" => "it is fresh, and is served without asking the origin",
        "stale-while-revalidate" => "it is stale, and is served while the origin is asked",
        "stale" => "it is stale, so the origin is asked whether it has changed",
        "no-cache" => "the origin wants to be asked each time whether it has changed",
        "purged" => "it was purged, so the origin is asked first",
        "partial-copy" => "part of it is held, and the rest is fetched when it is asked for",
        "evicted" => "it was stored, and has since been evicted or purged",
        "not-seen" => "there is no record of it, and only the latest requests are remembered",
        "tunnel" => {
            "its host is reached through an encrypted tunnel, in which URLs are not visible"
        }
        "head" => "the last request was a HEAD, whose response is never stored; use GET",
        "local" => "the proxy answers it itself",
        "only-if-cached" => {
            "the last request asked only for a stored response, so none was fetched"
        }
        "bypass" => "its origin has `bypass = true`, or a preset that relays it",
        "no-store" => "the origin said `no-store`",
        "private" => "the origin said `private`",
        "authorization" => "it was fetched with credentials, and the origin did not say `public`",
        "no-lifetime" => "the origin gave no lifetime and no validator; see `default_lifetime`",
        "vary-star" => "the origin said `Vary: *`, or varies by the client's address",
        "event-stream" => "it is a stream of live events",
        "status" => "its status is not one that may be stored",
        "partial" => "the origin sent ranges that cannot be stored",
        "too-large" => "it is larger than the cache",
        "owner" => "another node of the cluster keeps it",
        "peer" => "a peer holds it, and supplies it for nothing",
        "parent" | "sibling" => "it came from another proxy, and was not kept here",
        "disk-busy" => "the disk could not keep up",
        "free" => "fetching it costs nothing",
        "not-worth-it" => "what it would displace saves more money",
        "request-no-store" => "the last request said `no-store`",
        "method" | "upgrade" | "request-content" => "the last request was not a plain GET",
        other => other,
    }
}
