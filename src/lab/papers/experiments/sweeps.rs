//! The journal paper's table II and figures 10 to 14: one parameter varied at a time.

use super::Experiment;
use crate::lab::contender::Contender::{IdealCoa, Proxy};
use crate::lab::outcome::per_byte;
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{self, About, Words};
use crate::lab::papers::findings::{Comparison, Findings, NotRun};
use crate::lab::papers::statistics::{largest, percent, percent_overall, saving};
use crate::lab::zipf::Scenario;
use crate::policy::Kind::{Coa, CoaLearned, Uniform};

pub const EXPERIMENT: Experiment = Experiment {
    name: "sweeps",
    paper: "coa-journal",
    about: "The saving by skew, price ratio, catalog split, catalog size and scale",
    unstated: &[
        "How the average weighs the settings. Here: each setting that was run counts once.",
        "Which 13 of the 16 possible splits. Here: those that use at least two links.",
        "The warm-up of other sizes of cache. Here: 2,000 requests for each object that fits.",
    ],
    run,
};

struct Sweep {
    name: &'static str,
    parameter: &'static str,
    settings: Vec<(String, Scenario)>,
}

/// The cost fractions of one run.
struct Costs {
    uniform: f64,
    coa: f64,
    learned: f64,
    ideal: f64,
}

fn run(campaign: &Campaign) -> Findings {
    let count = campaign.runs(4);
    let sweeps = sweeps(campaign);
    let settings: Vec<_> = sweeps.iter().flat_map(|sweep| &sweep.settings).collect();
    let results = campaign.repeat(count, &settings, |(_, scenario), seed| {
        costs(campaign, scenario, seed)
    });

    let mut rest = &results[..];
    let by_sweep = sweeps
        .each_ref()
        .map(|sweep| rest.split_off(..sweep.settings.len()).unwrap_or_default());
    let [_, _, splits, _, scales] = by_sweep;
    let mean = |what, figure, of: fn(&Costs, f64) -> f64| {
        Comparison::new(
            what,
            About(figure),
            percent_overall(&results, |run| of(run, run.coa)),
        )
        .learned(percent_overall(&results, |run| of(run, run.learned)))
    };
    let best_split = |of: fn(&Costs) -> f64| {
        largest(
            splits
                .iter()
                .map(|runs| percent(runs, |run| run.achieved(of(run)))),
        )
    };
    let comparisons = vec![
        mean("coa saves over uniform, on average", 13.0, Costs::achieved),
        mean(
            "ideal-coa would save a further (coa-conference)",
            10.0,
            Costs::potential,
        ),
        Comparison::new(
            "the saving at the best split",
            About(27.0),
            best_split(|run| run.coa),
        )
        .learned(best_split(|run| run.learned)),
        at_scale(
            "the saving with 10^2 of 10^4 objects",
            About(17.0),
            scales.first(),
        ),
        at_scale(
            "the saving with 10^5 of 10^7 objects",
            Words("11 to 17%"),
            scales.get(3),
        ),
        at_scale(
            "the saving with 10^6 of 10^8 objects",
            About(11.0),
            scales.get(4),
        ),
    ];
    let figures = sweeps
        .iter()
        .zip(by_sweep)
        .map(|(sweep, results)| figure(sweep, results))
        .collect();
    Findings {
        runs: count,
        figures,
        comparisons,
    }
}

fn sweeps(campaign: &Campaign) -> [Sweep; 5] {
    let base = || campaign.scenario.clone();
    let skews = [0.8, 1.0, 1.2].map(|alpha| (alpha.to_string(), Scenario { alpha, ..base() }));
    let ratios = [1.0, 2.0, 5.0, 10.0, 100.0].map(|dear| {
        (
            dear.to_string(),
            Scenario {
                prices: vec![0.0, 1.0, dear],
                ..base()
            },
        )
    });
    let splits = splits().map(|split @ [free, cheap, dear]| {
        (
            format!("{free}:{cheap}:{dear}"),
            Scenario {
                split: split.map(f64::from).into(),
                ..base()
            },
        )
    });
    let catalogs = [1, 10, 100, 1_000].map(|times| {
        let catalog = base().catalog * times;
        (format!("{catalog:e}"), Scenario { catalog, ..base() })
    });
    let scales = (0..if campaign.full { 5 } else { 3 }).map(|decades| {
        let [cache, catalog, warm_up] = [base().cache, base().catalog, base().warm_up]
            .map(|size| size * 10_u64.pow(decades) / 10);
        (
            format!("{cache:e} of {catalog:e}"),
            Scenario {
                cache,
                catalog,
                warm_up,
                ..base()
            },
        )
    });
    let sweep = |name, parameter, settings| Sweep {
        name,
        parameter,
        settings,
    };
    [
        sweep("skew", "skew", skews.into()),
        sweep("price-ratio", "price ratio", ratios.into()),
        sweep("split", "split (free:cheap:dear)", splits.collect()),
        sweep("catalog", "catalog size", catalogs.into()),
        sweep("scale", "scale (cache of catalog)", scales.collect()),
    ]
}

/// Thirds, and every way to give four quarters to at least two links.
fn splits() -> impl Iterator<Item = [u8; 3]> {
    let quarters =
        (0..=4).flat_map(|dear| (0..=4 - dear).map(move |cheap| [4 - dear - cheap, cheap, dear]));
    [[1; 3]]
        .into_iter()
        .chain(quarters.filter(|split| !split.contains(&4)))
}

fn costs(campaign: &Campaign, scenario: &Scenario, seed: u64) -> Costs {
    let mut outcomes = scenario.run(&[Proxy(Uniform), Proxy(Coa), IdealCoa], seed, &|_| {});
    outcomes.extend(
        campaign
            .shortened(scenario)
            .run(&[Proxy(CoaLearned)], seed, &|_| {}),
    );
    let [uniform, coa, ideal, learned] =
        [0, 1, 2, 3].map(|index| outcomes[index].cost_fraction(&per_byte(&scenario.prices)));
    Costs {
        uniform,
        coa,
        learned,
        ideal,
    }
}

impl Costs {
    /// The paper's achieved saving, for a policy of this cost.
    fn achieved(&self, cost: f64) -> f64 {
        saving(self.uniform, cost)
    }

    /// The paper's potential saving, for a policy of this cost.
    fn potential(&self, cost: f64) -> f64 {
        saving(cost, self.ideal)
    }
}

fn at_scale(what: &str, paper: Claim, runs: Option<&Vec<Costs>>) -> Comparison {
    let saved = |of: fn(&Costs) -> f64| runs.map(|runs| percent(runs, |run| run.achieved(of(run))));
    Comparison::attempted(what, paper, saved(|run| run.coa).ok_or(NotRun::NeedsFull))
        .learned(saved(|run| run.learned))
}

fn figure(sweep: &Sweep, results: &[Vec<Costs>]) -> Figure {
    let title = format!("The saving over uniform, by {}", sweep.parameter);
    let settings = Settings::named(sweep.settings.iter().map(|(name, _)| name));
    let mut figure = Figure::new(sweep.name, title, sweep.parameter, settings);
    let saved = |of: fn(&Costs) -> f64| {
        results
            .iter()
            .map(move |runs| percent(runs, |run| run.achieved(of(run))))
    };
    figure.add(Coa, saved(|run| run.coa));
    figure.add(CoaLearned, saved(|run| run.learned));
    figure.add(IdealCoa, saved(|run| run.ideal));
    figure
}
