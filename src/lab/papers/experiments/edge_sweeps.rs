//! The idICN paper's figures 8 to 10 and table 4: what widens ICN-NR's lead over EDGE.

use super::Experiment;
use crate::lab::papers::access_trees::{AccessTrees, Design, Gains, LATENCY, METRICS};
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
        "How to skew demand; the paper's measure cannot reach 1. Here: 1 gives independent rankings.",
        "The leaf count in the table of arities. Here: 64, the fewest that all four arities allow.",
    ],
    run,
};

/// One parameter, varied from the baseline.
struct Sweep {
    name: &'static str,
    parameter: &'static str,
    values: &'static [f64],
    axis: fn(Vec<f64>) -> Settings,
    /// The design whose lead over EDGE is measured.
    leader: Design,
    set: fn(&mut AccessTrees, f64),
}

fn run(campaign: &Campaign) -> Findings {
    let on = |name| campaign.topologies.get(name).unwrap_or(Core::SmallWorld);
    // The paper finds all topologies alike, and its text gives few numbers for these sweeps.
    let quick = if campaign.full {
        on("att")
    } else {
        Core::SmallWorld
    };
    let [alpha, budget, skew] =
        [ALPHA, BUDGET, SPATIAL_SKEW].map(|sweep| sweep.run(campaign, quick));
    // Only the smallest network is fast enough to simulate with a realistic catalog size.
    let catalog = CATALOG.run(campaign, on("abilene"));
    let [arity, on_path] = [ARITY, ARITY_ON_THE_PATH].map(|sweep| sweep.run(campaign, on("att")));
    let best_case = best_case(campaign, on("att"));

    let widest = format!("ICN-NR's widest lead at any budget, on {}", quick.name());
    let mut comparisons = vec![Comparison::new(widest, About(10.0), budget.peak())];
    let mut compare = |topology, what: &str, paper, ours| {
        let ours = campaign.topologies.require(&[topology]).map(|()| ours);
        comparisons.push(Comparison::attempted(what, About(paper), ours));
    };
    let over = |rival: usize| largest(best_case.series.iter().map(|(_, leads)| leads[rival]));
    compare("att", "its best case over EDGE, any metric", 17.0, over(0));
    compare("att", "the same over EDGE-Norm-Coop", 6.0, over(1));
    for (whose, figure) in [("its", &arity), ("ICN-SP's", &on_path)] {
        for ((metric, leads), papers) in figure.series.iter().zip(LEADS_BY_ARITY) {
            for ((arity, &ours), paper) in ARITY.values.iter().zip(leads).zip(papers) {
                let what = format!("{whose} lead in {metric} at arity {arity}");
                compare("att", &what, paper, ours);
            }
        }
    }
    let (what, (_, latency)) = (
        "ICN-NR's, in latency on abilene, 10^5 objects",
        &catalog.series[LATENCY],
    );
    compare("abilene", what, 7.81, latency[2]);

    Findings {
        runs: campaign.runs(QUICK_RUNS),
        figures: vec![alpha, budget, skew, catalog, arity, on_path, best_case],
        comparisons,
    }
}

impl Sweep {
    fn run(&self, campaign: &Campaign, core: Core) -> Figure {
        let results = campaign.repeat(campaign.runs(QUICK_RUNS), self.values, |&value, seed| {
            let mut trees = AccessTrees::baseline(core, campaign.full);
            (self.set)(&mut trees, value);
            [self.leader, Design::EDGE].map(|design| trees.run(design, seed))
        });
        let (parameter, core) = (self.parameter, core.name());
        let leader = self.leader.name;
        let title = format!("{leader}'s lead over EDGE by {parameter}, on {core}");
        let mut figure = Figure::new(self.name, title, parameter, (self.axis)(self.values.into()));
        for (metric, name) in METRICS.into_iter().enumerate() {
            let lead = |[icn, edge]: &[Gains; 2]| icn[metric] - edge[metric];
            figure.add(name, results.iter().map(|runs| percent(runs, lead)));
        }
        figure
    }
}

/// The settings that the paper finds best for ICN-NR.
fn best_case(campaign: &Campaign, core: Core) -> Figure {
    let trees = AccessTrees {
        alpha: 0.1,
        spatial_skew: 1.0,
        budget: 0.02,
        ..AccessTrees::baseline(core, campaign.full)
    };
    let rivals = [Design::EDGE, Design::EDGE_NORM_COOP];
    let runs = campaign.repeat_one(campaign.runs(QUICK_RUNS), |seed| {
        let gains = |design| trees.run(design, seed);
        (gains(Design::ICN_NR), rivals.map(gains))
    });
    let title = format!("ICN-NR's lead in its best case, on {}", core.name());
    let settings = Settings::named(rivals.map(|design| design.name));
    let mut figure = Figure::new("edge-best-case", title, "over", settings);
    for (metric, name) in METRICS.into_iter().enumerate() {
        let lead = |rival: usize| percent(&runs, |(icn, all)| icn[metric] - all[rival][metric]);
        figure.add(name, (0..rivals.len()).map(lead));
    }
    figure
}

const ALPHA: Sweep = Sweep {
    name: "edge-alpha",
    parameter: "α",
    values: &[0.1, 0.4, 0.7, 1.04, 1.4],
    axis: Settings::Linear,
    leader: Design::ICN_NR,
    set: |trees, alpha| trees.alpha = alpha,
};
const BUDGET: Sweep = Sweep {
    name: "edge-budget",
    parameter: "budget in percent",
    values: &[0.1, 0.5, 2.0, 5.0, 10.0],
    axis: Settings::Log,
    leader: Design::ICN_NR,
    set: |trees, percent| trees.budget = percent / 100.0,
};
const SPATIAL_SKEW: Sweep = Sweep {
    name: "edge-spatial-skew",
    parameter: "spatial skew",
    values: &[0.0, 0.1, 0.5, 1.0],
    axis: Settings::Linear,
    leader: Design::ICN_NR,
    set: |trees, skew| trees.spatial_skew = skew,
};
const CATALOG: Sweep = Sweep {
    name: "edge-catalog",
    parameter: "catalog size",
    values: &[1e3, 1e4, 1e5],
    axis: Settings::named,
    leader: Design::ICN_NR,
    set: |trees, objects| trees.catalog = objects as usize,
};
const ARITY: Sweep = Sweep {
    name: "edge-arity",
    parameter: "arity",
    values: &[2.0, 4.0, 8.0, 64.0],
    axis: Settings::named,
    leader: Design::ICN_NR,
    set: |trees, arity| {
        trees.arity = arity as usize;
        trees.depth = 64_usize.ilog(trees.arity) as usize;
    },
};
/// The paper finds ICN-SP within 2% of ICN-NR, so its table should hold for ICN-SP too.
const ARITY_ON_THE_PATH: Sweep = Sweep {
    name: "edge-arity-on-path",
    leader: Design::ICN_SP,
    ..ARITY
};
/// Table 4: by metric, then by arity.
const LEADS_BY_ARITY: [[f64; 4]; 3] = [
    [10.29, 9.12, 7.95, 1.76],
    [9.14, 8.28, 7.01, 0.90],
    [6.27, 5.35, 4.66, 0.34],
];
const QUICK_RUNS: usize = 3;
