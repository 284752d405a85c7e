//! Resolves a URL to its `[[origin]]`, and derives the cache key and upstream URL from that.
//!
//! Invariant: a route's `id` stays the same across reloads, restarts and releases. Cache keys, the
//! names of disk slices and signed links are all derived from it.

use std::sync::Arc;

use crate::accounting::{Accounting, SavingsCounter};
use crate::config::{HostPattern, OriginConfig, ProxyConfig};
use crate::http_cache::{CacheKey, RequestUrl};
use crate::presets::{LinkSigner, MirrorOptions, MirrorRule, MirrorUrls};
use crate::signed::wire::Name;
use crate::store::PriceKey;

/// One `[[origin]]`, with all that requests need from it computed once.
pub struct Route {
    pub origin: Arc<OriginConfig>,
    pub price_key: PriceKey,
    pub savings: SavingsCounter,
    /// Whether this is the `*` origin, which takes the hosts that no other origin matches.
    pub is_catch_all: bool,
    id: String,
    upstream_base: Option<RequestUrl>,
    signer: LinkSigner,
}

/// The routes of one config.
pub struct Routes {
    config: Arc<ProxyConfig>,
    routes: Vec<Route>,
}

/// A position in [`Routes`]. Requests hold this, so that threads share no reference count.
#[derive(Clone, Copy, PartialEq)]
pub struct RouteIndex(usize);

/// What a URL resolves to.
pub struct Resolved {
    pub route: RouteIndex,
    pub key: CacheKey,
    /// Set if the origin has a preset.
    pub rule: Option<Box<MirrorRule>>,
}

impl Routes {
    pub fn new(config: &Arc<ProxyConfig>, accounting: &Accounting, link_key: &[u8]) -> Self {
        let routes = config.origins.iter().enumerate().map(|(index, origin)| {
            let id = origin.host.to_string();
            Route {
                origin: origin.clone(),
                price_key: PriceKey::named(&id),
                savings: accounting.savings(&origin.links),
                is_catch_all: index + 1 == config.origins.len(),
                upstream_base: (origin.upstream.as_ref())
                    .and_then(|it| it.to_string().parse().ok()),
                signer: LinkSigner::new(link_key, &id),
                id,
            }
        });
        Self {
            routes: routes.collect(),
            config: config.clone(),
        }
    }

    pub fn find(&self, url: &RequestUrl) -> RouteIndex {
        RouteIndex(self.config.route(url.host(), url.port()).0)
    }

    pub fn resolve(&self, url: &RequestUrl) -> Resolved {
        let route = self.find(url);
        let is_name = || Name::in_host(url.host(), &self.config.names.suffix).is_some();
        let rule = self[route].mirror_rule(url).filter(|_| !is_name());
        let key = match &rule {
            Some(rule) => rule.key.clone(),
            None => CacheKey::new(url, &self[route].origin.overrides),
        };
        Resolved { route, key, rule }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter()
    }
}

impl std::ops::Index<RouteIndex> for Routes {
    type Output = Route;

    fn index(&self, index: RouteIndex) -> &Route {
        &self.routes[index.0]
    }
}

impl Route {
    /// The client's and the upstream's base URLs, for a request for `url`.
    pub fn mirror_urls(&self, url: &RequestUrl) -> MirrorUrls {
        MirrorUrls {
            target: url.clone(),
            upstream: self.upstream_base.clone(),
            signer: self.signer.clone(),
        }
    }

    fn mirror_rule(&self, url: &RequestUrl) -> Option<Box<MirrorRule>> {
        let origin = &self.origin;
        let preset = origin.preset?;
        // Under `*` with no upstream, anyone's host could fill the keys of all the others.
        let shares_keys = origin.host != HostPattern::ALL || origin.upstream.is_some();
        let options = MirrorOptions {
            overrides: &origin.overrides,
            mirrors: shares_keys.then_some(&self.id),
        };
        Some(MirrorRule::new(preset, url, &options).into())
    }
}
