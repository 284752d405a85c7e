//! Keeps a policy told of what a miss costs on each route that it holds something for.

use std::sync::Arc;

use foldhash::HashMap;

use crate::policy::{MissPrice, Policy, RouteId};

/// An `[[origin]]`, by a hash of its `host`: the same after a reload or a restart.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Route(pub(super) u32);

impl Route {
    pub fn named(pattern: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(pattern.as_bytes()) as u32)
    }
}

#[derive(Default, PartialEq)]
pub struct PriceList {
    pub routes: HashMap<Route, MissPrice>,
    /// For what was stored under a route that the config no longer has.
    pub otherwise: MissPrice,
}

impl PriceList {
    fn price(&self, route: Route) -> MissPrice {
        self.routes.get(&route).copied().unwrap_or(self.otherwise)
    }
}

pub struct Pricing {
    list: Arc<PriceList>,
    ids: HashMap<Route, RouteId>,
    /// By [`RouteId`].
    routes: Vec<Route>,
}

impl Pricing {
    pub fn new(list: Arc<PriceList>) -> Self {
        Self {
            list,
            ids: HashMap::default(),
            routes: Vec::new(),
        }
    }

    /// The number by which `policy` knows a route.
    pub fn id(&mut self, route: Route, policy: &mut dyn Policy) -> RouteId {
        *self.ids.entry(route).or_insert_with(|| {
            let id = RouteId(self.routes.len() as u32);
            self.routes.push(route);
            policy.set_price(id, self.list.price(route));
            id
        })
    }

    pub fn price(&self, id: RouteId) -> MissPrice {
        self.list.price(self.routes[id.0 as usize])
    }

    pub fn update(&mut self, list: &Arc<PriceList>, policy: &mut dyn Policy) {
        if self.list != *list {
            self.list = list.clone();
            self.tell(policy);
        }
    }

    pub fn tell(&self, policy: &mut dyn Policy) {
        for (&route, &id) in &self.ids {
            policy.set_price(id, self.list.price(route));
        }
    }
}
