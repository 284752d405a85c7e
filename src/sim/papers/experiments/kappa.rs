//! The journal paper's figure 15: how strongly to favour expensive objects.

use super::Experiment;
use crate::policy::Kind::{Coa, Uniform};
use crate::sim::cache::{SimCache, SimCacheConfig};
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{About, Qualitative};
use crate::sim::papers::findings::{Findings, PaperComparison, Unit};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{largest, percent, percent_overall, saving};
use crate::sim::sim_policy::SimPolicy::Proxy;
use crate::sim::stats::{Estimate, per_byte};
use crate::sim::zipf::ZipfScenario;

pub const EXPERIMENT: Experiment = Experiment {
    name: "kappa",
    paper: "coa-journal",
    about: "The saving by κ, for three catalog splits and three price ratios",
    assumptions: &["The values of κ tried, which only the paper's plots show. Here: 0.1 to 10."],
    run,
};

const KAPPAS: [f64; 7] = [0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0];
/// The index of κ = 1 in [`KAPPAS`].
const KAPPA_ONE_INDEX: usize = 3;

/// The default, the paper's optimistic and pessimistic splits, and two other price ratios.
const SETTINGS: [(&str, [f64; 3], f64); 5] = [
    ("default", [1.0, 1.0, 1.0], 10.0),
    ("half free", [2.0, 1.0, 1.0], 10.0),
    ("half expensive", [1.0, 1.0, 2.0], 10.0),
    ("price ratio 2", [1.0, 1.0, 1.0], 2.0),
    ("price ratio 100", [1.0, 1.0, 1.0], 100.0),
];

fn run(runner: &ExperimentRunner) -> Findings {
    let count = runner.runs(4);
    let results = runner.repeat(count, &SETTINGS, |&(_, split, expensive), seed| {
        let scenario = ZipfScenario {
            split: split.into(),
            prices: vec![0.0, 1.0, expensive],
            ..runner.scenario.clone()
        };
        savings(&scenario, seed)
    });

    let title = "The saving of coa over uniform, by κ";
    let mut figure = Figure::new("kappa", title, "κ", ParameterValues::Log(KAPPAS.into()));
    for ((name, ..), runs) in SETTINGS.iter().zip(&results) {
        let saved = |kappa: usize| percent(runs, |run| run[kappa]);
        figure.add(name, (0..KAPPAS.len()).map(saved));
    }
    Findings {
        runs: count,
        figures: vec![figure],
        comparisons: compare(&results),
    }
}

fn compare(results: &[Vec<Vec<f64>>]) -> Vec<PaperComparison> {
    let kappas = || 0..KAPPAS.len();
    let overall = |&kappa: &usize| percent_overall(results, |run| run[kappa]).mean;
    let best = kappas().max_by(|a, b| overall(a).total_cmp(&overall(b)));
    let best = Estimate::of(best.map(|best| KAPPAS[best]));
    let saving_lost = |runs: &Vec<Vec<f64>>| {
        largest(kappas().map(|kappa| percent(runs, |run| run[kappa] - run[KAPPA_ONE_INDEX])))
    };
    let saving_lost = largest(results.iter().map(saving_lost));
    vec![
        PaperComparison {
            unit: Unit::Number,
            ..PaperComparison::new("the κ that saves most overall", About(1.0), best)
        },
        PaperComparison::new(
            "the most that κ = 1 forgoes",
            Qualitative("little"),
            saving_lost,
        ),
    ]
}

/// The saving over `uniform` at each κ.
fn savings(scenario: &ZipfScenario, seed: u64) -> Vec<f64> {
    let mut caches = vec![SimCache::new(Proxy(Uniform), &scenario.cache_config(seed))];
    for kappa in KAPPAS {
        let setup = SimCacheConfig {
            kappa,
            ..scenario.cache_config(seed)
        };
        caches.push(SimCache::new(Proxy(Coa), &setup));
    }
    let outcomes = scenario.replay(caches, seed, &|_| {});
    let cost = |index: usize| outcomes[index].cost_fraction(&per_byte(&scenario.prices));
    (1..outcomes.len())
        .map(|index| saving(cost(0), cost(index)))
        .collect()
}
