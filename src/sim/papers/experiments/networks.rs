//! The journal paper's figure 9: the cache is spread over a network's routers.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use super::Experiment;
use crate::policy::Kind;
use crate::sim::cache::{SimCache, SimCacheConfig};
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::About;
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::network::{
    CacheNetwork, NetworkLayout, OriginLocation, RouterId, RoutingStrategy,
};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{percent, percent_overall, saving};
use crate::sim::papers::topologies::{COA_JOURNAL, CoreTopology};
use crate::sim::sim_policy::SimPolicy;
use crate::sim::stats::{SimStats, per_byte};
use crate::sim::zipf::{OBJECT_SIZE, ZipfScenario};

pub const EXPERIMENT: Experiment = Experiment {
    name: "networks",
    paper: "coa-journal",
    about: "The saving in a network of caches, by topology and routing",
    assumptions: &[
        "Where clients are. Here: at every router, equally.",
        "How often Watts-Strogatz moves a link. Here: 1 in 10, with 22 nodes of degree 4.",
        "The mean price that a router divides by. Here: over the misses that it sees itself.",
    ],
    run,
};

/// Each routing, with the paper's mean saving under it.
const ROUTINGS: [(&str, RoutingStrategy, f64); 2] = [
    ("shortest path", RoutingStrategy::ShortestPath, 4.7),
    ("nearest replica", RoutingStrategy::NearestReplica, 7.5),
];

/// Each policy's saving over `uniform`.
struct NetworkSavings {
    coa: f64,
    learned: f64,
}

fn run(runner: &ExperimentRunner) -> Findings {
    let count = runner.runs(3);
    let cores = runner.topologies.cores(&COA_JOURNAL);
    let results = runner.repeat(count, &cores, |&core, seed| {
        ROUTINGS.map(|(_, routing, _)| savings(runner, core, routing, seed))
    });

    let names = ParameterValues::named(cores.iter().map(|core| core.name()));
    let mut figure = Figure::new(
        "networks",
        "The saving over uniform in a network of caches",
        "topology",
        names,
    );
    // The small-world graph comes after the paper's real topologies, and counts in the paper's
    // mean.
    let papers = runner
        .topologies
        .require(&COA_JOURNAL)
        .map(|()| &results[..=COA_JOURNAL.len()]);
    let mut comparisons = Vec::new();
    for (index, (routing, _, paper)) in ROUTINGS.into_iter().enumerate() {
        let each = |of: fn(&NetworkSavings) -> f64| {
            results
                .iter()
                .map(move |runs| percent(runs, |run| of(&run[index])))
        };
        let mean = |of: fn(&NetworkSavings) -> f64| {
            papers
                .clone()
                .map(|results| percent_overall(results, |run| of(&run[index])))
        };
        figure.add(format!("coa, {routing}"), each(|saved| saved.coa));
        figure.add(
            format!("coa-learned, {routing}"),
            each(|saved| saved.learned),
        );
        let what = format!("mean saving over uniform, {routing}");
        comparisons.push(
            PaperComparison::attempted(what, About(paper), mean(|saved| saved.coa))
                .learned(mean(|saved| saved.learned).ok()),
        );
    }
    Findings {
        runs: count,
        figures: vec![figure],
        comparisons,
    }
}

fn savings(
    runner: &ExperimentRunner,
    core: CoreTopology,
    routing: RoutingStrategy,
    seed: u64,
) -> NetworkSavings {
    let (layout, scenario) = (NetworkLayout::core_only(core.graph(seed)), &runner.scenario);
    let cost = |scenario, policy| {
        simulate(scenario, &layout, routing, policy, seed)
            .cost_fraction(&per_byte(&scenario.prices))
    };
    let (uniform, shortened) = (cost(scenario, Kind::Uniform), runner.shortened(scenario));
    NetworkSavings {
        coa: saving(uniform, cost(scenario, Kind::Coa)),
        learned: saving(uniform, cost(&shortened, Kind::CoaLearned)),
    }
}

/// Divides the scenario's cache among the routers, and attaches each link to a different router.
fn simulate(
    scenario: &ZipfScenario,
    layout: &NetworkLayout,
    routing: RoutingStrategy,
    policy: Kind,
    seed: u64,
) -> SimStats {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(8));
    let (routers, links) = (layout.pops(), scenario.prices.len());
    let borders = rand::seq::index::sample(&mut rng, routers, links).into_vec();
    let mut network = CacheNetwork::new(layout, routing, |router| {
        // The routers' shares add up to the whole cache, even if it does not divide evenly.
        let objects = (scenario.cache + router.pop as u64) / routers as u64;
        let setup = SimCacheConfig {
            capacity: objects * OBJECT_SIZE,
            seed: rng.next_u64(),
            ..scenario.cache_config(seed)
        };
        Some(SimCache::new(SimPolicy::Proxy(policy), &setup))
    });

    let mut outcome = SimStats::new(links);
    for (index, item) in (0..scenario.warm_up + scenario.measured).zip(scenario.requests(seed)) {
        let client = RouterId::root(rng.random_range(0..routers));
        let result = network.serve(
            item,
            client,
            OriginLocation::Behind(borders[item.route.0 as usize]),
        );
        if index >= scenario.warm_up {
            outcome.count(&item, result.hit);
        }
    }
    outcome
}
