//! The idICN paper's simulation: requests arrive at the leaves of access trees, and each point of
//! presence hosts a part of the catalog.
//!
//! As in the paper, one trace is replayed once, and a budget is a share of the objects in it.
//!
//! Invariant: one seed gives every design the same requests.

use foldhash::HashSet;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::network::{CacheNetwork, NetworkLayout, OriginLocation, RouterId, RoutingStrategy};
use super::statistics::saving;
use super::topologies::CoreTopology;
use crate::policy::Kind;
use crate::sim::cache::{SimCache, SimCacheConfig};
use crate::sim::object;
use crate::sim::sim_policy::SimPolicy;
use crate::sim::stats::per_byte;
use crate::sim::zipf::OBJECT_SIZE;

#[derive(Clone, Copy)]
pub struct AccessTrees<'a> {
    pub core: CoreTopology<'a>,
    pub arity: usize,
    pub depth: usize,
    pub alpha: f64,
    /// The objects that requests are drawn from. Some may never be requested.
    pub catalog: usize,
    /// The fraction of the requested objects that one router can cache.
    pub budget: f64,
    /// From 0, where all points of presence rank the objects alike, to 1, where each has a
    /// ranking of its own.
    pub spatial_skew: f64,
    pub requests: usize,
}

/// Where the caches are, and how requests find them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CacheDesign {
    pub name: &'static str,
    placement: CacheLocations,
    routing: RoutingStrategy,
    policy: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum CacheLocations {
    Everywhere,
    Leaves,
    /// The leaves share the budget of the whole tree.
    Normalised,
}

/// The fractional improvement over a network without caches, in the order of [`METRICS`].
pub type Improvements = [f64; 3];

/// The mean hops, the transfers on the busiest link, and the requests at the busiest origin.
pub const METRICS: [&str; 3] = ["latency", "congestion", "origin load"];
pub const LATENCY: usize = 0;
pub const CONGESTION: usize = 1;
pub const ORIGIN_LOAD: usize = 2;

impl CacheDesign {
    pub const EDGE: Self = Self::lru(
        "EDGE",
        CacheLocations::Leaves,
        RoutingStrategy::ShortestPath,
    );
    pub const EDGE_COOP: Self = Self::lru(
        "EDGE-Coop",
        CacheLocations::Leaves,
        RoutingStrategy::Sibling,
    );
    pub const EDGE_NORM: Self = Self::lru(
        "EDGE-Norm",
        CacheLocations::Normalised,
        RoutingStrategy::ShortestPath,
    );
    pub const EDGE_NORM_COOP: Self = Self::lru(
        "EDGE-Norm-Coop",
        CacheLocations::Normalised,
        RoutingStrategy::Sibling,
    );
    pub const ICN_SP: Self = Self::lru(
        "ICN-SP",
        CacheLocations::Everywhere,
        RoutingStrategy::ShortestPath,
    );
    pub const ICN_NR: Self = Self::lru(
        "ICN-NR",
        CacheLocations::Everywhere,
        RoutingStrategy::NearestReplica,
    );
    pub const EDGE_LEARNED: Self = Self {
        name: "EDGE, coa-learned",
        policy: Kind::CoaLearned,
        ..Self::EDGE
    };

    const fn lru(name: &'static str, placement: CacheLocations, routing: RoutingStrategy) -> Self {
        Self {
            name,
            placement,
            routing,
            policy: Kind::Lru,
        }
    }
}

impl<'a> AccessTrees<'a> {
    /// The paper's baseline, with the length and skew of its Asian trace. The paper gives no
    /// catalog size. At this one, the rarest object is expected about once in the trace.
    pub fn baseline(core: CoreTopology<'a>) -> Self {
        Self {
            core,
            arity: 2,
            depth: 5,
            alpha: 1.04,
            catalog: 100_000,
            budget: 0.05,
            spatial_skew: 0.0,
            requests: 1_800_000,
        }
    }

    /// Replays one trace for each design, starting with empty caches.
    pub fn run<const N: usize>(&self, designs: [CacheDesign; N], seed: u64) -> [Improvements; N] {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let layout = NetworkLayout::new(self.core.graph(seed), self.arity, self.depth);
        let generator = RequestGenerator::new(self, &layout, &mut rng);
        let trace: Vec<_> = (0..self.requests)
            .map(|_| generator.draw(&mut rng))
            .collect();
        drop(generator);
        let objects: HashSet<_> = trace.iter().map(|request| request.object).collect();
        let no_caches = CacheNetwork::new(&layout, RoutingStrategy::ShortestPath, |_| None);
        let before = measure(no_caches, &layout, &trace);

        designs.map(|design| {
            let capacity = self.cache_capacity(design, &layout, objects.len());
            let setup = SimCacheConfig::new(capacity as u64 * OBJECT_SIZE, per_byte(&[1.0]));
            let mut rng = rng.clone();
            let network = CacheNetwork::new(&layout, design.routing, |router| {
                let caches = design.placement == CacheLocations::Everywhere
                    || layout.leaves().contains(&router.position);
                let setup = SimCacheConfig {
                    seed: rng.next_u64(),
                    ..setup.clone()
                };
                caches.then(|| SimCache::new(SimPolicy::Proxy(design.policy), &setup))
            });
            let after = measure(network, &layout, &trace);
            [0, 1, 2].map(|metric| saving(before[metric] as f64, after[metric] as f64))
        })
    }

    /// The capacity of each of a design's caches, in objects, if the trace requests `objects`.
    fn cache_capacity(&self, design: CacheDesign, layout: &NetworkLayout, objects: usize) -> usize {
        let routers = match design.placement {
            CacheLocations::Normalised => {
                layout.routers_per_tree() as f64 / layout.leaves().len() as f64
            }
            CacheLocations::Everywhere | CacheLocations::Leaves => 1.0,
        };
        (routers * self.budget * objects as f64).round() as usize
    }
}

/// The hops of all requests, and the loads of the busiest link and the busiest origin.
fn measure(
    mut network: CacheNetwork,
    layout: &NetworkLayout,
    requests: &[TreeRequest],
) -> [usize; 3] {
    let (mut links, mut origins) = (vec![0; layout.links()], vec![0; layout.pops()]);
    for &TreeRequest {
        object,
        client,
        host,
    } in requests
    {
        let item = object::item(object.into(), OBJECT_SIZE, 0);
        let result = network.serve(item, client, OriginLocation::At(host));
        origins[host] += usize::from(!result.hit);
        for hop in result.path.windows(2) {
            links[layout.link(hop[0], hop[1])] += 1;
        }
    }
    let busiest = |loads: &[usize]| loads.iter().copied().max().unwrap_or(0);
    [links.iter().sum(), busiest(&links), busiest(&origins)]
}

/// Generates requests: the client, the object, and the point of presence that hosts the object.
struct RequestGenerator<'a> {
    layout: &'a NetworkLayout,
    ranks: rand_distr::Zipf<f64>,
    /// By point of presence, the objects from the most popular down. Without spatial skew
    /// there is only one ranking.
    rankings: Vec<Vec<u32>>,
    /// The point of presence that hosts each object.
    hosts: Vec<usize>,
}

struct TreeRequest {
    object: u32,
    client: RouterId,
    host: usize,
}

impl<'a> RequestGenerator<'a> {
    fn new(trees: &AccessTrees, layout: &'a NetworkLayout, rng: &mut impl Rng) -> Self {
        let ranks = rand_distr::Zipf::new(trees.catalog as f64, trees.alpha)
            .expect("the catalog is not empty and the skew is not negative");
        let mut hosts: Vec<_> = (0..layout.pops()).cycle().take(trees.catalog).collect();
        hosts.shuffle(rng);
        let ranking_count = if trees.spatial_skew > 0.0 {
            layout.pops()
        } else {
            1
        };
        let rankings = (0..ranking_count)
            .map(|_| ranking(trees.catalog, trees.spatial_skew, rng))
            .collect();
        Self {
            layout,
            ranks,
            rankings,
            hosts,
        }
    }

    fn draw(&self, rng: &mut impl Rng) -> TreeRequest {
        let pop = rng.random_range(0..self.layout.pops());
        let client = RouterId {
            pop,
            position: rng.random_range(self.layout.leaves()),
        };
        let rank = (rng.sample(self.ranks) as usize).min(self.hosts.len());
        let object = self.rankings[pop % self.rankings.len()][rank - 1];
        TreeRequest {
            object,
            client,
            host: self.hosts[object as usize],
        }
    }
}

/// The objects, sorted by a blend of their global rank and a random one.
fn ranking(catalog: usize, skew: f64, rng: &mut impl Rng) -> Vec<u32> {
    let mut objects: Vec<_> = (0..catalog as u32).collect();
    objects.sort_by_cached_key(|&rank| {
        let blend = (1.0 - skew) * f64::from(rank) + skew * rng.random_range(0.0..catalog as f64);
        // The bits of positive floats sort as the floats do.
        blend.to_bits()
    });
    objects
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::papers::che::CheModel;
    use crate::sim::zipf::ZipfScenario;

    fn small() -> AccessTrees<'static> {
        AccessTrees {
            depth: 2,
            catalog: 400,
            requests: 60_000,
            ..AccessTrees::baseline(CoreTopology::SmallWorld)
        }
    }

    #[test]
    fn edge_caches_cut_latency_by_the_hit_ratio_that_the_model_gives() {
        // With a flat enough skew, where the top objects are hosted does not matter.
        let trees = AccessTrees {
            alpha: 0.7,
            ..small()
        };
        let leaf = ZipfScenario {
            alpha: 0.7,
            catalog: 400,
            cache: 20,
            ..ZipfScenario::default()
        };

        let [[latency, ..]] = trees.run([CacheDesign::EDGE], 1);

        assert!(
            (latency - CheModel::new(&leaf, 1).cost_blind(1.0).hit_ratio()).abs() < 0.015,
            "{latency}"
        );
    }

    #[test]
    fn more_caches_and_better_routing_cut_latency_further() {
        let [edge, coop, norm, shortest, nearest] = small()
            .run(
                [
                    CacheDesign::EDGE,
                    CacheDesign::EDGE_COOP,
                    CacheDesign::EDGE_NORM,
                    CacheDesign::ICN_SP,
                    CacheDesign::ICN_NR,
                ],
                1,
            )
            .map(|improvements| improvements[LATENCY]);

        assert!(edge < coop && edge < norm && edge < shortest && shortest < nearest);
    }

    #[test]
    fn caches_start_empty_and_are_sized_by_the_objects_that_are_requested() {
        let latency = |catalog, requests, budget| {
            let trees = AccessTrees {
                alpha: 0.0,
                catalog,
                requests,
                budget,
                ..small()
            };
            trees.run([CacheDesign::ICN_NR], 1)[0][LATENCY]
        };

        // Warm caches of this size would serve every request.
        assert!(latency(400, 100, 1.0) < 0.2);
        // This share of the 2,000 objects requested is none, while that of the catalog is 4.
        assert_eq!(latency(20_000, 2_000, 0.0002), 0.0);
        assert!(latency(20_000, 2_000, 1.0) > 0.0);
    }

    #[test]
    fn normalised_leaves_get_the_whole_trees_budget() {
        let layout = NetworkLayout::new(CoreTopology::SmallWorld.graph(1), 2, 2);

        assert_eq!(
            [CacheDesign::EDGE, CacheDesign::EDGE_NORM]
                .map(|design| small().cache_capacity(design, &layout, 400)),
            [20, 35]
        );
    }

    #[test]
    fn spatial_skew_goes_from_one_ranking_to_unrelated_ones() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut moved = |skew| {
            let ranking = ranking(900, skew, &mut rng).into_iter().enumerate();
            ranking
                .map(|(rank, object)| rank.abs_diff(object as usize))
                .sum::<usize>()
                / 900
        };

        assert_eq!(moved(0.0), 0);
        assert!((50..150).contains(&moved(0.25)));
        // Two independent ranks are a third of the catalog apart.
        assert!(moved(1.0).abs_diff(300) < 20);
    }
}
