//! The idICN paper's figures 8 to 10 and table 4: what widens ICN-NR's lead over EDGE.

use super::Experiment;
use crate::sim::papers::access_trees::{AccessTrees, CacheDesign, Improvements, LATENCY, METRICS};
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::About;
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{largest, percent};
use crate::sim::papers::topologies::CoreTopology;

pub const EXPERIMENT: Experiment = Experiment {
    name: "edge-sweeps",
    paper: "idicn",
    about: "ICN-NR's lead over EDGE by α, budget, spatial skew, arity and catalog size",
    assumptions: &[
        "The catalog, the empty caches and the populations. Here: as in `edge`.",
        "How to skew demand; the paper's measure cannot reach 1. Here: 1 gives independent rankings.",
        "The leaf count in the table of arities. Here: 64, the fewest that all four arities allow.",
    ],
    run,
};

/// One parameter, varied from the baseline.
struct ParameterSweep {
    name: &'static str,
    parameter: &'static str,
    values: &'static [f64],
    axis: fn(Vec<f64>) -> ParameterValues,
    set: fn(&mut AccessTrees, f64),
}

fn run(runner: &ExperimentRunner) -> Findings {
    let on = |name| {
        runner
            .topologies
            .get(name)
            .unwrap_or(CoreTopology::SmallWorld)
    };
    // The paper finds all topologies alike, and its text gives few numbers for these sweeps.
    let quick = if runner.full {
        on("att")
    } else {
        CoreTopology::SmallWorld
    };
    let [alpha, budget, skew] = [ALPHA, BUDGET, SPATIAL_SKEW].map(|sweep| sweep.run(runner, quick));
    let catalog = CATALOG.run(runner, on("abilene"));
    let arity = ARITY.run(runner, on("att"));
    let best_case = best_case(runner, on("att"));

    let widest = format!("ICN-NR's widest lead at any budget, on {}", quick.name());
    let mut comparisons = vec![PaperComparison::new(widest, About(10.0), budget.peak())];
    let mut compare = |topology, what: &str, paper, ours| {
        let ours = runner.topologies.require(&[topology]).map(|()| ours);
        comparisons.push(PaperComparison::attempted(what, About(paper), ours));
    };
    let over = |baseline: usize| largest(best_case.series.iter().map(|(_, leads)| leads[baseline]));
    compare("att", "its best case over EDGE, any metric", 17.0, over(0));
    compare("att", "the same over EDGE-Norm-Coop", 6.0, over(1));
    for ((metric, leads), papers) in arity.series.iter().zip(LEADS_BY_ARITY) {
        for ((arity, &ours), paper) in ARITY.values.iter().zip(leads).zip(papers) {
            let what = format!("its lead in {metric} at arity {arity}");
            compare("att", &what, paper, ours);
        }
    }
    let (_, latency) = &catalog.series[LATENCY];
    for (objects, &ours) in CATALOG.values.iter().zip(latency) {
        let what = format!("its lead in latency on abilene, catalog of {objects}");
        compare("abilene", &what, 7.81, ours);
    }

    Findings {
        runs: runner.runs(QUICK_RUNS),
        figures: vec![alpha, budget, skew, catalog, arity, best_case],
        comparisons,
    }
}

impl ParameterSweep {
    fn run(&self, runner: &ExperimentRunner, core: CoreTopology) -> Figure {
        let results = runner.repeat(runner.runs(QUICK_RUNS), self.values, |&value, seed| {
            let mut trees = AccessTrees::baseline(core);
            (self.set)(&mut trees, value);
            trees.run([CacheDesign::ICN_NR, CacheDesign::EDGE], seed)
        });
        let (parameter, core) = (self.parameter, core.name());
        let title = format!("ICN-NR's lead over EDGE by {parameter}, on {core}");
        let mut figure = Figure::new(self.name, title, parameter, (self.axis)(self.values.into()));
        for (metric, name) in METRICS.into_iter().enumerate() {
            let lead = |[icn, edge]: &[Improvements; 2]| icn[metric] - edge[metric];
            figure.add(name, results.iter().map(|runs| percent(runs, lead)));
        }
        figure
    }
}

/// The settings that the paper finds best for ICN-NR.
fn best_case(runner: &ExperimentRunner, core: CoreTopology) -> Figure {
    let trees = AccessTrees {
        alpha: 0.1,
        spatial_skew: 1.0,
        budget: 0.02,
        ..AccessTrees::baseline(core)
    };
    let baselines = [CacheDesign::EDGE, CacheDesign::EDGE_NORM_COOP];
    let runs = runner.repeat_one(runner.runs(QUICK_RUNS), |seed| {
        let [icn, rest @ ..] = trees.run([CacheDesign::ICN_NR, baselines[0], baselines[1]], seed);
        (icn, rest)
    });
    let title = format!("ICN-NR's lead in its best case, on {}", core.name());
    let settings = ParameterValues::named(baselines.map(|design| design.name));
    let mut figure = Figure::new("edge-best-case", title, "over", settings);
    for (metric, name) in METRICS.into_iter().enumerate() {
        let lead =
            |baseline: usize| percent(&runs, |(icn, all)| icn[metric] - all[baseline][metric]);
        figure.add(name, (0..baselines.len()).map(lead));
    }
    figure
}

const ALPHA: ParameterSweep = ParameterSweep {
    name: "edge-alpha",
    parameter: "α",
    values: &[0.1, 0.4, 0.7, 1.04, 1.4],
    axis: ParameterValues::Linear,
    set: |trees, alpha| trees.alpha = alpha,
};
const BUDGET: ParameterSweep = ParameterSweep {
    name: "edge-budget",
    parameter: "budget in percent",
    values: &[0.1, 0.5, 2.0, 5.0, 10.0],
    axis: ParameterValues::Log,
    set: |trees, percent| trees.budget = percent / 100.0,
};
const SPATIAL_SKEW: ParameterSweep = ParameterSweep {
    name: "edge-spatial-skew",
    parameter: "spatial skew",
    values: &[0.0, 0.1, 0.5, 1.0],
    axis: ParameterValues::Linear,
    set: |trees, skew| trees.spatial_skew = skew,
};
const CATALOG: ParameterSweep = ParameterSweep {
    name: "edge-catalog",
    parameter: "catalog size",
    values: &[1e4, 1e5, 1e6],
    axis: ParameterValues::named,
    set: |trees, objects| trees.catalog = objects as usize,
};
const ARITY: ParameterSweep = ParameterSweep {
    name: "edge-arity",
    parameter: "arity",
    values: &[2.0, 4.0, 8.0, 64.0],
    axis: ParameterValues::named,
    set: |trees, arity| {
        trees.arity = arity as usize;
        trees.depth = 64_usize.ilog(trees.arity) as usize;
    },
};
/// Table 4: by metric, then by arity.
const LEADS_BY_ARITY: [[f64; 4]; 3] = [
    [10.29, 9.12, 7.95, 1.76],
    [9.14, 8.28, 7.01, 0.90],
    [6.27, 5.35, 4.66, 0.34],
];
const QUICK_RUNS: usize = 1;
