//! The idICN paper's figure 6 and table 3: caches at the edge against caches everywhere.

use super::Experiment;
use crate::sim::papers::access_trees::{
    AccessTrees, CONGESTION, CacheDesign, Improvements, LATENCY, METRICS, ORIGIN_LOAD,
};
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{About, AtMost, Qualitative};
use crate::sim::papers::findings::{Findings, NotRun, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{largest, percent};
use crate::sim::papers::topologies::{CoreTopology, IDICN};
use crate::sim::stats::Estimate;

pub const EXPERIMENT: Experiment = Experiment {
    name: "edge",
    paper: "idicn",
    about: "Caches at the edge against caches everywhere, on access trees",
    assumptions: &[
        "The catalog. Here: 100,000 objects, so that the rarest is expected once in the 1.8 million requests.",
        "Whether caches start warm. Here: they start empty, and every request is measured.",
        "The cities' populations. Here: equal, and so are the budgets and the origins' shares.",
    ],
    run,
};

const DESIGNS: [CacheDesign; 5] = [
    CacheDesign::EDGE,
    CacheDesign::EDGE_COOP,
    CacheDesign::EDGE_NORM,
    CacheDesign::ICN_SP,
    CacheDesign::ICN_NR,
];
/// Table 3's gaps in latency on synthetic requests, in the order of [`IDICN`].
const LATENCY_GAPS: [f64; 8] = [7.81, 6.96, 8.63, 8.76, 8.94, 8.05, 7.32, 8.04];

/// The improvements of each design, in the order of [`DESIGNS`].
struct EdgeRun([Improvements; DESIGNS.len()]);

impl EdgeRun {
    fn of(&self, design: CacheDesign) -> Improvements {
        let index = DESIGNS.iter().position(|&other| other == design);
        self.0[index.expect("only these designs are compared")]
    }
}

fn run(runner: &ExperimentRunner) -> Findings {
    let count = runner.runs(1);
    let cores = runner.topologies.cores(&IDICN);
    let results = runner.repeat(count, &cores, |&core, seed| {
        EdgeRun(AccessTrees::baseline(core).run(DESIGNS, seed))
    });
    let on = |name: &'static str| {
        let index = cores.iter().position(|core| core.name() == name);
        let runs = index.map(|index| &results[index][..]);
        runs.ok_or(NotRun::NeedsTopologies(vec![name]))
    };

    let given = runner.topologies.require(&IDICN);
    let mut comparisons = bounds(given.map(|()| &results[..IDICN.len()]));
    for (name, paper) in IDICN.into_iter().zip(LATENCY_GAPS) {
        let what = format!("over EDGE, latency, on {name}");
        let ours = on(name).map(|runs| gap(runs, CacheDesign::EDGE, LATENCY));
        comparisons.push(PaperComparison::attempted(what, About(paper), ours));
    }
    comparisons
        .extend(on(CoreTopology::SmallWorld.name()).map(|runs| with_learned_edge(runner, runs)));

    let figures = [LATENCY, CONGESTION, ORIGIN_LOAD].map(|metric| figure(metric, &cores, &results));
    Findings {
        runs: count,
        figures: figures.into(),
        comparisons,
    }
}

/// The paper's bounds on ICN-NR's lead, over all its topologies.
fn bounds(results: Result<&[Vec<EdgeRun>], NotRun>) -> Vec<PaperComparison> {
    let widest = |design: CacheDesign, metric: Option<usize>, bound| {
        let (name, metrics) = match metric {
            Some(metric) => (METRICS[metric], metric..metric + 1),
            None => ("any metric", 0..METRICS.len()),
        };
        let on =
            |runs: &Vec<EdgeRun>| largest(metrics.clone().map(|metric| gap(runs, design, metric)));
        let ours = results.clone().map(|all| largest(all.iter().map(on)));
        let what = format!("ICN-NR's widest lead over {}, {name}", design.name);
        PaperComparison::attempted(what, AtMost(bound), ours)
    };
    vec![
        widest(CacheDesign::EDGE, None, 9.0),
        widest(CacheDesign::ICN_SP, None, 2.0),
        widest(CacheDesign::EDGE_COOP, Some(LATENCY), 3.0),
        widest(CacheDesign::EDGE_COOP, Some(CONGESTION), 4.0),
    ]
}

/// By how much ICN-NR does better than a design.
fn gap(runs: &[EdgeRun], design: CacheDesign, metric: usize) -> Estimate {
    percent(runs, |run| {
        run.of(CacheDesign::ICN_NR)[metric] - run.of(design)[metric]
    })
}

/// `coa-learned` runs only on the small-world graph: every leaf learns separately, which is slow.
fn with_learned_edge(runner: &ExperimentRunner, runs: &[EdgeRun]) -> PaperComparison {
    let trees = AccessTrees::baseline(CoreTopology::SmallWorld);
    let learned = runner.repeat_one(runs.len(), |seed| {
        trees.run([CacheDesign::EDGE_LEARNED], seed)[0]
    });
    let pairs: Vec<_> = runs.iter().zip(learned).collect();
    let learned = percent(&pairs, |(run, edge)| {
        run.of(CacheDesign::ICN_NR)[LATENCY] - edge[LATENCY]
    });
    let what = "over EDGE, latency, on Watts-Strogatz";
    PaperComparison::new(
        what,
        Qualitative("not tried"),
        gap(runs, CacheDesign::EDGE, LATENCY),
    )
    .learned(learned)
}

fn figure(metric: usize, cores: &[CoreTopology], results: &[Vec<EdgeRun>]) -> Figure {
    let name = ["edge-latency", "edge-congestion", "edge-origin-load"][metric];
    let title = format!("How much caches cut {}", METRICS[metric]);
    let settings = ParameterValues::named(cores.iter().map(|core| core.name()));
    let mut figure = Figure::new(name, title, "topology", settings);
    for design in DESIGNS {
        let gain = |run: &EdgeRun| run.of(design)[metric];
        figure.add(design.name, results.iter().map(|runs| percent(runs, gain)));
    }
    figure
}
