//! The journal paper's table II and figures 10 to 14: one parameter varied at a time.

use super::Experiment;
use crate::policy::Kind::{Coa, CoaLearned, Uniform};
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{About, Qualitative};
use crate::sim::papers::findings::{Findings, NotRun, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{largest, percent, percent_overall, saving};
use crate::sim::sim_policy::SimPolicy::{IdealCoa, Proxy};
use crate::sim::stats::{Estimate, SimStats, per_byte};
use crate::sim::zipf::ZipfScenario;

pub const EXPERIMENT: Experiment = Experiment {
    name: "sweeps",
    paper: "coa-journal",
    about: "The saving by skew, price ratio, catalog split, catalog size and scale",
    assumptions: &[
        "How the average weighs the settings. Here: each setting that was run counts once.",
        "Which 13 of the 16 possible splits. Here: those that use at least two links.",
        "The warm-up of other sizes of cache. Here: 2,000 requests for each object that fits.",
    ],
    run,
};

/// The cost fractions of one run.
struct PolicyCosts {
    uniform: f64,
    coa: f64,
    learned: f64,
    ideal: f64,
}

/// The label of a parameter value, and the scenario with that value.
type NamedScenario = (String, ZipfScenario);

fn run(runner: &ExperimentRunner) -> Findings {
    let (runs, base) = (runner.runs(4), &runner.scenario);
    let mut figures = Vec::new();
    let mut sweep = |name, parameter, settings: Vec<NamedScenario>| {
        let results = runner.repeat(runs, &settings, |(_, scenario), seed| {
            costs(runner, scenario, seed)
        });
        figures.push(figure(name, parameter, &settings, &results));
        results
    };
    let skews = sweep("skew", "skew", skews(base));
    let ratios = sweep("price-ratio", "price ratio", price_ratios(base));
    let splits = sweep("split", "split (free:cheap:expensive)", splits(base));
    let catalogs = sweep("catalog", "catalog size", catalogs(base));
    let scales = sweep("scale", "scale", scales(base, runner.full));

    let extremes = extremes(&splits, &scales);
    let all = [skews, ratios, splits, catalogs, scales]
        .into_iter()
        .flatten();
    let comparisons = averages(&all.collect::<Vec<_>>())
        .into_iter()
        .chain(extremes)
        .collect();
    Findings {
        runs,
        figures,
        comparisons,
    }
}

fn skews(base: &ZipfScenario) -> Vec<NamedScenario> {
    let setting = |alpha: f64| {
        let scenario = ZipfScenario {
            alpha,
            ..base.clone()
        };
        (alpha.to_string(), scenario)
    };
    [0.8, 1.0, 1.2].map(setting).into()
}

fn price_ratios(base: &ZipfScenario) -> Vec<NamedScenario> {
    let setting = |expensive: f64| {
        let scenario = ZipfScenario {
            prices: vec![0.0, 1.0, expensive],
            ..base.clone()
        };
        (expensive.to_string(), scenario)
    };
    [1.0, 2.0, 5.0, 10.0, 100.0].map(setting).into()
}

/// Thirds, and every way to give four quarters to at least two links.
fn splits(base: &ZipfScenario) -> Vec<NamedScenario> {
    let setting = |split @ [free, cheap, expensive]: [u8; 3]| {
        let scenario = ZipfScenario {
            split: split.map(f64::from).into(),
            ..base.clone()
        };
        (format!("{free}:{cheap}:{expensive}"), scenario)
    };
    let with_expensive =
        |expensive| (0..=4 - expensive).map(move |cheap| [4 - expensive - cheap, cheap, expensive]);
    let quarters = (0..=4)
        .flat_map(with_expensive)
        .filter(|split| !split.contains(&4));
    [[1; 3]].into_iter().chain(quarters).map(setting).collect()
}

fn catalogs(base: &ZipfScenario) -> Vec<NamedScenario> {
    let setting = |times| {
        let scenario = ZipfScenario {
            catalog: base.catalog * times,
            ..base.clone()
        };
        (format!("{:e}", base.catalog * times), scenario)
    };
    [1, 10, 100, 1_000].map(setting).into()
}

/// The cache and the catalog grow together, from a tenth of the default.
fn scales(base: &ZipfScenario, full: bool) -> Vec<NamedScenario> {
    let setting = |decades| {
        let scaled = |size| size * 10_u64.pow(decades) / 10;
        let (cache, catalog) = (scaled(base.cache), scaled(base.catalog));
        let scenario = ZipfScenario {
            cache,
            catalog,
            warm_up: scaled(base.warm_up),
            ..base.clone()
        };
        (format!("{cache:e} of {catalog:e}"), scenario)
    };
    (0..if full { 5 } else { 3 }).map(setting).collect()
}

fn costs(runner: &ExperimentRunner, scenario: &ZipfScenario, seed: u64) -> PolicyCosts {
    let cost = |outcome: &SimStats| outcome.cost_fraction(&per_byte(&scenario.prices));
    let papers = scenario.run(&[Proxy(Uniform), Proxy(Coa), IdealCoa], seed, &|_| {});
    let shortened = runner.shortened(scenario);
    PolicyCosts {
        uniform: cost(&papers[0]),
        coa: cost(&papers[1]),
        ideal: cost(&papers[2]),
        learned: cost(&shortened.run(&[Proxy(CoaLearned)], seed, &|_| {})[0]),
    }
}

/// The paper's achieved saving, for one of the policies.
fn achieved(runs: &[PolicyCosts], cost: fn(&PolicyCosts) -> f64) -> Estimate {
    percent(runs, |run| saving(run.uniform, cost(run)))
}

fn figure(
    name: &'static str,
    parameter: &'static str,
    settings: &[NamedScenario],
    results: &[Vec<PolicyCosts>],
) -> Figure {
    let title = format!("The saving over uniform, by {parameter}");
    let settings = ParameterValues::named(settings.iter().map(|(name, _)| name));
    let mut figure = Figure::new(name, title, parameter, settings);
    let each = |cost| results.iter().map(move |runs| achieved(runs, cost));
    figure.add(Coa, each(|run| run.coa));
    figure.add(CoaLearned, each(|run| run.learned));
    figure.add(IdealCoa, each(|run| run.ideal));
    figure
}

fn averages(all: &[Vec<PolicyCosts>]) -> [PaperComparison; 2] {
    let average = |what, paper, measure: fn(&PolicyCosts, f64) -> f64| {
        let coa = percent_overall(all, |run| measure(run, run.coa));
        let learned = percent_overall(all, |run| measure(run, run.learned));
        PaperComparison::new(what, About(paper), coa).learned(learned)
    };
    let achieved = |run: &PolicyCosts, cost| saving(run.uniform, cost);
    let potential = |run: &PolicyCosts, cost| saving(cost, run.ideal);
    [
        average("coa saves over uniform, on average", 13.0, achieved),
        average(
            "ideal-coa saves a further (coa-conference)",
            10.0,
            potential,
        ),
    ]
}

fn extremes(splits: &[Vec<PolicyCosts>], scales: &[Vec<PolicyCosts>]) -> [PaperComparison; 4] {
    let best = |cost| largest(splits.iter().map(|runs| achieved(runs, cost)));
    let (coa, learned) = (best(|run| run.coa), best(|run| run.learned));
    let at_scale = |index: usize, paper| {
        let what = format!(
            "the saving with 10^{} of 10^{} objects",
            index + 2,
            index + 4
        );
        let saved = |cost| scales.get(index).map(|runs| achieved(runs, cost));
        let ours = saved(|run| run.coa).ok_or(NotRun::NeedsFull);
        PaperComparison::attempted(what, paper, ours).learned(saved(|run| run.learned))
    };
    [
        PaperComparison::new("the saving at the best split", About(27.0), coa).learned(learned),
        at_scale(0, About(17.0)),
        at_scale(3, Qualitative("11 to 17%")),
        at_scale(4, About(11.0)),
    ]
}
