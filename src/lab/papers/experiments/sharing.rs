//! The cache-sharing paper's figure 4: what routers gain by advertising their cached objects.

use super::Experiment;
use crate::lab::outcome::Estimate;
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::About;
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::isps::{Reach, Scenario};
use crate::lab::papers::statistics::{percent, saving};

pub const EXPERIMENT: Experiment = Experiment {
    name: "sharing",
    paper: "cache-sharing",
    about: "Two networks of 82 caches: alone, sharing inside each, and sharing between them",
    unstated: &[
        "The topology is not published. Here: a new one for each run, by preferential attachment.",
        "How LFU counts. Here: all requests so far, and an object displaces only rarer ones.",
        "How two ISPs start. Here: from an allowance of 1,000 objects of the mean size.",
    ],
    run,
};

const SCENARIO: Scenario = Scenario {
    routers: 82,
    links: 124,
    objects: 10_000,
    requests: 500_000,
};
/// Each sharing scope, with the paper's hit ratio in percent.
const REACHES: [(&str, Reach, f64); 3] = [
    ("alone", Reach::Alone, 9.0),
    ("inside a network", Reach::Inside, 31.0),
    ("between two", Reach::Between, 39.0),
];

fn run(campaign: &Campaign) -> Findings {
    let runs = campaign.runs(4);
    let results = campaign.repeat(runs, &REACHES, |&(_, reach, _), seed| {
        SCENARIO.run(reach, seed)
    });
    let hits = |reach: usize| percent(&results[reach], |outcome| outcome.hit_ratio);
    let spared = |reach: usize| -> Estimate {
        let pairs: Vec<_> = results[0].iter().zip(&results[reach]).collect();
        percent(&pairs, |(alone, it)| saving(alone.transit, it.transit))
    };
    let names = Settings::named(REACHES.map(|(name, ..)| name));
    let mut figure = Figure::new("sharing", "What sharing gains", "sharing", names);
    figure.add("hit ratio", (0..3).map(hits));
    figure.add("transit saved", (0..3).map(spared));

    let hit_ratios = REACHES.iter().enumerate().map(|(reach, (name, _, paper))| {
        Comparison::new(format!("hit ratio, {name}"), About(*paper), hits(reach))
    });
    let savings = [(1, 21.0), (2, 28.0)].map(|(reach, paper)| {
        let what = format!("transit saved, {}", REACHES[reach].0);
        Comparison::new(what, About(paper), spared(reach))
    });
    Findings {
        runs,
        figures: vec![figure],
        comparisons: hit_ratios.chain(savings).collect(),
    }
}
