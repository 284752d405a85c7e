use std::collections::HashSet;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::policy::Kind;
use crate::sim::cache::SimCacheConfig;
use crate::sim::object::item;
use crate::sim::papers::graph::Graph;
use crate::sim::sim_policy::SimPolicy;
use crate::sim::stats::per_byte;

fn lru(objects: u64) -> Option<SimCache> {
    Some(SimCache::new(
        SimPolicy::Proxy(Kind::Lru),
        &SimCacheConfig::new(objects, per_byte(&[1.0])),
    ))
}

/// Points of presence 0, 1, 2 and 3 in a row.
fn row() -> Graph {
    Graph::parse("0 1\n1 2\n2 3").unwrap()
}

fn at(pop: usize, position: usize) -> RouterId {
    RouterId { pop, position }
}

/// The hops that a request takes, and whether a cache serves it.
fn request(
    network: &mut CacheNetwork,
    object: u64,
    client: RouterId,
    origin: OriginLocation,
) -> (usize, bool) {
    let result = network.serve(item(object, 1, 0), client, origin);
    (result.path.len() - 1, result.hit)
}

#[test]
fn a_path_climbs_one_tree_crosses_the_core_and_descends_another() {
    let layout = NetworkLayout::new(row(), 2, 2);
    let path = |from, to| layout.path(from, to).collect::<Vec<_>>();

    assert_eq!(
        path(at(0, 4), at(2, 2)),
        [at(0, 4), at(0, 1), at(0, 0), at(1, 0), at(2, 0), at(2, 2)]
    );
    assert_eq!(path(at(1, 3), at(1, 4)), [at(1, 3), at(1, 1), at(1, 4)]);
    assert_eq!((layout.leaves(), layout.routers_per_tree()), (3..7, 7));
}

#[test]
fn distances_match_paths_and_every_link_has_its_own_number() {
    let layout = NetworkLayout::new(row(), 3, 2);
    let mut links = HashSet::new();
    for (a, b) in layout
        .routers()
        .flat_map(|a| layout.routers().map(move |b| (a, b)))
    {
        assert_eq!(layout.hops(a, b), layout.path(a, b).count() - 1);
        if layout.hops(a, b) == 1 {
            links.insert(layout.link(a, b));
        }
    }
    assert_eq!(links.len(), 4 * 12 + 3);
    assert!(links.iter().all(|&link| link < layout.links()));
}

#[test]
fn the_shortest_path_passes_by_a_copy_that_nearest_replica_routing_finds() {
    let layout = NetworkLayout::core_only(row());
    for (routing, second) in [
        (RoutingStrategy::ShortestPath, (2, false)),
        (RoutingStrategy::NearestReplica, (1, true)),
    ] {
        let mut network = CacheNetwork::new(&layout, routing, |router| {
            lru(1).filter(|_| router.pop == 0)
        });

        assert_eq!(
            request(&mut network, 7, at(0, 0), OriginLocation::Behind(3)),
            (3, false)
        );
        assert_eq!(
            request(&mut network, 7, at(1, 0), OriginLocation::Behind(3)),
            second
        );
        // From here the border router is nearer than the copy.
        assert_eq!(
            request(&mut network, 7, at(2, 0), OriginLocation::Behind(3)),
            (1, false)
        );
    }
}

#[test]
fn a_border_router_caches_but_a_host_does_not() {
    let layout = NetworkLayout::core_only(row());
    for (origin, cached) in [
        (OriginLocation::Behind(1), true),
        (OriginLocation::At(1), false),
    ] {
        let mut network = CacheNetwork::new(&layout, RoutingStrategy::ShortestPath, |_| lru(1));

        assert_eq!(request(&mut network, 7, at(0, 0), origin), (1, false));
        assert_eq!(request(&mut network, 7, at(3, 0), origin), (2, cached));
        assert_eq!(request(&mut network, 7, at(2, 0), origin), (0, true));
    }
}

#[test]
fn a_leaf_asks_its_sibling_but_not_its_cousin() {
    let layout = NetworkLayout::new(row(), 2, 2);
    let mut network = CacheNetwork::new(&layout, RoutingStrategy::Sibling, |router| {
        lru(1).filter(|_| router.position >= 3)
    });

    assert_eq!(
        request(&mut network, 7, at(0, 4), OriginLocation::At(3)),
        (5, false)
    );
    assert_eq!(
        request(&mut network, 7, at(0, 5), OriginLocation::At(3)),
        (5, false)
    );
    assert_eq!(
        request(&mut network, 7, at(0, 3), OriginLocation::At(3)),
        (2, true)
    );
    assert_eq!(
        request(&mut network, 7, at(0, 3), OriginLocation::At(3)),
        (0, true)
    );
}

#[test]
fn nearest_replica_routing_goes_as_far_as_a_search_of_every_cache_says() {
    let mut rng = SmallRng::seed_from_u64(1);
    let layout = NetworkLayout::new(Graph::small_world(&mut rng), 2, 2);
    let routers: Vec<_> = layout.routers().collect();
    let mut network = CacheNetwork::new(&layout, RoutingStrategy::NearestReplica, |_| lru(2));
    for _ in 0..3_000 {
        let (object, client) = (rng.random_range(0..22), *routers.choose(&mut rng).unwrap());
        let holders = routers.iter().zip(network.caches.iter().flatten());
        let holders = holders.filter(|(_, cache)| cache.contains(item(object, 1, 0).id));
        let sources = holders
            .map(|(&router, _)| router)
            .chain([RouterId::root(object as usize)]);
        let fewest = sources.map(|source| layout.hops(client, source)).min();

        assert_eq!(
            Some(
                request(
                    &mut network,
                    object,
                    client,
                    OriginLocation::At(object as usize)
                )
                .0
            ),
            fewest
        );
    }
}
