//! The journal paper's figure 15: how strongly to favour expensive objects.

use super::Experiment;
use crate::lab::cache::{Cache, Setup};
use crate::lab::contender::Contender::Proxy;
use crate::lab::outcome::{Estimate, per_byte};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{About, Words};
use crate::lab::papers::findings::{Comparison, Findings, Unit};
use crate::lab::papers::statistics::{largest, percent, percent_overall, saving};
use crate::lab::zipf::Scenario;
use crate::policy::Kind::{Coa, Uniform};

pub const EXPERIMENT: Experiment = Experiment {
    name: "kappa",
    paper: "coa-journal",
    about: "The saving by κ, for three catalog splits and three price ratios",
    unstated: &["The values of κ tried, which only the paper's plots show. Here: 0.1 to 10."],
    run,
};

const KAPPAS: [f64; 7] = [0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0];
/// The index of κ = 1 in [`KAPPAS`].
const ONE: usize = 3;

/// The default, the paper's optimistic and pessimistic splits, and two other price ratios.
const SETTINGS: [(&str, [f64; 3], f64); 5] = [
    ("default", [1.0, 1.0, 1.0], 10.0),
    ("half free", [2.0, 1.0, 1.0], 10.0),
    ("half dear", [1.0, 1.0, 2.0], 10.0),
    ("price ratio 2", [1.0, 1.0, 1.0], 2.0),
    ("price ratio 100", [1.0, 1.0, 1.0], 100.0),
];

fn run(campaign: &Campaign) -> Findings {
    let count = campaign.runs(4);
    let results = campaign.repeat(count, &SETTINGS, |&(_, split, dear), seed| {
        let scenario = Scenario {
            split: split.into(),
            prices: vec![0.0, 1.0, dear],
            ..campaign.scenario.clone()
        };
        savings(&scenario, seed)
    });

    let title = "The saving of coa over uniform, by κ";
    let mut figure = Figure::new("kappa", title, "κ", Settings::Log(KAPPAS.into()));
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

fn compare(results: &[Vec<Vec<f64>>]) -> Vec<Comparison> {
    let kappas = || 0..KAPPAS.len();
    let overall = |&kappa: &usize| percent_overall(results, |run| run[kappa]).mean;
    let best = kappas().max_by(|a, b| overall(a).total_cmp(&overall(b)));
    let best = Estimate::of(best.map(|best| KAPPAS[best]));
    let forgone = |runs: &Vec<Vec<f64>>| {
        largest(kappas().map(|kappa| percent(runs, |run| run[kappa] - run[ONE])))
    };
    let forgone = largest(results.iter().map(forgone));
    vec![
        Comparison {
            unit: Unit::Number,
            ..Comparison::new("the κ that saves most overall", About(1.0), best)
        },
        Comparison::new("the most that κ = 1 forgoes", Words("little"), forgone),
    ]
}

/// The saving over `uniform` at each κ.
fn savings(scenario: &Scenario, seed: u64) -> Vec<f64> {
    let mut caches = vec![Cache::new(Proxy(Uniform), &scenario.setup(seed))];
    for kappa in KAPPAS {
        let setup = Setup {
            kappa,
            ..scenario.setup(seed)
        };
        caches.push(Cache::new(Proxy(Coa), &setup));
    }
    let outcomes = scenario.replay(caches, seed, &|_| {});
    let cost = |index: usize| outcomes[index].cost_fraction(&per_byte(&scenario.prices));
    (1..outcomes.len())
        .map(|index| saving(cost(0), cost(index)))
        .collect()
}
