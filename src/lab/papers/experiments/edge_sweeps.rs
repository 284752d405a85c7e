//! The idICN paper's figures 8 to 10 and table 4: what widens ICN-NR's lead over EDGE.

use super::Experiment;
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
    about: "ICN-NR's lead over EDGE by α, budget, spatial skew, arity and catalog size",
    unstated: &[
        "The objects, the warm-up and the populations. Here: as in `edge`.",
        "How to skew demand; its measure cannot reach 1. Here: 1 gives independent rankings.",
        "The leaves in its table of arities. Here: 64, the fewest that all four arities allow.",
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
const QUICK_RUNS: usize = 3;

fn run(campaign: &Campaign) -> Findings {
    let base = baseline(campaign, "att");
    // The paper finds all topologies alike, and its text gives these sweeps hardly a number.
    let quick = if campaign.full {
        base
    } else {
        AccessTrees {
            core: Core::SmallWorld,
            ..base
        }
    };

    let alphas = [0.1, 0.4, 0.7, 1.04, 1.4];
    let trees = alphas.map(|alpha| AccessTrees { alpha, ..quick });
    let by_alpha = sweep(
        campaign,
        "edge-alpha",
        "α",
        Settings::Linear(alphas.into()),
        &trees,
    );
    let budgets = [0.1, 0.5, 2.0, 5.0, 10.0];
    let trees = budgets.map(|percent| AccessTrees {
        budget: percent / 100.0,
        ..quick
    });
    let by_budget = sweep(
        campaign,
        "edge-budget",
        "budget in percent",
        Settings::Log(budgets.into()),
        &trees,
    );
    let skews = [0.0, 0.1, 0.5, 1.0];
    let trees = skews.map(|spatial_skew| AccessTrees {
        spatial_skew,
        ..quick
    });
    let by_skew = sweep(
        campaign,
        "edge-spatial-skew",
        "spatial skew",
        Settings::Linear(skews.into()),
        &trees,
    );
    // Only the smallest network can afford a catalog that a real trace might have.
    let catalogs = [1_000, 10_000, 100_000];
    let trees = catalogs.map(|catalog| AccessTrees {
        catalog,
        ..baseline(campaign, "abilene")
    });
    let by_catalog = sweep(
        campaign,
        "edge-catalog",
        "catalog size",
        Settings::named(catalogs),
        &trees,
    );
    let trees = ARITIES.map(|(arity, depth, _)| AccessTrees {
        arity,
        depth,
        ..base
    });
    let by_arity = sweep(
        campaign,
        "edge-arity",
        "arity",
        Settings::named(trees.map(|trees| trees.arity)),
        &trees,
    );
    let best_case = best_case(campaign, base);

    let on = |core, what: &str, paper, ours| {
        Comparison::attempted(
            what,
            About(paper),
            campaign.topologies.require(&[core]).map(|()| ours),
        )
    };
    let any_metric = |rival: usize| largest(best_case.series.iter().map(|(_, leads)| leads[rival]));
    let mut comparisons = vec![
        on(
            "att",
            "ICN-NR's best case over EDGE, any metric",
            17.0,
            any_metric(0),
        ),
        on("att", "the same over EDGE-Norm-Coop", 6.0, any_metric(1)),
        Comparison::new(
            format!("its widest lead at any budget, on {}", quick.core.name()),
            About(10.0),
            by_budget.peak(),
        ),
        on(
            "abilene",
            "its lead in latency with 10^5 objects, on abilene",
            7.81,
            by_catalog.series[0].1[2],
        ),
    ];
    for (metric, name) in METRICS.into_iter().enumerate() {
        for ((arity, _, paper), &ours) in ARITIES.iter().zip(&by_arity.series[metric].1) {
            comparisons.push(on(
                "att",
                &format!("its lead in {name} at arity {arity}"),
                paper[metric],
                ours,
            ));
        }
    }
    let figures = vec![
        by_alpha, by_budget, by_skew, by_catalog, by_arity, best_case,
    ];
    Findings {
        runs: campaign.runs(QUICK_RUNS),
        figures,
        comparisons,
    }
}

/// On the named topology if it was given, and else on the small world.
fn baseline<'a>(campaign: &'a Campaign, core: &'static str) -> AccessTrees<'a> {
    AccessTrees::baseline(
        campaign.topologies.get(core).unwrap_or(Core::SmallWorld),
        campaign.full,
    )
}

fn sweep(
    campaign: &Campaign,
    name: &'static str,
    parameter: &'static str,
    settings: Settings,
    trees: &[AccessTrees],
) -> Figure {
    let results = repeat(campaign, trees, [Design::ICN_NR, Design::EDGE]);
    let title = format!(
        "ICN-NR's lead over EDGE by {parameter}, on {}",
        trees[0].core.name()
    );
    let mut figure = Figure::new(name, title, parameter, settings);
    for (metric, name) in METRICS.into_iter().enumerate() {
        figure.add(
            name,
            results
                .iter()
                .map(|runs| percent(runs, |[icn, edge]| icn[metric] - edge[metric])),
        );
    }
    figure
}

/// The settings that the paper finds best for ICN-NR.
fn best_case(campaign: &Campaign, base: AccessTrees) -> Figure {
    let trees = AccessTrees {
        alpha: 0.1,
        spatial_skew: 1.0,
        budget: 0.02,
        ..base
    };
    let runs = &repeat(
        campaign,
        &[trees],
        [Design::ICN_NR, Design::EDGE, Design::EDGE_NORM_COOP],
    )[0];
    let title = format!("ICN-NR's lead in its best case, on {}", base.core.name());
    let rivals = Settings::named([Design::EDGE.name, Design::EDGE_NORM_COOP.name]);
    let mut figure = Figure::new("edge-best-case", title, "over", rivals);
    for (metric, name) in METRICS.into_iter().enumerate() {
        figure.add(
            name,
            [1, 2].map(|rival| percent(runs, |run| run[0][metric] - run[rival][metric])),
        );
    }
    figure
}

/// The gains by setting, then by run, then by design.
fn repeat<const N: usize>(
    campaign: &Campaign,
    trees: &[AccessTrees],
    designs: [Design; N],
) -> Vec<Vec<[Gains; N]>> {
    campaign.repeat(campaign.runs(QUICK_RUNS), trees, |trees, seed| {
        designs.map(|design| trees.run(design, seed))
    })
}
