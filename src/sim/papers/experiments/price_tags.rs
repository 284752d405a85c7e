//! The conference paper's figure 7: the prices given to a cache are quantised to a few bits.

use super::Experiment;
use crate::policy::Kind::{self, Coa, CoaLearned};
use crate::sim::cache::SimCache;
use crate::sim::papers::che::CheModel;
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{AtMost, Qualitative};
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{largest, percent, percent_overall};
use crate::sim::sim_policy::SimPolicy::Proxy;
use crate::sim::stats::{SimStats, per_byte};
use crate::sim::zipf::ZipfScenario;

pub const EXPERIMENT: Experiment = Experiment {
    name: "price-tags",
    paper: "coa-conference",
    about: "The loss when prices are rounded to a few bits",
    assumptions: &[
        "The rounding beyond one bit. Here: to the nearest of evenly spaced levels from 0 to 10.",
        "Whether the loss is relative. Here: a difference of cost fractions, like its other figures.",
    ],
    run,
};

/// The widths of the price tag, in bits.
const BITS: [u32; 3] = [1, 2, 4];
const MAX_PRICE: f64 = 10.0;

/// For each tag width, the increase in the cost fraction compared with exact prices.
struct QuantisationLosses {
    coa: Vec<f64>,
    learned: Vec<f64>,
    /// The modelled losses for `coa`. The smallest losses are below the noise of a simulation.
    modelled: Vec<f64>,
}

fn run(runner: &ExperimentRunner) -> Findings {
    let count = runner.runs(3);
    let cheap_prices: Vec<_> = (1..=10).map(f64::from).collect();
    let results = runner.repeat(count, &cheap_prices, |&cheap, seed| {
        let scenario = ZipfScenario {
            prices: vec![0.0, cheap, MAX_PRICE],
            ..runner.scenario.clone()
        };
        QuantisationLosses {
            coa: simulated(&scenario, Coa, seed),
            learned: simulated(&runner.shortened(&scenario), CoaLearned, seed),
            modelled: modelled(&scenario, seed),
        }
    });

    let title = "The rise in coa's cost fraction when prices are rounded to a few bits";
    let settings = ParameterValues::Linear(cheap_prices);
    let mut figure = Figure::new("price-tags", title, "cheap price", settings);
    for (width, bits) in BITS.into_iter().enumerate() {
        let loss = |runs: &Vec<QuantisationLosses>| percent(runs, |run| run.coa[width]);
        figure.add(format!("{bits}-bit tags"), results.iter().map(loss));
    }
    let comparisons = [compare(&results, 1, 1.0), compare(&results, 2, 0.1)];
    Findings {
        runs: count,
        figures: vec![figure],
        comparisons: comparisons.into_iter().flatten().collect(),
    }
}

/// Compares the losses at one tag width with the paper's bound on their mean.
fn compare(results: &[Vec<QuantisationLosses>], width: usize, bound: f64) -> [PaperComparison; 3] {
    let what = |which, how| format!("{which} loss with {} bits, {how}", BITS[width]);
    let mean =
        |of: fn(&QuantisationLosses) -> &[f64]| percent_overall(results, |run| of(run)[width]);
    let (coa, learned) = (mean(|run| &run.coa), mean(|run| &run.learned));
    let modelled = mean(|run| &run.modelled);
    let at_price = |runs: &Vec<QuantisationLosses>| percent(runs, |run| run.modelled[width]);
    let worst = largest(results.iter().map(at_price));
    [
        PaperComparison::new(what("mean", "simulated"), AtMost(bound), coa).learned(learned),
        PaperComparison::new(what("mean", "modelled"), AtMost(bound), modelled),
        PaperComparison::new(what("worst", "modelled"), Qualitative("not given"), worst),
    ]
}

fn simulated(scenario: &ZipfScenario, policy: Kind, seed: u64) -> Vec<f64> {
    let caches = quantised_scenarios(scenario)
        .map(|quantised| SimCache::new(Proxy(policy), &quantised.cache_config(seed)));
    losses(scenario, &scenario.replay(caches.collect(), seed, &|_| {}))
}

fn modelled(scenario: &ZipfScenario, seed: u64) -> Vec<f64> {
    let model = CheModel::new(scenario, seed);
    let outcomes = quantised_scenarios(scenario).map(|quantised| model.coa(&quantised.prices));
    losses(scenario, &outcomes.collect::<Vec<_>>())
}

/// The scenario with exact prices, then with prices quantised to each tag width.
fn quantised_scenarios(scenario: &ZipfScenario) -> impl Iterator<Item = ZipfScenario> {
    let tagged = BITS.map(|bits| {
        let prices = scenario
            .prices
            .iter()
            .map(|&price| quantise(price, bits))
            .collect();
        ZipfScenario {
            prices,
            ..scenario.clone()
        }
    });
    [scenario.clone()].into_iter().chain(tagged)
}

/// The bill uses the true prices, not the quantised prices that the cache was given.
fn losses(scenario: &ZipfScenario, outcomes: &[SimStats]) -> Vec<f64> {
    let cost = |outcome: &SimStats| outcome.cost_fraction(&per_byte(&scenario.prices));
    outcomes[1..]
        .iter()
        .map(|tagged| cost(tagged) - cost(&outcomes[0]))
        .collect()
}

/// The nearest price that can be represented in `bits` bits.
fn quantise(price: f64, bits: u32) -> f64 {
    let steps = f64::from((1_u32 << bits) - 1);
    (price / MAX_PRICE * steps).round() / steps * MAX_PRICE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bit_divides_prices_at_five_as_in_the_paper() {
        assert_eq!(
            [0.0, 4.0, 5.0, 10.0].map(|price| quantise(price, 1)),
            [0.0, 0.0, 10.0, 10.0]
        );
        assert_eq!(
            [1.0, 2.0, 6.0, 9.0].map(|price| (quantise(price, 2) * 0.3).round()),
            [0.0, 1.0, 2.0, 3.0]
        );
    }
}
