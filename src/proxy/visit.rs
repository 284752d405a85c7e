//! One request in its setting: who asks, for what, and by which route.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::{Method, request};

use super::asker::{Hop, Purpose, Role};
use super::client::Client;
use super::state::{Proxy, Route};
use super::stripe;
use crate::config::{Config, HostPattern, Origin, Upstream};
use crate::names::wire::{Name, NameError};
use crate::presets::{Plan, Setting, Signature};
use crate::rules::{self, Answer, Key, Stored, Target};

pub struct Visit {
    pub proxy: Arc<Proxy>,
    pub client: Arc<Client>,
    /// As the client sent it, but for what a preset has prepared.
    pub request: request::Parts,
    pub target: Target,
    pub key: Key,
    /// Set if its origin has a preset.
    pub plan: Option<Box<Plan>>,
    pub purpose: Purpose,
    /// Set if it is from another farthing.
    pub hop: Option<Hop>,
    /// Its place among the config's origins.
    route: usize,
}

impl Visit {
    pub fn new(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        request: request::Parts,
        target: Target,
    ) -> Arc<Self> {
        Arc::new(Self::routed(proxy, client, request, target))
    }

    pub fn for_hop(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        request: request::Parts,
        target: Target,
        hop: Hop,
    ) -> Arc<Self> {
        Arc::new(Self {
            purpose: hop.purpose,
            hop: Some(hop),
            ..Self::routed(proxy, client, request, target)
        })
    }

    pub fn routed(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        mut request: request::Parts,
        target: Target,
    ) -> Self {
        let (route, origin) = proxy.config.route(target.host(), target.port());
        let (key, plan) = place(&proxy.config, origin, &target);
        if let Some(plan) = plan.as_ref().filter(|it| it.applies_to(&target, &request)) {
            plan.prepare(&mut request);
        }
        Self {
            key,
            plan,
            proxy,
            client,
            request,
            target,
            purpose: Purpose::Client,
            hop: None,
            route,
        }
    }

    /// A request for the whole of the same response, which nobody waits for.
    pub fn in_background(&self) -> Arc<Self> {
        let mut request = self.request.clone();
        request.method = Method::GET;
        rules::make_unconditional(&mut request.headers);
        Arc::new(Self {
            proxy: self.proxy.clone(),
            client: self.client.clone(),
            request,
            target: self.target.clone(),
            key: self.key.clone(),
            plan: self.plan.clone(),
            purpose: Purpose::Refresh,
            hop: self.hop,
            route: self.route,
        })
    }

    pub fn is_attended(&self) -> bool {
        self.purpose == Purpose::Client
    }

    /// Whether a hit for it spares this operator a fetch.
    pub fn saves_money(&self) -> bool {
        self.is_attended() && !(self.hop).is_some_and(|hop| matches!(hop.role, Role::Peer(_)))
    }

    pub fn origin(&self) -> &Arc<Origin> {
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
        Name::in_host(self.target.host(), &self.proxy.config.names.suffix)
    }

    pub fn peer(&self) -> IpAddr {
        (self.hop.and_then(|hop| hop.client)).unwrap_or(self.client.connection.peer)
    }

    /// Whether anything may be bought for it.
    pub fn may_fetch(&self) -> bool {
        self.hop.is_none_or(Hop::may_fetch)
    }

    /// Set if its preset finds some of its fields signed.
    pub fn signature(&self) -> Option<Signature> {
        (self.plan.as_ref()?).signature(&self.target, &self.request.headers)
    }

    /// Whether a large object is fetched for it stripe by stripe. A signed range cannot be.
    pub fn takes_stripes(&self) -> bool {
        match (&self.proxy.peers.cluster, self.hop) {
            (_, Some(hop)) if hop.role == Role::Member => hop.takes_stripes,
            (Some(cluster), _) => {
                cluster.roster().members().len() > 1 && self.signature().is_none()
            }
            (None, _) => false,
        }
    }

    /// What it is to be sent of a response that it may use.
    pub fn answer(&self, head: &Stored, now: SystemTime) -> Answer {
        let answer = rules::answer(head, &self.request, now);
        match self.hop {
            Some(hop) if hop.takes_stripes && self.request.method == Method::GET => {
                stripe::clip(head, answer)
            }
            _ => answer,
        }
    }
}

/// The name that a request for `target` is stored under.
pub fn key_of(config: &Config, target: &Target) -> Key {
    let (_, origin) = config.route(target.host(), target.port());
    place(config, origin, target).0
}

pub fn place(config: &Config, origin: &Origin, target: &Target) -> (Key, Option<Box<Plan>>) {
    let is_name = || Name::in_host(target.host(), &config.names.suffix).is_some();
    let Some(preset) = origin.preset.filter(|_| !is_name()) else {
        return (Key::new(target, &origin.overrides), None);
    };
    // Under `*` with no upstream, anyone's host could fill the keys of all the others.
    let is_chosen = origin.host != HostPattern::ALL || origin.upstream.is_some();
    let hosts = origin.host.to_string();
    let setting = Setting {
        overrides: &origin.overrides,
        mirrors: is_chosen.then_some(&hosts),
    };
    let plan = Plan::new(preset, target, &setting);
    (plan.key.clone(), Some(plan.into()))
}
