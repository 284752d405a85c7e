//! The journal paper's figures 5 to 7: every policy in the default scenario.

use super::Experiment;
use crate::policy::Kind::{Coa, CoaLearned, Lru, TwoHit, Uniform};
use crate::policy::MissPrice;
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{About, Qualitative};
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{percent, saving};
use crate::sim::sim_policy::SimPolicy::{
    self, CoaLcd, CoaTwoHit, IdealBlind, IdealCoa, Lcd, Proxy,
};
use crate::sim::stats::{SimStats, per_byte};

pub const EXPERIMENT: Experiment = Experiment {
    name: "policies",
    paper: "coa-journal",
    about: "Every policy on one cache, and the load on each link",
    assumptions: &[
        "The length of a run. Here: 2 million requests of warm-up, then 1 million measured.",
        "How LCD and two-hit take the price factor. Here: it multiplies their probability, 0 or 1.",
    ],
    run,
};

/// One run of every policy.
struct PoliciesRun {
    /// In the order of [`SimPolicy::ALL`].
    outcomes: Vec<SimStats>,
    prices: Vec<MissPrice>,
}

fn run(runner: &ExperimentRunner) -> Findings {
    let runs = runner.repeat_one(runner.runs(8), |seed| PoliciesRun {
        outcomes: runner.scenario.run(&SimPolicy::ALL, seed, &|_| {}),
        prices: per_byte(&runner.scenario.prices),
    });
    Findings {
        runs: runs.len(),
        figures: vec![bills_and_hits(&runs), link_loads(&runs)],
        comparisons: compare(&runs),
    }
}

fn compare(runs: &[PoliciesRun]) -> Vec<PaperComparison> {
    let saved = |before, after| percent(runs, |run| saving(run.cost(before), run.cost(after)));
    let (coa, learned) = (Proxy(Coa), Proxy(CoaLearned));
    let over = |baseline, what, paper| {
        PaperComparison::new(what, paper, saved(baseline, coa)).learned(saved(baseline, learned))
    };
    let left = |what, paper| {
        PaperComparison::new(what, paper, saved(coa, IdealCoa)).learned(saved(learned, IdealCoa))
    };
    let factor = |blind, priced| {
        let what = format!("the price factor saves on {blind}");
        PaperComparison::new(what, Qualitative("not tried"), saved(blind, priced))
    };
    vec![
        over(Proxy(Uniform), "coa saves over uniform", About(15.0)),
        over(Proxy(Uniform), "the same, in coa-conference", About(14.0)),
        over(
            IdealBlind,
            "coa saves over ideal-blind",
            Qualitative("a match"),
        ),
        left("ideal-coa would save a further", About(11.0)),
        factor(Lcd, CoaLcd),
        factor(Proxy(TwoHit), CoaTwoHit),
    ]
}

fn bills_and_hits(runs: &[PoliciesRun]) -> Figure {
    let title = "The bill and the hits in the default scenario";
    let mut figure = Figure::new(
        "policies",
        title,
        "policy",
        ParameterValues::named(SimPolicy::ALL),
    );
    let cost = |policy| percent(runs, |run| run.cost(policy));
    let hits = |policy| percent(runs, |run| run.of(policy).hit_ratio());
    figure.add("cost fraction", SimPolicy::ALL.map(cost));
    figure.add("hit ratio", SimPolicy::ALL.map(hits));
    figure
}

fn link_loads(runs: &[PoliciesRun]) -> Figure {
    let title = "The share of all requests that crosses each link";
    let shown = [
        Proxy(Lru),
        Proxy(Uniform),
        IdealBlind,
        Proxy(Coa),
        Proxy(CoaLearned),
        IdealCoa,
    ];
    let mut figure = Figure::new("link-load", title, "policy", ParameterValues::named(shown));
    for (link, name) in ["free", "cheap", "expensive"].into_iter().enumerate() {
        let load = |policy| percent(runs, |run| run.load(policy, link));
        figure.add(name, shown.map(load));
    }
    figure
}

impl PoliciesRun {
    fn of(&self, policy: SimPolicy) -> &SimStats {
        let index = SimPolicy::ALL.iter().position(|&other| other == policy);
        &self.outcomes[index.expect("all policies are run")]
    }

    fn cost(&self, policy: SimPolicy) -> f64 {
        self.of(policy).cost_fraction(&self.prices)
    }

    fn load(&self, policy: SimPolicy, link: usize) -> f64 {
        let SimStats { requested, missed } = self.of(policy);
        missed[link].requests / requested.iter().map(|load| load.requests).sum::<f64>()
    }
}
