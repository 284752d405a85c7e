//! One request in its setting: who asks, for what, and by which route.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, request};

use super::client::Client;
use super::state::{Proxy, Route};
use crate::config::Origin;
use crate::names::wire::{Name, NameError};
use crate::rules::{self, Key, Target};

pub struct Visit {
    pub proxy: Arc<Proxy>,
    pub client: Arc<Client>,
    /// As the client sent it.
    pub request: request::Parts,
    pub target: Target,
    pub key: Key,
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
        request: request::Parts,
        target: Target,
        purpose: Purpose,
    ) -> Arc<Self> {
        let (route, origin) = proxy.config.route(target.host(), target.port());
        Arc::new(Self {
            key: Key::new(&target, &origin.overrides),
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
