//! The journal paper's figure 4: Che's model compared with the simulation.

use super::Experiment;
use crate::policy::Kind;
use crate::sim::papers::che::CheModel;
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{About, Qualitative};
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{percent, saving};
use crate::sim::sim_policy::SimPolicy;
use crate::sim::stats::{SimStats, per_byte};
use crate::sim::zipf::ZipfScenario;

pub const EXPERIMENT: Experiment = Experiment {
    name: "model",
    paper: "coa-journal",
    about: "Che's model compared with the simulation",
    assumptions: &[
        "Whether the mean price is over misses (text, proxy) or the catalog (equation 7). Here: both.",
    ],
    run,
};

const POLICIES: [Kind; 3] = [Kind::Lru, Kind::Uniform, Kind::Coa];
const UNIFORM: usize = 1;
const COA: usize = 2;

struct ModelRun {
    simulated: Vec<SimStats>,
    modelled: [SimStats; 3],
    coa_by_catalog: SimStats,
}

fn run(runner: &ExperimentRunner) -> Findings {
    let runs = runner.repeat_one(runner.runs(8), |seed| {
        simulate_and_model(&runner.scenario, seed)
    });

    let title = "The hit ratio, modelled and simulated";
    let mut figure = Figure::new("model", title, "policy", ParameterValues::named(POLICIES));
    let modelled = |policy: usize| percent(&runs, |run| run.modelled[policy].hit_ratio());
    let simulated = |policy: usize| percent(&runs, |run| run.simulated[policy].hit_ratio());
    figure.add("model", (0..POLICIES.len()).map(modelled));
    figure.add("simulation", (0..POLICIES.len()).map(simulated));
    Findings {
        runs: runs.len(),
        figures: vec![figure],
        comparisons: compare(&runs, &runner.scenario),
    }
}

fn compare(runs: &[ModelRun], scenario: &ZipfScenario) -> Vec<PaperComparison> {
    let gaps = POLICIES.iter().enumerate().map(|(policy, name)| {
        let what = format!("simulated less modelled hit ratio, {name}");
        let gap =
            |run: &ModelRun| run.simulated[policy].hit_ratio() - run.modelled[policy].hit_ratio();
        PaperComparison::new(what, Qualitative("a match"), percent(runs, gap))
    });
    let cost = |outcome: &SimStats| outcome.cost_fraction(&per_byte(&scenario.prices));
    let saved = |over, coa: fn(&ModelRun) -> &SimStats| {
        let what = format!("modelled saving, mean price over {over}");
        let saved = |run: &ModelRun| saving(cost(&run.modelled[UNIFORM]), cost(coa(run)));
        PaperComparison::new(what, About(15.0), percent(runs, saved))
    };
    let savings = [
        saved("misses", |run| &run.modelled[COA]),
        saved("the catalog", |run| &run.coa_by_catalog),
    ];
    gaps.chain(savings).collect()
}

fn simulate_and_model(scenario: &ZipfScenario, seed: u64) -> ModelRun {
    let model = CheModel::new(scenario, seed);
    ModelRun {
        simulated: scenario.run(&POLICIES.map(SimPolicy::Proxy), seed, &|_| {}),
        modelled: [
            model.cost_blind(1.0),
            model.cost_blind(scenario.admit_rate),
            model.coa(&scenario.prices),
        ],
        coa_by_catalog: model.coa_by_catalog(&scenario.prices),
    }
}
