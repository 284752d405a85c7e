//! A request with its principal and route resolved, as every stage after parsing sees it.

use std::sync::Arc;

use http::{Method, request};

use super::client::Client;
use super::peer_request::{PeerRequest, PeerRole, Trigger};
use super::principal::Principal;
use super::route::{Resolved, Route, RouteIndex};
use super::shared::Proxy;
use crate::config::{OriginConfig, Upstream};
use crate::http_cache::{self, CacheKey, RequestUrl};
use crate::presets::{AwsSignedHeaders, MirrorRule};
use crate::signed::wire::{Name, NameError};
use crate::store::{PurgeMode, PurgeScope};

pub struct RequestContext {
    pub proxy: Arc<Proxy>,
    pub client: Arc<Client>,
    pub principal: Principal,
    /// As the client sent it, except for the headers that a preset normalises.
    pub request: request::Parts,
    pub url: RequestUrl,
    pub key: CacheKey,
    /// Set if the origin has a preset.
    pub rule: Option<Box<MirrorRule>>,
    pub trigger: Trigger,
    /// Set if the request is from another node.
    pub hop: Option<PeerRequest>,
    route: RouteIndex,
}

impl RequestContext {
    pub fn new(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        mut request: request::Parts,
        url: RequestUrl,
        hop: Option<PeerRequest>,
    ) -> Self {
        let connection = &client.connection;
        let address = (hop.and_then(|hop| hop.client)).unwrap_or(connection.client_ip);
        let principal = match (hop, connection.tunnel_user.clone()) {
            (None, None) if let Some(team) = client.team(&proxy) => {
                Principal::in_team(team.config.clone(), address, None)
            }
            (_, user) => Principal::new(&proxy.config.teams, address, user),
        };
        let Resolved { route, key, rule } = proxy.routes.resolve(&url);
        if let Some(rule) = rule.as_ref().filter(|it| it.applies_to(&url, &request))
            && !hop.as_ref().is_some_and(|hop| hop.has_preset)
        {
            rule.normalise_request(&mut request);
        }
        Self {
            proxy,
            client,
            principal,
            request,
            url,
            key,
            rule,
            trigger: hop.map_or(Trigger::Client, |hop| hop.trigger),
            hop,
            route,
        }
    }

    /// An unconditional GET of the same URL, for which no client is waiting.
    pub fn in_background(&self) -> Arc<Self> {
        let mut request = self.request.clone();
        request.method = Method::GET;
        http_cache::make_unconditional(&mut request.headers);
        Arc::new(Self {
            proxy: self.proxy.clone(),
            client: self.client.clone(),
            principal: self.principal.clone(),
            request,
            url: self.url.clone(),
            key: self.key.clone(),
            rule: self.rule.clone(),
            trigger: Trigger::Refresh,
            hop: self.hop,
            route: self.route,
        })
    }

    /// A request that a mirror makes in order to answer this one, on behalf of the same client.
    pub fn subrequest(
        &self,
        url: &RequestUrl,
        request: request::Parts,
        rule: MirrorRule,
    ) -> Arc<Self> {
        Arc::new(Self {
            proxy: self.proxy.clone(),
            client: self.client.clone(),
            principal: self.principal.clone(),
            request,
            url: url.clone(),
            key: rule.key.clone(),
            rule: Some(rule.into()),
            trigger: self.trigger,
            hop: self.hop,
            route: self.proxy.routes.find(url),
        })
    }

    pub fn has_waiting_client(&self) -> bool {
        self.trigger == Trigger::Client
    }

    /// Whether the client's socket can be sent a file.
    pub fn takes_files(&self) -> bool {
        self.client.sendfile_queue(self.request.version).is_some()
    }

    /// Whether a hit saves this operator a fetch.
    pub fn saves_money(&self) -> bool {
        self.has_waiting_client()
            && !(self.hop).is_some_and(|hop| matches!(hop.role, PeerRole::Peer(_)))
    }

    pub fn origin(&self) -> &Arc<OriginConfig> {
        &self.route().origin
    }

    pub fn route(&self) -> &Route {
        &self.proxy.routes[self.route]
    }

    /// `None` for a signed name under `*`: that origin's upstream does not mirror every name.
    pub fn upstream(&self) -> Option<&Upstream> {
        let upstream = self.origin().upstream.as_ref();
        upstream.filter(|_| !self.route().is_catch_all || self.name().is_none())
    }

    /// `None` unless the host is under the names suffix.
    pub fn name(&self) -> Option<Result<Name, NameError>> {
        Name::in_host(self.url.host(), &self.proxy.config.names.suffix)
    }

    /// Whether the request may cause an upstream fetch.
    pub fn may_fetch(&self) -> bool {
        self.hop.is_none_or(PeerRequest::may_fetch)
    }

    /// Set if the request has an AWS signature over some of its headers.
    pub fn signature(&self) -> Option<AwsSignedHeaders> {
        (self.rule.as_ref()?).signature(&self.url, &self.request.headers)
    }

    /// Whether a large object is fetched stripe by stripe. A signed range cannot be split.
    pub fn takes_stripes(&self) -> bool {
        match (&self.proxy.peers.cluster, self.hop) {
            (_, Some(hop)) if hop.role == PeerRole::Member => hop.takes_stripes,
            (Some(cluster), _) => {
                cluster.member_list().members().len() > 1 && self.signature().is_none()
            }
            (None, _) => false,
        }
    }

    /// Removes what is stored under the request's key, here and on other nodes.
    pub async fn purge(&self) {
        let (store, key) = (self.proxy.store.clone(), self.key.clone());
        if self.hop.is_none() {
            (self.proxy.peers).broadcast_purge(PurgeScope::Key(&key), PurgeMode::Hard);
        }
        let purge = move || {
            if let Err(error) = store.purge(PurgeScope::Key(&key), PurgeMode::Hard) {
                tracing::warn!("cannot remove a bad copy from the disk: {error}");
            }
        };
        self.proxy.store.run_purge(purge).await;
    }
}
