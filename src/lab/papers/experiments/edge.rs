//! The idICN paper's figure 6 and table 3: caches at the edge against caches everywhere.

use super::Experiment;
use crate::lab::outcome::Estimate;
use crate::lab::papers::access_trees::{
    AccessTrees, CONGESTION, Design, Gains, LATENCY, METRICS, ORIGIN_LOAD,
};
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
        "The trace's object count. Here: 1,000, or 10,000 with --full; more objects narrow the leads.",
        "Whether caches start warm. Here: warm-up lasts until the leaves miss twice their capacity.",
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

/// The improvements of each design, in the order of [`DESIGNS`].
struct Run([Gains; DESIGNS.len()]);

impl Run {
    fn of(&self, design: Design) -> Gains {
        let index = DESIGNS.iter().position(|&other| other == design);
        self.0[index.expect("only these designs are compared")]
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
        let runs = index.map(|index| &results[index][..]);
        runs.ok_or(NotRun::NeedsTopologies(vec![name]))
    };

    let given = campaign.topologies.require(&IDICN);
    let mut comparisons = bounds(given.map(|()| &results[..IDICN.len()]));
    for (name, paper) in IDICN.into_iter().zip(LATENCY_GAPS) {
        let what = format!("over EDGE, latency, on {name}");
        let ours = on(name).map(|runs| gap(runs, Design::EDGE, LATENCY));
        comparisons.push(Comparison::attempted(what, About(paper), ours));
    }
    comparisons.extend(on(Core::SmallWorld.name()).map(|runs| with_learned_edge(campaign, runs)));

    let figures = [LATENCY, CONGESTION, ORIGIN_LOAD].map(|metric| figure(metric, &cores, &results));
    Findings {
        runs: count,
        figures: figures.into(),
        comparisons,
    }
}

/// The paper's bounds on ICN-NR's lead, over all its topologies.
fn bounds(results: Result<&[Vec<Run>], NotRun>) -> Vec<Comparison> {
    let widest = |design: Design, metric: Option<usize>, bound| {
        let (name, metrics) = match metric {
            Some(metric) => (METRICS[metric], metric..metric + 1),
            None => ("any metric", 0..METRICS.len()),
        };
        let on = |runs: &Vec<Run>| largest(metrics.clone().map(|metric| gap(runs, design, metric)));
        let ours = results.clone().map(|all| largest(all.iter().map(on)));
        let what = format!("ICN-NR's widest lead over {}, {name}", design.name);
        Comparison::attempted(what, AtMost(bound), ours)
    };
    vec![
        widest(Design::EDGE, None, 9.0),
        widest(Design::ICN_SP, None, 2.0),
        widest(Design::EDGE_COOP, Some(LATENCY), 3.0),
        widest(Design::EDGE_COOP, Some(CONGESTION), 4.0),
    ]
}

/// By how much ICN-NR does better than a design.
fn gap(runs: &[Run], design: Design, metric: usize) -> Estimate {
    percent(runs, |run| {
        run.of(Design::ICN_NR)[metric] - run.of(design)[metric]
    })
}

/// `coa-learned` runs only on the small-world graph: every leaf learns separately, which is slow.
fn with_learned_edge(campaign: &Campaign, runs: &[Run]) -> Comparison {
    let trees = AccessTrees::baseline(Core::SmallWorld, campaign.full);
    let learned = campaign.repeat_one(runs.len(), |seed| trees.run(Design::EDGE_LEARNED, seed));
    let pairs: Vec<_> = runs.iter().zip(learned).collect();
    let learned = percent(&pairs, |(run, edge)| {
        run.of(Design::ICN_NR)[LATENCY] - edge[LATENCY]
    });
    let what = "over EDGE, latency, on Watts-Strogatz";
    Comparison::new(what, Words("not tried"), gap(runs, Design::EDGE, LATENCY)).learned(learned)
}

fn figure(metric: usize, cores: &[Core], results: &[Vec<Run>]) -> Figure {
    let name = ["edge-latency", "edge-congestion", "edge-origin-load"][metric];
    let title = format!("How much caches cut {}", METRICS[metric]);
    let settings = Settings::named(cores.iter().map(|core| core.name()));
    let mut figure = Figure::new(name, title, "topology", settings);
    for design in DESIGNS {
        let gain = |run: &Run| run.of(design)[metric];
        figure.add(design.name, results.iter().map(|runs| percent(runs, gain)));
    }
    figure
}
