//! The journal paper's figure 15: how strongly to favour what is dear.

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
    unstated: &["The values of κ tried, which only its plots show. Here: 0.1 to 10."],
    run,
};

const KAPPAS: [f64; 7] = [0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0];
/// Where κ = 1 is among them.
const ONE: usize = 3;

fn run(campaign: &Campaign) -> Findings {
    let (count, base) = (campaign.runs(4), || campaign.scenario.clone());
    let scenarios = [
        ("default", base()),
        (
            "half free",
            Scenario {
                split: vec![2.0, 1.0, 1.0],
                ..base()
            },
        ),
        (
            "half dear",
            Scenario {
                split: vec![1.0, 1.0, 2.0],
                ..base()
            },
        ),
        (
            "price ratio 2",
            Scenario {
                prices: vec![0.0, 1.0, 2.0],
                ..base()
            },
        ),
        (
            "price ratio 100",
            Scenario {
                prices: vec![0.0, 1.0, 100.0],
                ..base()
            },
        ),
    ];
    let results = campaign.repeat(count, &scenarios, |(_, scenario), seed| {
        savings(scenario, seed)
    });

    let mut figure = Figure::new(
        "kappa",
        "The saving of coa over uniform, by κ",
        "κ",
        Settings::Log(KAPPAS.into()),
    );
    for ((name, _), runs) in scenarios.iter().zip(&results) {
        figure.add(
            name,
            (0..KAPPAS.len()).map(|kappa| percent(runs, |run| run[kappa])),
        );
    }
    let overall = |kappa: usize| percent_overall(&results, |run| run[kappa]).mean;
    let best = (0..KAPPAS.len())
        .max_by(|&a, &b| overall(a).total_cmp(&overall(b)))
        .unwrap_or(ONE);
    let forgone = results
        .iter()
        .flat_map(|runs| (0..KAPPAS.len()).map(|kappa| percent(runs, |run| run[kappa] - run[ONE])));
    let comparisons = vec![
        Comparison {
            unit: Unit::Number,
            ..Comparison::new(
                "the κ that saves most overall",
                About(1.0),
                Estimate::of([KAPPAS[best]]),
            )
        },
        Comparison::new(
            "the most saving that κ = 1 forgoes",
            Words("little"),
            largest(forgone),
        ),
    ];
    Findings {
        runs: count,
        figures: vec![figure],
        comparisons,
    }
}

/// The saving over `uniform` at each κ.
fn savings(scenario: &Scenario, seed: u64) -> Vec<f64> {
    let mut caches = vec![Cache::new(Proxy(Uniform), &scenario.setup(seed))];
    caches.extend(KAPPAS.map(|kappa| {
        Cache::new(
            Proxy(Coa),
            &Setup {
                kappa,
                ..scenario.setup(seed)
            },
        )
    }));
    let outcomes = scenario.replay(caches, seed, &|_| {});
    let cost = |index: usize| outcomes[index].cost_fraction(&per_byte(&scenario.prices));
    (1..outcomes.len())
        .map(|index| saving(cost(0), cost(index)))
        .collect()
}
