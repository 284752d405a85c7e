//! A network of caches. A request is forwarded until it reaches a copy, and each cache on its path
//! is offered the object on the way back.

mod layout;
mod replicas;
#[cfg(test)]
mod tests;

pub use layout::{NetworkLayout, RouterId};
use replicas::ReplicaIndex;

use crate::policy::{Item, ItemId};
use crate::sim::cache::SimCache;

pub struct CacheNetwork<'a> {
    layout: &'a NetworkLayout,
    routing: RoutingStrategy,
    caches: Vec<Option<SimCache>>,
    /// Only present with nearest-replica routing.
    replicas: Option<ReplicaIndex>,
    path: Vec<RouterId>,
}

/// Where a client sends a request that it cannot serve.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum RoutingStrategy {
    /// Towards the origin.
    ShortestPath,
    /// To a sibling in the tree if one has a copy.
    Sibling,
    /// To the nearest copy, if it is nearer than the origin's router.
    NearestReplica,
}

/// Where an object's origin is.
#[derive(Clone, Copy, Debug)]
pub enum OriginLocation {
    /// This point of presence hosts the object, and so does not cache it.
    At(usize),
    /// Over an external link from this point of presence.
    Behind(usize),
}

/// How a request was served.
#[derive(Debug)]
pub struct ServeResult<'a> {
    /// From the client to the router that had the object, or fetched it.
    pub path: &'a [RouterId],
    pub hit: bool,
}

impl<'a> CacheNetwork<'a> {
    pub fn new(
        layout: &'a NetworkLayout,
        routing: RoutingStrategy,
        cache_at: impl FnMut(RouterId) -> Option<SimCache>,
    ) -> Self {
        Self {
            layout,
            routing,
            caches: layout.routers().map(cache_at).collect(),
            replicas: (routing == RoutingStrategy::NearestReplica)
                .then(|| ReplicaIndex::new(layout)),
            path: Vec::new(),
        }
    }

    pub fn serve(
        &mut self,
        item: Item,
        client: RouterId,
        origin: OriginLocation,
    ) -> ServeResult<'_> {
        let (exit, host) = match origin {
            OriginLocation::At(pop) => (RouterId::root(pop), Some(RouterId::root(pop))),
            OriginLocation::Behind(pop) => (RouterId::root(pop), None),
        };
        let target = self.find_replica(item.id, client, exit).unwrap_or(exit);
        let mut hit = false;
        self.path.clear();
        for router in self.layout.path(client, target) {
            self.path.push(router);
            hit = Some(router) != host && self.request(item, router);
            if hit {
                break;
            }
        }
        ServeResult {
            path: &self.path,
            hit,
        }
    }

    /// The copy that the routing prefers to the origin.
    fn find_replica(&self, id: ItemId, client: RouterId, exit: RouterId) -> Option<RouterId> {
        let holds = |&router: &RouterId| {
            let cache = self.caches[self.layout.index(router)].as_ref();
            cache.is_some_and(|cache| cache.contains(id))
        };
        match self.routing {
            RoutingStrategy::ShortestPath => None,
            _ if holds(&client) => Some(client),
            RoutingStrategy::Sibling => self.layout.siblings(client).find(holds),
            RoutingStrategy::NearestReplica => {
                let nearest = self.replicas.as_ref()?.nearest(id, client, self.layout)?;
                (self.layout.hops(client, nearest) < self.layout.hops(client, exit))
                    .then_some(nearest)
            }
        }
    }

    /// Looks the object up at one router, and on a miss offers it to the cache immediately: nothing
    /// else can change that cache before the response comes back.
    fn request(&mut self, item: Item, router: RouterId) -> bool {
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
