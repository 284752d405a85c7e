//! The journal paper's figure 4: Che's model beside the simulation.

use super::Experiment;
use crate::lab::contender::Contender;
use crate::lab::outcome::{Outcome, per_byte};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::che::Model;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{About, Words};
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::statistics::{percent, saving};
use crate::lab::zipf::Scenario;
use crate::policy::Kind;

pub const EXPERIMENT: Experiment = Experiment {
    name: "model",
    paper: "coa-journal",
    about: "Che's model beside the simulation",
    unstated: &[
        "Whether the mean price is over misses, as in its text and in the proxy, or over the catalog, as in its equation 7. The model gives both.",
    ],
    run,
};

const POLICIES: [Kind; 3] = [Kind::Lru, Kind::Uniform, Kind::Coa];
const UNIFORM: usize = 1;
const COA: usize = 2;

struct Run {
    simulated: Vec<Outcome>,
    modelled: [Outcome; 3],
    coa_by_catalog: Outcome,
}

fn run(campaign: &Campaign) -> Findings {
    let (count, scenario) = (campaign.runs(8), &campaign.scenario);
    let runs = &campaign.repeat(count, &[scenario], |scenario, seed| both(scenario, seed))[0];

    let mut figure = Figure::new(
        "model",
        "The hit ratio, modelled and simulated",
        "policy",
        Settings::named(POLICIES),
    );
    figure.add(
        "model",
        [0, 1, 2].map(|policy| percent(runs, |run| run.modelled[policy].hit_ratio())),
    );
    figure.add(
        "simulation",
        [0, 1, 2].map(|policy| percent(runs, |run| run.simulated[policy].hit_ratio())),
    );

    let gaps = POLICIES.iter().enumerate().map(|(policy, name)| {
        let gap = percent(runs, |run| {
            run.simulated[policy].hit_ratio() - run.modelled[policy].hit_ratio()
        });
        Comparison::new(
            format!("simulated less modelled hit ratio, {name}"),
            Words("a match"),
            gap,
        )
    });
    let cost = |outcome: &Outcome| outcome.cost_fraction(&per_byte(&scenario.prices));
    let saved = |what, coa: fn(&Run) -> &Outcome| {
        Comparison::new(
            what,
            About(15.0),
            percent(runs, |run| {
                saving(cost(&run.modelled[UNIFORM]), cost(coa(run)))
            }),
        )
    };
    let savings = [
        saved("modelled saving, mean price over misses", |run| {
            &run.modelled[COA]
        }),
        saved("modelled saving, mean price over the catalog", |run| {
            &run.coa_by_catalog
        }),
    ];
    Findings {
        runs: count,
        figures: vec![figure],
        comparisons: gaps.chain(savings).collect(),
    }
}

fn both(scenario: &Scenario, seed: u64) -> Run {
    let model = Model::new(scenario, seed);
    Run {
        simulated: scenario.run(&POLICIES.map(Contender::Proxy), seed, &|_| {}),
        modelled: [
            model.blind(1.0),
            model.blind(scenario.admit_rate),
            model.coa(&scenario.prices),
        ],
        coa_by_catalog: model.coa_by_catalog(&scenario.prices),
    }
}
