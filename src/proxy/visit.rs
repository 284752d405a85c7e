//! One request in its setting: who asks, for what, and by which route.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, request};

use super::client::Client;
use super::state::{Proxy, Route};
use crate::config::{Config, HostPattern, Origin};
use crate::names::wire::{Name, NameError};
use crate::presets::{Plan, Setting};
use crate::rules::{self, Key, Target};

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
    /// Its place among the config's origins.
    route: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// A client is waiting for the response.
    Client,
    /// A client has been served something stale, and the origin is asked behind its back.
    Refresh,
    /// The operator wants the response stored.
    Prefetch,
}

impl Visit {
    pub fn new(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        request: request::Parts,
        target: Target,
    ) -> Arc<Self> {
        Self::with_purpose(proxy, client, request, target, Purpose::Client)
    }

    pub fn with_purpose(
        proxy: Arc<Proxy>,
        client: Arc<Client>,
        mut request: request::Parts,
        target: Target,
        purpose: Purpose,
    ) -> Arc<Self> {
        let (route, origin) = proxy.config.route(target.host(), target.port());
        let (key, plan) = place(&proxy.config, origin, &target);
        if let Some(plan) = plan.as_ref().filter(|it| it.applies_to(&target, &request)) {
            plan.prepare(&mut request);
        }
        Arc::new(Self {
            key,
            plan,
            proxy,
            client,
            request,
            target,
            purpose,
            route,
        })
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
            route: self.route,
        })
    }

    pub fn is_attended(&self) -> bool {
        self.purpose == Purpose::Client
    }

    pub fn origin(&self) -> &Arc<Origin> {
        &self.proxy.config.origins[self.route]
    }

    pub fn route(&self) -> &Route {
        &self.proxy.routes[self.route]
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
        self.client.connection.peer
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
