//! Resolves a URL to its `[[origin]]`, and derives the cache key and upstream URL from that.
//!
//! Invariant: a route's `id` stays the same across reloads, restarts and releases. Cache keys, the
//! names of disk slices and signed links are all derived from it.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Once, OnceLock};

use super::upstream_tokens::UpstreamTokens;
use crate::accounting::{Accounting, SavingsCounter};
use crate::config::{OriginConfig, ProxyConfig, requested_namespace};
use crate::http_cache::{CacheKey, RequestUrl};
use crate::presets::{LinkSigner, MirrorRule, MirrorUrls};
use crate::signed::wire::Name;
use crate::store::PriceKey;

/// One `[[origin]]`, with all that requests need from it computed once.
pub struct Route {
    pub origin: Arc<OriginConfig>,
    pub price_key: PriceKey,
    pub savings: SavingsCounter,
    /// Whether this is the `*` origin, which takes the hosts that no other origin matches.
    pub is_catch_all: bool,
    /// Set if the origin has credentials.
    pub upstream_tokens: Option<UpstreamTokens>,
    id: String,
    upstream_base: Option<RequestUrl>,
    signer: LinkSigner,
    namespace_check: NamespaceCheck,
}

/// What a route does with the `ns` parameter.
enum NamespaceCheck {
    Ignore,
    /// Some origin at this host and path has a `namespace`, so an unlisted one is refused.
    MustBeListed,
    /// A registry with no `namespace`. It cannot be the mirror of two.
    WarnOfSecond {
        first: OnceLock<String>,
        warning: Once,
    },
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
        let address = |it: &OriginConfig| (it.host.clone(), it.mount.path.clone());
        let with_namespaces: HashSet<_> = (config.origins.iter())
            .filter(|origin| !origin.mount.namespaces.is_empty())
            .map(|origin| address(origin))
            .collect();
        // By the list's address: origins that may use every link share one list, however long.
        let mut counters = HashMap::new();
        let routes = config.origins.iter().map(|origin| {
            let savings = counters.entry(origin.links.as_ptr());
            let savings = savings.or_insert_with(|| accounting.savings(&origin.links));
            let id = origin.id();
            let namespace_check = if with_namespaces.contains(&address(origin)) {
                NamespaceCheck::MustBeListed
            } else if origin.has_preset("oci") {
                let (first, warning) = (OnceLock::new(), Once::new());
                NamespaceCheck::WarnOfSecond { first, warning }
            } else {
                NamespaceCheck::Ignore
            };
            Route {
                origin: origin.clone(),
                price_key: PriceKey::named(&id),
                savings: savings.clone(),
                is_catch_all: origin.is_catch_all(),
                upstream_tokens: origin.has_credentials().then(UpstreamTokens::new),
                namespace_check,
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
        RouteIndex(self.config.route_url(url).0)
    }

    pub fn resolve(&self, url: &RequestUrl) -> Resolved {
        let route = self.find(url);
        let is_name = || Name::in_host(url.host(), &self.config.names.suffix).is_some();
        let rule = (self[route].origin.mirror_rule(url))
            .filter(|_| !is_name())
            .map(Box::new);
        let key = match &rule {
            Some(rule) => rule.key.clone(),
            None => CacheKey::new(
                &self[route].with_namespace(url),
                &self[route].origin.overrides,
            ),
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
        let (upstream, signer) = (self.upstream_base.clone(), self.signer.clone());
        MirrorUrls::new(url.clone(), upstream, &self.origin.mount.path, signer)
    }

    /// False if `url` names a registry that this route must not stand in for.
    pub fn admits_namespace(&self, url: &RequestUrl) -> bool {
        match &self.namespace_check {
            NamespaceCheck::Ignore => true,
            NamespaceCheck::MustBeListed => {
                requested_namespace(url).is_none_or(|name| self.origin.mount.lists(&name))
            }
            NamespaceCheck::WarnOfSecond { first, warning } => {
                if let Some(name) = requested_namespace(url)
                    && let first = first.get_or_init(|| name.to_string())
                    && !first.eq_ignore_ascii_case(&name)
                {
                    warning.call_once(|| {
                        tracing::warn!(
                            "origin `{}` was asked for images of both {first:?} and {name:?}, and \
                             serves both from one upstream; give it a `namespace`",
                            self.id
                        );
                    });
                }
                true
            }
        }
    }

    /// `url` with `ns` set to the origin's first namespace, so that every way to choose this
    /// origin gives one key, and no other origin gives that key.
    fn with_namespace<'a>(&self, url: &'a RequestUrl) -> Cow<'a, RequestUrl> {
        let Some(namespace) = self.origin.mount.namespaces.first() else {
            return Cow::Borrowed(url);
        };
        let (base, query) = url.as_str().split_once('?').unwrap_or((url.as_str(), ""));
        let others = (query.split('&')).filter(|it| !it.is_empty() && !it.starts_with("ns="));
        let others: String = others.flat_map(|pair| [pair, "&"]).collect();
        let renamed = format!("{base}?{others}ns={namespace}").parse();
        renamed.map_or(Cow::Borrowed(url), Cow::Owned)
    }
}
