//! The journal paper's figure 4: Che's model compared with the simulation.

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
    about: "Che's model compared with the simulation",
    unstated: &[
        "Whether the mean price is over misses (text, proxy) or the catalog (equation 7). Here: both.",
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
    let runs = campaign.repeat_one(campaign.runs(8), |seed| both(&campaign.scenario, seed));

    let title = "The hit ratio, modelled and simulated";
    let mut figure = Figure::new("model", title, "policy", Settings::named(POLICIES));
    let modelled = |policy: usize| percent(&runs, |run| run.modelled[policy].hit_ratio());
    let simulated = |policy: usize| percent(&runs, |run| run.simulated[policy].hit_ratio());
    figure.add("model", (0..POLICIES.len()).map(modelled));
    figure.add("simulation", (0..POLICIES.len()).map(simulated));
    Findings {
        runs: runs.len(),
        figures: vec![figure],
        comparisons: compare(&runs, &campaign.scenario),
    }
}

fn compare(runs: &[Run], scenario: &Scenario) -> Vec<Comparison> {
    let gaps = POLICIES.iter().enumerate().map(|(policy, name)| {
        let what = format!("simulated less modelled hit ratio, {name}");
        let gap = |run: &Run| run.simulated[policy].hit_ratio() - run.modelled[policy].hit_ratio();
        Comparison::new(what, Words("a match"), percent(runs, gap))
    });
    let cost = |outcome: &Outcome| outcome.cost_fraction(&per_byte(&scenario.prices));
    let saved = |over, coa: fn(&Run) -> &Outcome| {
        let what = format!("modelled saving, mean price over {over}");
        let saved = |run: &Run| saving(cost(&run.modelled[UNIFORM]), cost(coa(run)));
        Comparison::new(what, About(15.0), percent(runs, saved))
    };
    let savings = [
        saved("misses", |run| &run.modelled[COA]),
        saved("the catalog", |run| &run.coa_by_catalog),
    ];
    gaps.chain(savings).collect()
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
