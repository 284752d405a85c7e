//! The cache-sharing paper's figure 4: what routers gain by advertising their cached objects.

use super::Experiment;
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::About;
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::isps::{IspScenario, SharingScope};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{percent, saving};
use crate::sim::stats::Estimate;

pub const EXPERIMENT: Experiment = Experiment {
    name: "sharing",
    paper: "cache-sharing",
    about: "Two networks of 82 caches: alone, sharing inside each, and sharing between them",
    assumptions: &[
        "The topology is not published. Here: a new one for each run, by preferential attachment.",
        "How LFU counts. Here: all requests so far, and an object displaces only rarer ones.",
        "How two ISPs start. Here: from an allowance of 1,000 objects of the mean size.",
    ],
    run,
};

const SCENARIO: IspScenario = IspScenario {
    routers: 82,
    links: 124,
    objects: 10_000,
    requests: 500_000,
};
/// Each sharing scope, with the paper's hit ratio in percent.
const SCOPES: [(&str, SharingScope, f64); 3] = [
    ("alone", SharingScope::Disabled, 9.0),
    ("inside a network", SharingScope::WithinIsp, 31.0),
    ("between two", SharingScope::BetweenIsps, 39.0),
];

fn run(runner: &ExperimentRunner) -> Findings {
    let runs = runner.runs(4);
    let results = runner.repeat(runs, &SCOPES, |&(_, scope, _), seed| {
        SCENARIO.run(scope, seed)
    });
    let hits = |scope: usize| percent(&results[scope], |outcome| outcome.hit_ratio);
    let transit_saved = |scope: usize| -> Estimate {
        let pairs: Vec<_> = results[0].iter().zip(&results[scope]).collect();
        percent(&pairs, |(alone, it)| saving(alone.transit, it.transit))
    };
    let names = ParameterValues::named(SCOPES.map(|(name, ..)| name));
    let mut figure = Figure::new("sharing", "What sharing gains", "sharing", names);
    figure.add("hit ratio", (0..3).map(hits));
    figure.add("transit saved", (0..3).map(transit_saved));

    let hit_ratios = SCOPES.iter().enumerate().map(|(scope, (name, _, paper))| {
        PaperComparison::new(format!("hit ratio, {name}"), About(*paper), hits(scope))
    });
    let savings = [(1, 21.0), (2, 28.0)].map(|(scope, paper)| {
        let what = format!("transit saved, {}", SCOPES[scope].0);
        PaperComparison::new(what, About(paper), transit_saved(scope))
    });
    Findings {
        runs,
        figures: vec![figure],
        comparisons: hit_ratios.chain(savings).collect(),
    }
}
