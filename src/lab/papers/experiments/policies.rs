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

pub const EXPERIMENT: Experiment = Experiment {
    name: "policies",
    paper: "coa-journal",
    about: "Every policy on one cache, and the load on each link",
    unstated: &[
        "The length of a run. Here: 2 million requests of warm-up, then 1 million measured.",
        "How LCD and two-hit take the price factor. Here: it multiplies their chance of 0 or 1.",
    ],
    run,
};

/// An outcome for each of [`Contender::ALL`].
struct Run(Vec<Outcome>);

impl Run {
    fn of(&self, contender: Contender) -> &Outcome {
        let index = Contender::ALL.iter().position(|&other| other == contender);
        &self.0[index.expect("all contenders are run")]
    }
}

fn run(campaign: &Campaign) -> Findings {
    let (count, scenario) = (campaign.runs(8), &campaign.scenario);
    let runs = &campaign.repeat(count, &[scenario], |scenario, seed| {
        Run(scenario.run(&Contender::ALL, seed, &|_| {}))
    })[0];
    let prices = per_byte(&scenario.prices);
    let cost = |run: &Run, contender| run.of(contender).cost_fraction(&prices);
    let saved = |before, after| percent(runs, |run| saving(cost(run, before), cost(run, after)));
    let (uniform, coa, learned) = (Proxy(Uniform), Proxy(Coa), Proxy(CoaLearned));

    let mut all = Figure::new(
        "policies",
        "The bill and the hits in the default scenario",
        "policy",
        Settings::named(Contender::ALL),
    );
    all.add(
        "cost fraction",
        Contender::ALL.map(|contender| percent(runs, |run| cost(run, contender))),
    );
    all.add(
        "hit ratio",
        Contender::ALL.map(|contender| percent(runs, |run| run.of(contender).hit_ratio())),
    );

    let over_uniform = |what, figure| {
        Comparison::new(what, About(figure), saved(uniform, coa)).learned(saved(uniform, learned))
    };
    let comparisons = vec![
        over_uniform("coa saves over uniform", 15.0),
        over_uniform("the same, in coa-conference", 14.0),
        Comparison::new(
            "ideal-coa would save a further",
            About(11.0),
            saved(coa, IdealCoa),
        )
        .learned(saved(learned, IdealCoa)),
        Comparison::new(
            "coa saves over ideal-blind",
            Words("a match"),
            saved(IdealBlind, coa),
        )
        .learned(saved(IdealBlind, learned)),
        Comparison::new(
            "the price factor saves on lcd",
            Words("not tried"),
            saved(Lcd, CoaLcd),
        ),
        Comparison::new(
            "the price factor saves on two-hit",
            Words("not tried"),
            saved(Proxy(TwoHit), CoaTwoHit),
        ),
    ];
    Findings {
        runs: count,
        figures: vec![all, link_loads(runs)],
        comparisons,
    }
}

fn link_loads(runs: &[Run]) -> Figure {
    let shown = [
        Proxy(Lru),
        Proxy(Uniform),
        IdealBlind,
        Proxy(Coa),
        Proxy(CoaLearned),
        IdealCoa,
    ];
    let mut figure = Figure::new(
        "link-load",
        "The part of all requests that crosses each link",
        "policy",
        Settings::named(shown),
    );
    for (link, name) in ["free", "cheap", "dear"].into_iter().enumerate() {
        let load = |outcome: &Outcome| {
            outcome.missed[link].requests
                / outcome.asked.iter().map(|load| load.requests).sum::<f64>()
        };
        figure.add(
            name,
            shown.map(|contender| percent(runs, |run| load(run.of(contender)))),
        );
    }
    figure
}
