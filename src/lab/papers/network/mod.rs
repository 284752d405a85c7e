//! A network of caches. A request is forwarded until it reaches a copy, and each cache on its path
//! is offered the object on the way back.

mod layout;
mod replicas;
#[cfg(test)]
mod tests;

pub use layout::{Layout, Router};
use replicas::Replicas;

use crate::lab::cache::Cache;
use crate::policy::{Item, ItemId};

pub struct Network<'a> {
    layout: &'a Layout,
    routing: Routing,
    caches: Vec<Option<Cache>>,
    /// Only present with nearest-replica routing.
    replicas: Option<Replicas>,
    path: Vec<Router>,
}

/// Where a client sends a request that it cannot serve.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Routing {
    /// Towards the origin.
    ShortestPath,
    /// To a sibling in the tree if one has a copy.
    Sibling,
    /// To the nearest copy, if it is nearer than the origin's router.
    NearestReplica,
}

/// Where an object's origin is.
#[derive(Clone, Copy, Debug)]
pub enum Origin {
    /// This point of presence hosts the object, and so does not cache it.
    At(usize),
    /// Over an external link from this point of presence.
    Behind(usize),
}

/// How a request was served.
#[derive(Debug)]
pub struct Journey<'a> {
    /// From the client to the router that had the object, or fetched it.
    pub path: &'a [Router],
    pub hit: bool,
}

impl<'a> Network<'a> {
    pub fn new(
        layout: &'a Layout,
        routing: Routing,
        cache_at: impl FnMut(Router) -> Option<Cache>,
    ) -> Self {
        Self {
            layout,
            routing,
            caches: layout.routers().map(cache_at).collect(),
            replicas: (routing == Routing::NearestReplica).then(|| Replicas::new(layout)),
            path: Vec::new(),
        }
    }

    pub fn serve(&mut self, item: Item, client: Router, origin: Origin) -> Journey<'_> {
        let (exit, host) = match origin {
            Origin::At(pop) => (Router::root(pop), Some(Router::root(pop))),
            Origin::Behind(pop) => (Router::root(pop), None),
        };
        let target = self.copy_for(item.id, client, exit).unwrap_or(exit);
        let mut hit = false;
        self.path.clear();
        for router in self.layout.path(client, target) {
            self.path.push(router);
            hit = Some(router) != host && self.request(item, router);
            if hit {
                break;
            }
        }
        Journey {
            path: &self.path,
            hit,
        }
    }

    /// The copy that the routing prefers to the origin.
    fn copy_for(&self, id: ItemId, client: Router, exit: Router) -> Option<Router> {
        let holds = |&router: &Router| {
            let cache = self.caches[self.layout.index(router)].as_ref();
            cache.is_some_and(|cache| cache.holds(id))
        };
        match self.routing {
            Routing::ShortestPath => None,
            _ if holds(&client) => Some(client),
            Routing::Sibling => self.layout.siblings(client).find(holds),
            Routing::NearestReplica => {
                let nearest = self.replicas.as_ref()?.nearest(id, client, self.layout)?;
                (self.layout.hops(client, nearest) < self.layout.hops(client, exit))
                    .then_some(nearest)
            }
        }
    }

    /// Looks the object up at one router, and on a miss offers it to the cache immediately: nothing
    /// else can change that cache before the response comes back.
    fn request(&mut self, item: Item, router: Router) -> bool {
        let Some(cache) = &mut self.caches[self.layout.index(router)] else {
            return false;
        };
        if cache.hit(item.id) {
            return true;
        }
        let admitted = cache.offer(item);
        if let Some(replicas) = &mut self.replicas {
            if admitted {
                replicas.insert(item.id, router);
            }
            for &evicted in cache.evicted() {
                replicas.remove(evicted, router);
            }
        }
        false
    }
}
