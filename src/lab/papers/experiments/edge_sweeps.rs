//! The idICN paper's figures 8 to 10 and table 4: what widens ICN-NR's lead over EDGE.

use super::Experiment;
use crate::lab::outcome::Estimate;
use crate::lab::papers::access_trees::{AccessTrees, Design, Gains, METRICS};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::About;
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::statistics::{largest, percent};
use crate::lab::papers::topologies::Core;

pub const EXPERIMENT: Experiment = Experiment {
    name: "edge-sweeps",
    paper: "idicn",
    about: "ICN-NR's lead over EDGE by α, budget, spatial skew and arity, and in its best case",
    unstated: &[
        "How to skew demand; its measure cannot reach 1. Here: 1 gives independent rankings.",
        "The leaves in its table of arities. Here: 64, the fewest that all four arities allow.",
        "The number of objects. Here: 1,000, and a last sweep shows what that choice does.",
    ],
    run,
};

/// Table 4: the arity, the depth that gives it 64 leaves, and the lead in each metric.
const ARITIES: [(usize, usize, [f64; 3]); 4] = [
    (2, 6, [10.29, 9.14, 6.27]),
    (4, 3, [9.12, 8.28, 5.35]),
    (8, 2, [7.95, 7.01, 4.66]),
    (64, 1, [1.76, 0.90, 0.34]),
];
const BEST_CASE_RIVALS: [Design; 4] = [
    Design::EDGE,
    Design::EDGE_COOP,
    Design::EDGE_NORM,
    Design::EDGE_NORM_COOP,
];
const QUICK_RUNS: usize = 3;

fn run(campaign: &Campaign) -> Findings {
    // The paper sweeps on AT&T's map. Without it the figures are of the small world.
    let base = AccessTrees::baseline(campaign.topologies.get("att").unwrap_or(Core::SmallWorld));
    let sweep = |name, parameter, settings, trees: &[AccessTrees]| {
        let title = format!(
            "ICN-NR's lead over EDGE by {parameter}, on {}",
            trees[0].core.name()
        );
        let results = campaign.repeat(campaign.runs(QUICK_RUNS), trees, |trees, seed| {
            leads(trees, [Design::EDGE], seed)[0]
        });
        with_metrics(Figure::new(name, title, parameter, settings), &results)
    };

    let alphas = [0.1, 0.7, 1.04, 1.4];
    let by_alpha = sweep(
        "edge-alpha",
        "α",
        Settings::Linear(alphas.into()),
        &alphas.map(|alpha| AccessTrees { alpha, ..base }),
    );
    let budgets = [0.1, 0.5, 2.0, 5.0, 10.0];
    let trees = budgets.map(|percent| AccessTrees {
        budget: percent / 100.0,
        ..base
    });
    let by_budget = sweep(
        "edge-budget",
        "budget (% of the objects)",
        Settings::Log(budgets.into()),
        &trees,
    );
    let skews = [0.0, 0.1, 0.5, 1.0];
    let trees = skews.map(|spatial_skew| AccessTrees {
        spatial_skew,
        ..base
    });
    let by_skew = sweep(
        "edge-spatial-skew",
        "spatial skew",
        Settings::Linear(skews.into()),
        &trees,
    );
    let trees = ARITIES.map(|(arity, depth, _)| AccessTrees {
        arity,
        depth,
        ..base
    });
    let by_arity = sweep(
        "edge-arity",
        "arity",
        Settings::named(trees.map(|trees| trees.arity)),
        &trees,
    );
    let catalogs = &[1_000, 10_000, 100_000][..if campaign.full { 3 } else { 2 }];
    let trees: Vec<_> = catalogs
        .iter()
        .map(|&catalog| AccessTrees {
            catalog,
            core: Core::SmallWorld,
            ..base
        })
        .collect();
    let by_catalog = sweep(
        "edge-catalog",
        "catalog size",
        Settings::named(catalogs),
        &trees,
    );
    let best_case = best_case(campaign, base);

    let comparisons = compare(campaign, &best_case, &by_budget, &by_arity);
    let figures = vec![
        by_alpha, by_budget, by_skew, by_arity, best_case, by_catalog,
    ];
    Findings {
        runs: campaign.runs(QUICK_RUNS),
        figures,
        comparisons,
    }
}

/// The settings that the paper finds best for ICN-NR.
fn best_case(campaign: &Campaign, base: AccessTrees) -> Figure {
    let trees = [AccessTrees {
        alpha: 0.1,
        spatial_skew: 1.0,
        budget: 0.02,
        ..base
    }];
    let runs = &campaign.repeat(campaign.runs(QUICK_RUNS), &trees, |trees, seed| {
        leads(trees, BEST_CASE_RIVALS, seed)
    })[0];
    let by_rival: Vec<_> = (0..BEST_CASE_RIVALS.len())
        .map(|rival| runs.iter().map(|run| run[rival]).collect())
        .collect();
    let title = format!("ICN-NR's lead in its best case, on {}", base.core.name());
    let rivals = Settings::named(BEST_CASE_RIVALS.map(|design| design.name));
    with_metrics(
        Figure::new("edge-best-case", title, "over", rivals),
        &by_rival,
    )
}

/// By how much ICN-NR does better than each rival.
fn leads<const N: usize>(trees: &AccessTrees, rivals: [Design; N], seed: u64) -> [Gains; N] {
    let best = trees.run(Design::ICN_NR, seed);
    rivals
        .map(|rival| trees.run(rival, seed))
        .map(|gains| [0, 1, 2].map(|metric| best[metric] - gains[metric]))
}

fn with_metrics(mut figure: Figure, results: &[Vec<Gains>]) -> Figure {
    for (metric, name) in METRICS.into_iter().enumerate() {
        figure.add(
            name,
            results
                .iter()
                .map(|runs| percent(runs, |leads| leads[metric])),
        );
    }
    figure
}

fn compare(
    campaign: &Campaign,
    best_case: &Figure,
    by_budget: &Figure,
    by_arity: &Figure,
) -> Vec<Comparison> {
    let on_att = |what: &str, paper, ours: Estimate| {
        Comparison::attempted(
            what,
            About(paper),
            campaign.topologies.require(&["att"]).map(|()| ours),
        )
    };
    let any_metric = |figure: &Figure, setting: usize| {
        largest(figure.series.iter().map(|(_, leads)| leads[setting]))
    };
    let mut comparisons = vec![
        on_att(
            "ICN-NR's best case over EDGE, any metric",
            17.0,
            any_metric(best_case, 0),
        ),
        on_att(
            "the same over EDGE-Norm-Coop",
            6.0,
            any_metric(best_case, 3),
        ),
        on_att("its widest lead at any budget", 10.0, by_budget.peak()),
    ];
    for (metric, (name, leads)) in by_arity.series.iter().enumerate() {
        let arities = ARITIES.iter().zip(leads);
        comparisons.extend(arities.map(|((arity, _, paper), &ours)| {
            on_att(
                &format!("its lead in {name} at arity {arity}"),
                paper[metric],
                ours,
            )
        }));
    }
    comparisons
}
