//! One request in its setting: who asks, for what, and by which route.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::{Method, request};

use super::client::Client;
use super::peer_request::{PeerRequest, PeerRole, Trigger};
use super::shared::{Proxy, Route};
use super::stripe;
use crate::config::{HostPattern, OriginConfig, ProxyConfig, Upstream};
use crate::http_cache::{self, CacheKey, RequestUrl, ResponseKind, StoredResponse};
use crate::presets::{AwsSignedHeaders, MirrorOptions, MirrorRule};
use crate::signed::wire::{Name, NameError};

pub struct RequestContext {
    pub proxy: Arc<Proxy>,
    pub client: Arc<Client>,
    /// As the client sent it, but for what a preset has prepared.
    pub request: request::Parts,
    pub url: RequestUrl,
    pub key: CacheKey,
    /// Set if its origin has a preset.
    pub rule: Option<Box<MirrorRule>>,
    pub trigger: Trigger,
    /// Set if it is from another farthing.
    pub hop: Option<PeerRequest>,
    /// Its place among the config's origins.
    route: usize,
}

impl RequestContext {
    pub fn new(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        request: request::Parts,
        target: RequestUrl,
    ) -> Arc<Self> {
        Arc::new(Self::routed(proxy, client, request, target))
    }

    pub fn for_hop(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        request: request::Parts,
        target: RequestUrl,
        hop: PeerRequest,
    ) -> Arc<Self> {
        Arc::new(Self {
            trigger: hop.trigger,
            hop: Some(hop),
            ..Self::routed(proxy, client, request, target)
        })
    }

    pub fn routed(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        mut request: request::Parts,
        target: RequestUrl,
    ) -> Self {
        let (route, origin) = proxy.config.route(target.host(), target.port());
        let (key, rule) = cache_key_and_rule(&proxy.config, origin, &target);
        if let Some(rule) = rule.as_ref().filter(|it| it.applies_to(&target, &request)) {
            rule.normalise_request(&mut request);
        }
        Self {
            key,
            rule,
            proxy,
            client,
            request,
            url: target,
            trigger: Trigger::Client,
            hop: None,
            route,
        }
    }

    /// A request for the whole of the same response, which nobody waits for.
    pub fn in_background(&self) -> Arc<Self> {
        let mut request = self.request.clone();
        request.method = Method::GET;
        http_cache::make_unconditional(&mut request.headers);
        Arc::new(Self {
            proxy: self.proxy.clone(),
            client: self.client.clone(),
            request,
            url: self.url.clone(),
            key: self.key.clone(),
            rule: self.rule.clone(),
            trigger: Trigger::Refresh,
            hop: self.hop,
            route: self.route,
        })
    }

    pub fn has_waiting_client(&self) -> bool {
        self.trigger == Trigger::Client
    }

    /// Whether a hit for it spares this operator a fetch.
    pub fn saves_money(&self) -> bool {
        self.has_waiting_client()
            && !(self.hop).is_some_and(|hop| matches!(hop.role, PeerRole::Peer(_)))
    }

    pub fn origin(&self) -> &Arc<OriginConfig> {
        &self.proxy.config.origins[self.route]
    }

    pub fn route(&self) -> &Route {
        &self.proxy.routes[self.route]
    }

    /// The upstream of `*` is some site of the operator's, and no mirror of every name.
    pub fn upstream(&self) -> Option<&Upstream> {
        let upstream = self.origin().upstream.as_ref();
        upstream.filter(|_| !self.is_catch_all() || self.name().is_none())
    }

    /// Whether no origin but the one for `*` matches.
    pub fn is_catch_all(&self) -> bool {
        self.route + 1 == self.proxy.config.origins.len()
    }

    /// `None` unless the host is under the names suffix.
    pub fn name(&self) -> Option<Result<Name, NameError>> {
        Name::in_host(self.url.host(), &self.proxy.config.names.suffix)
    }

    pub fn client_ip(&self) -> IpAddr {
        (self.hop.and_then(|hop| hop.client)).unwrap_or(self.client.connection.client_ip)
    }

    /// Whether anything may be bought for it.
    pub fn may_fetch(&self) -> bool {
        self.hop.is_none_or(PeerRequest::may_fetch)
    }

    /// Set if its preset finds some of its fields signed.
    pub fn signature(&self) -> Option<AwsSignedHeaders> {
        (self.rule.as_ref()?).signature(&self.url, &self.request.headers)
    }

    /// Whether a large object is fetched for it stripe by stripe. A signed range cannot be.
    pub fn takes_stripes(&self) -> bool {
        match (&self.proxy.peers.cluster, self.hop) {
            (_, Some(hop)) if hop.role == PeerRole::Member => hop.takes_stripes,
            (Some(cluster), _) => {
                cluster.member_list().members().len() > 1 && self.signature().is_none()
            }
            (None, _) => false,
        }
    }

    /// What it is to be sent of a response that it may use.
    pub fn answer(&self, head: &StoredResponse, now: SystemTime) -> ResponseKind {
        let answer = http_cache::select_response(head, &self.request, now);
        match self.hop {
            Some(hop) if hop.takes_stripes && self.request.method == Method::GET => {
                stripe::clip(head, answer)
            }
            _ => answer,
        }
    }
}

/// The name that a request for `target` is stored under.
pub fn key_of(config: &ProxyConfig, target: &RequestUrl) -> CacheKey {
    let (_, origin) = config.route(target.host(), target.port());
    cache_key_and_rule(config, origin, target).0
}

pub fn cache_key_and_rule(
    config: &ProxyConfig,
    origin: &OriginConfig,
    target: &RequestUrl,
) -> (CacheKey, Option<Box<MirrorRule>>) {
    let is_name = || Name::in_host(target.host(), &config.names.suffix).is_some();
    let Some(preset) = origin.preset.filter(|_| !is_name()) else {
        return (CacheKey::new(target, &origin.overrides), None);
    };
    // Under `*` with no upstream, anyone's host could fill the keys of all the others.
    let is_chosen = origin.host != HostPattern::ALL || origin.upstream.is_some();
    let hosts = origin.host.to_string();
    let setting = MirrorOptions {
        overrides: &origin.overrides,
        mirrors: is_chosen.then_some(&hosts),
    };
    let rule = MirrorRule::new(preset, target, &setting);
    (rule.key.clone(), Some(rule.into()))
}
