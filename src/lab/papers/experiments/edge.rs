//! The idICN paper's figure 6 and table 3: caches at the edge against caches everywhere.

use super::Experiment;
use crate::lab::outcome::Estimate;
use crate::lab::papers::access_trees::{AccessTrees, Design, Gains, METRICS};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{About, AtMost, Words};
use crate::lab::papers::findings::{Comparison, Findings, NotRun};
use crate::lab::papers::statistics::{largest, percent};
use crate::lab::papers::topologies::{Core, IDICN};

pub const EXPERIMENT: Experiment = Experiment {
    name: "edge",
    paper: "idicn",
    about: "Caches at the edge against caches everywhere, on access trees",
    unstated: &[
        "The objects in its trace. Here: 1,000, or 10,000 with --full; more narrow the leads.",
        "Whether caches start warm. Here: the leaves first miss twice as much as they hold.",
        "The cities' populations. Here: equal, and so are the budgets and the origins' shares.",
    ],
    run,
};

const DESIGNS: [Design; 5] = [
    Design::EDGE,
    Design::EDGE_COOP,
    Design::EDGE_NORM,
    Design::ICN_SP,
    Design::ICN_NR,
];
/// Table 3's gaps in latency on synthetic requests, in the order of [`IDICN`].
const LATENCY_GAPS: [f64; 8] = [7.81, 6.96, 8.63, 8.76, 8.94, 8.05, 7.32, 8.04];

/// The gains of each of the designs.
struct Run([Gains; DESIGNS.len()]);

impl Run {
    fn of(&self, design: Design) -> Gains {
        self.0[DESIGNS
            .iter()
            .position(|&other| other == design)
            .expect("only these designs are compared")]
    }
}

fn run(campaign: &Campaign) -> Findings {
    let count = campaign.runs(3);
    let cores = campaign.topologies.cores(&IDICN);
    let results = campaign.repeat(count, &cores, |&core, seed| {
        Run(DESIGNS.map(|design| AccessTrees::baseline(core, campaign.full).run(design, seed)))
    });
    let on = |name: &'static str| {
        let index = cores.iter().position(|core| core.name() == name);
        index
            .map(|index| &results[index][..])
            .ok_or(NotRun::NeedsTopologies(vec![name]))
    };

    let papers = campaign
        .topologies
        .require(&IDICN)
        .map(|()| &results[..IDICN.len()]);
    let widest = |what, bound, design, metrics: &[usize]| {
        let gaps = |results: &[Vec<Run>]| {
            largest(
                results
                    .iter()
                    .flat_map(|runs| metrics.iter().map(|&metric| gap(runs, design, metric))),
            )
        };
        Comparison::attempted(what, AtMost(bound), papers.clone().map(gaps))
    };
    let mut comparisons = vec![
        widest(
            "ICN-NR's widest lead over EDGE, any metric",
            9.0,
            Design::EDGE,
            &[0, 1, 2],
        ),
        widest("over ICN-SP, any metric", 2.0, Design::ICN_SP, &[0, 1, 2]),
        widest("over EDGE-Coop, latency", 3.0, Design::EDGE_COOP, &[0]),
        widest("over EDGE-Coop, congestion", 4.0, Design::EDGE_COOP, &[1]),
    ];
    comparisons.extend(IDICN.into_iter().zip(LATENCY_GAPS).map(|(name, paper)| {
        let ours = on(name).map(|runs| gap(runs, Design::EDGE, 0));
        Comparison::attempted(format!("over EDGE, latency, on {name}"), About(paper), ours)
    }));
    comparisons.extend(on(Core::SmallWorld.name()).map(|runs| with_learned_edge(campaign, runs)));

    let names = ["edge-latency", "edge-congestion", "edge-origin-load"];
    let figures = (0..METRICS.len())
        .map(|metric| figure(names[metric], metric, &cores, &results))
        .collect();
    Findings {
        runs: count,
        figures,
        comparisons,
    }
}

/// By how much ICN-NR does better than a design.
fn gap(runs: &[Run], design: Design, metric: usize) -> Estimate {
    percent(runs, |run| {
        run.of(Design::ICN_NR)[metric] - run.of(design)[metric]
    })
}

/// Every leaf has to learn for itself, which is slow, so only the small world gets `coa-learned`.
fn with_learned_edge(campaign: &Campaign, runs: &[Run]) -> Comparison {
    let trees = [AccessTrees::baseline(Core::SmallWorld, campaign.full)];
    let learned = campaign.repeat(runs.len(), &trees, |trees, seed| {
        trees.run(Design::EDGE_LEARNED, seed)
    });
    let pairs: Vec<_> = runs.iter().zip(&learned[0]).collect();
    Comparison::new(
        "over EDGE, latency, on Watts-Strogatz",
        Words("not tried"),
        gap(runs, Design::EDGE, 0),
    )
    .learned(percent(&pairs, |(run, learned)| {
        run.of(Design::ICN_NR)[0] - learned[0]
    }))
}

fn figure(name: &'static str, metric: usize, cores: &[Core], results: &[Vec<Run>]) -> Figure {
    let title = format!(
        "The fall in {} from a network without caches",
        METRICS[metric]
    );
    let mut figure = Figure::new(
        name,
        title,
        "topology",
        Settings::named(cores.iter().map(|core| core.name())),
    );
    for design in DESIGNS {
        figure.add(
            design.name,
            results
                .iter()
                .map(|runs| percent(runs, |run| run.of(design)[metric])),
        );
    }
    figure
}
