//! The journal paper's figures 5 to 7: every policy in the default scenario.

use super::Experiment;
use crate::lab::contender::Contender::{self, CoaLcd, CoaTwoHit, IdealBlind, IdealCoa, Lcd, Proxy};
use crate::lab::outcome::{Outcome, per_byte};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{About, Words};
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::statistics::{percent, saving};
use crate::policy::Kind::{Coa, CoaLearned, Lru, TwoHit, Uniform};
use crate::policy::MissPrice;

pub const EXPERIMENT: Experiment = Experiment {
    name: "policies",
    paper: "coa-journal",
    about: "Every policy on one cache, and the load on each link",
    unstated: &[
        "The length of a run. Here: 2 million requests of warm-up, then 1 million measured.",
        "How LCD and two-hit take the price factor. Here: it multiplies their probability, 0 or 1.",
    ],
    run,
};

/// One run of every policy.
struct Run {
    /// In the order of [`SimPolicy::ALL`].
    outcomes: Vec<Outcome>,
    prices: Vec<MissPrice>,
}

fn run(campaign: &Campaign) -> Findings {
    let runs = campaign.repeat_one(campaign.runs(8), |seed| Run {
        outcomes: campaign.scenario.run(&Contender::ALL, seed, &|_| {}),
        prices: per_byte(&campaign.scenario.prices),
    });
    Findings {
        runs: runs.len(),
        figures: vec![bills_and_hits(&runs), link_loads(&runs)],
        comparisons: compare(&runs),
    }
}

fn compare(runs: &[Run]) -> Vec<Comparison> {
    let saved = |before, after| percent(runs, |run| saving(run.cost(before), run.cost(after)));
    let (coa, learned) = (Proxy(Coa), Proxy(CoaLearned));
    let over = |rival, what, paper| {
        Comparison::new(what, paper, saved(rival, coa)).learned(saved(rival, learned))
    };
    let left = |what, paper| {
        Comparison::new(what, paper, saved(coa, IdealCoa)).learned(saved(learned, IdealCoa))
    };
    let factor = |blind, priced| {
        let what = format!("the price factor saves on {blind}");
        Comparison::new(what, Words("not tried"), saved(blind, priced))
    };
    vec![
        over(Proxy(Uniform), "coa saves over uniform", About(15.0)),
        over(Proxy(Uniform), "the same, in coa-conference", About(14.0)),
        over(IdealBlind, "coa saves over ideal-blind", Words("a match")),
        left("ideal-coa would save a further", About(11.0)),
        factor(Lcd, CoaLcd),
        factor(Proxy(TwoHit), CoaTwoHit),
    ]
}

fn bills_and_hits(runs: &[Run]) -> Figure {
    let title = "The bill and the hits in the default scenario";
    let mut figure = Figure::new("policies", title, "policy", Settings::named(Contender::ALL));
    let cost = |contender| percent(runs, |run| run.cost(contender));
    let hits = |contender| percent(runs, |run| run.of(contender).hit_ratio());
    figure.add("cost fraction", Contender::ALL.map(cost));
    figure.add("hit ratio", Contender::ALL.map(hits));
    figure
}

fn link_loads(runs: &[Run]) -> Figure {
    let title = "The share of all requests that crosses each link";
    let shown = [
        Proxy(Lru),
        Proxy(Uniform),
        IdealBlind,
        Proxy(Coa),
        Proxy(CoaLearned),
        IdealCoa,
    ];
    let mut figure = Figure::new("link-load", title, "policy", Settings::named(shown));
    for (link, name) in ["free", "cheap", "dear"].into_iter().enumerate() {
        let load = |contender| percent(runs, |run| run.load(contender, link));
        figure.add(name, shown.map(load));
    }
    figure
}

impl Run {
    fn of(&self, contender: Contender) -> &Outcome {
        let index = Contender::ALL.iter().position(|&other| other == contender);
        &self.outcomes[index.expect("all policies are run")]
    }

    fn cost(&self, contender: Contender) -> f64 {
        self.of(contender).cost_fraction(&self.prices)
    }

    fn load(&self, contender: Contender, link: usize) -> f64 {
        let Outcome { asked, missed } = self.of(contender);
        missed[link].requests / asked.iter().map(|load| load.requests).sum::<f64>()
    }
}
