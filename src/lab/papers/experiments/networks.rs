//! The journal paper's figure 9: the cache is spread over a network's routers.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use super::Experiment;
use crate::lab::cache::{Cache, Setup};
use crate::lab::contender::Contender;
use crate::lab::outcome::{Outcome, per_byte};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::About;
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::network::{Layout, Network, Origin, Router, Routing};
use crate::lab::papers::statistics::{percent, percent_overall, saving};
use crate::lab::papers::topologies::{COA_JOURNAL, Core};
use crate::lab::zipf::{OBJECT_SIZE, Scenario};
use crate::policy::Kind;

pub const EXPERIMENT: Experiment = Experiment {
    name: "networks",
    paper: "coa-journal",
    about: "The saving in a network of caches, by topology and routing",
    unstated: &[
        "Where clients are. Here: at every router, equally.",
        "How often Watts-Strogatz moves a link. Here: 1 in 10, with 22 nodes of degree 4.",
        "The mean price that a router divides by. Here: over the misses that it sees itself.",
    ],
    run,
};

/// Each routing, with the paper's mean saving under it.
const ROUTINGS: [(&str, Routing, f64); 2] = [
    ("shortest path", Routing::ShortestPath, 4.7),
    ("nearest replica", Routing::NearestReplica, 7.5),
];

/// Each policy's saving over `uniform`.
struct Savings {
    coa: f64,
    learned: f64,
}

fn run(campaign: &Campaign) -> Findings {
    let count = campaign.runs(3);
    let cores = campaign.topologies.cores(&COA_JOURNAL);
    let results = campaign.repeat(count, &cores, |&core, seed| {
        ROUTINGS.map(|(_, routing, _)| savings(campaign, core, routing, seed))
    });

    let names = Settings::named(cores.iter().map(|core| core.name()));
    let mut figure = Figure::new(
        "networks",
        "The saving over uniform in a network of caches",
        "topology",
        names,
    );
    // The small-world graph comes after the paper's real topologies, and counts in the paper's
    // mean.
    let papers = campaign
        .topologies
        .require(&COA_JOURNAL)
        .map(|()| &results[..=COA_JOURNAL.len()]);
    let mut comparisons = Vec::new();
    for (index, (routing, _, paper)) in ROUTINGS.into_iter().enumerate() {
        let each = |of: fn(&Savings) -> f64| {
            results
                .iter()
                .map(move |runs| percent(runs, |run| of(&run[index])))
        };
        let mean = |of: fn(&Savings) -> f64| {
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
            Comparison::attempted(what, About(paper), mean(|saved| saved.coa))
                .learned(mean(|saved| saved.learned).ok()),
        );
    }
    Findings {
        runs: count,
        figures: vec![figure],
        comparisons,
    }
}

fn savings(campaign: &Campaign, core: Core, routing: Routing, seed: u64) -> Savings {
    let (layout, scenario) = (Layout::bare(core.graph(seed)), &campaign.scenario);
    let cost = |scenario, policy| {
        simulate(scenario, &layout, routing, policy, seed)
            .cost_fraction(&per_byte(&scenario.prices))
    };
    let (uniform, shortened) = (cost(scenario, Kind::Uniform), campaign.shortened(scenario));
    Savings {
        coa: saving(uniform, cost(scenario, Kind::Coa)),
        learned: saving(uniform, cost(&shortened, Kind::CoaLearned)),
    }
}

/// Divides the scenario's cache among the routers, and attaches each link to a different router.
fn simulate(
    scenario: &Scenario,
    layout: &Layout,
    routing: Routing,
    policy: Kind,
    seed: u64,
) -> Outcome {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(8));
    let (routers, links) = (layout.pops(), scenario.prices.len());
    let borders = rand::seq::index::sample(&mut rng, routers, links).into_vec();
    let mut network = Network::new(layout, routing, |router| {
        // The routers' shares add up to the whole cache, even if it does not divide evenly.
        let objects = (scenario.cache + router.pop as u64) / routers as u64;
        let setup = Setup {
            capacity: objects * OBJECT_SIZE,
            seed: rng.next_u64(),
            ..scenario.setup(seed)
        };
        Some(Cache::new(Contender::Proxy(policy), &setup))
    });

    let mut outcome = Outcome::new(links);
    for (index, item) in (0..scenario.warm_up + scenario.measured).zip(scenario.requests(seed)) {
        let client = Router::root(rng.random_range(0..routers));
        let journey = network.serve(item, client, Origin::Behind(borders[item.route.0 as usize]));
        if index >= scenario.warm_up {
            outcome.count(&item, journey.hit);
        }
    }
    outcome
}
