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
    /// Whether the client is waiting for the response.
    pub is_attended: bool,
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
        let (route, origin) = proxy.config.route(target.host(), target.port());
        Arc::new(Self {
            key: Key::new(&target, &origin.overrides),
            proxy,
            client,
            request,
            target,
            is_attended: true,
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
            is_attended: false,
            route: self.route,
        })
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
