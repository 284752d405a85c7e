//! The conference paper's figure 7: the prices given to a cache are quantised to a few bits.

use super::Experiment;
use crate::lab::cache::Cache;
use crate::lab::contender::Contender::Proxy;
use crate::lab::outcome::{Outcome, per_byte};
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::che::Model;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{AtMost, Words};
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::statistics::{largest, percent, percent_overall};
use crate::lab::zipf::Scenario;
use crate::policy::Kind::{self, Coa, CoaLearned};

pub const EXPERIMENT: Experiment = Experiment {
    name: "price-tags",
    paper: "coa-conference",
    about: "The loss when prices are rounded to a few bits",
    unstated: &[
        "The rounding beyond one bit. Here: to the nearest of evenly spaced levels from 0 to 10.",
        "Whether the loss is relative. Here: a difference of cost fractions, like its other figures.",
    ],
    run,
};

/// The widths of the price tag, in bits.
const BITS: [u32; 3] = [1, 2, 4];
const DEAREST: f64 = 10.0;

/// For each tag width, the increase in the cost fraction compared with exact prices.
struct Losses {
    coa: Vec<f64>,
    learned: Vec<f64>,
    /// The modelled losses for `coa`. The smallest losses are below the noise of a simulation.
    modelled: Vec<f64>,
}

fn run(campaign: &Campaign) -> Findings {
    let count = campaign.runs(3);
    let cheap_prices: Vec<_> = (1..=10).map(f64::from).collect();
    let results = campaign.repeat(count, &cheap_prices, |&cheap, seed| {
        let scenario = Scenario {
            prices: vec![0.0, cheap, DEAREST],
            ..campaign.scenario.clone()
        };
        Losses {
            coa: simulated(&scenario, Coa, seed),
            learned: simulated(&campaign.shortened(&scenario), CoaLearned, seed),
            modelled: modelled(&scenario, seed),
        }
    });

    let title = "The rise in coa's cost fraction when prices are rounded to a few bits";
    let settings = Settings::Linear(cheap_prices);
    let mut figure = Figure::new("price-tags", title, "cheap price", settings);
    for (width, bits) in BITS.into_iter().enumerate() {
        let loss = |runs: &Vec<Losses>| percent(runs, |run| run.coa[width]);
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
fn compare(results: &[Vec<Losses>], width: usize, bound: f64) -> [Comparison; 3] {
    let what = |which, how| format!("{which} loss with {} bits, {how}", BITS[width]);
    let mean = |of: fn(&Losses) -> &[f64]| percent_overall(results, |run| of(run)[width]);
    let (coa, learned) = (mean(|run| &run.coa), mean(|run| &run.learned));
    let modelled = mean(|run| &run.modelled);
    let at_price = |runs: &Vec<Losses>| percent(runs, |run| run.modelled[width]);
    let worst = largest(results.iter().map(at_price));
    [
        Comparison::new(what("mean", "simulated"), AtMost(bound), coa).learned(learned),
        Comparison::new(what("mean", "modelled"), AtMost(bound), modelled),
        Comparison::new(what("worst", "modelled"), Words("not given"), worst),
    ]
}

fn simulated(scenario: &Scenario, policy: Kind, seed: u64) -> Vec<f64> {
    let caches = as_told(scenario).map(|told| Cache::new(Proxy(policy), &told.setup(seed)));
    losses(scenario, &scenario.replay(caches.collect(), seed, &|_| {}))
}

fn modelled(scenario: &Scenario, seed: u64) -> Vec<f64> {
    let model = Model::new(scenario, seed);
    let outcomes = as_told(scenario).map(|told| model.coa(&told.prices));
    losses(scenario, &outcomes.collect::<Vec<_>>())
}

/// The scenario with exact prices, then with prices quantised to each tag width.
fn as_told(scenario: &Scenario) -> impl Iterator<Item = Scenario> {
    let tagged = BITS.map(|bits| {
        let prices = scenario
            .prices
            .iter()
            .map(|&price| tag(price, bits))
            .collect();
        Scenario {
            prices,
            ..scenario.clone()
        }
    });
    [scenario.clone()].into_iter().chain(tagged)
}

/// The bill uses the true prices, not the quantised prices that the cache was given.
fn losses(scenario: &Scenario, outcomes: &[Outcome]) -> Vec<f64> {
    let cost = |outcome: &Outcome| outcome.cost_fraction(&per_byte(&scenario.prices));
    outcomes[1..]
        .iter()
        .map(|tagged| cost(tagged) - cost(&outcomes[0]))
        .collect()
}

/// The nearest price that can be represented in `bits` bits.
fn tag(price: f64, bits: u32) -> f64 {
    let steps = f64::from((1_u32 << bits) - 1);
    (price / DEAREST * steps).round() / steps * DEAREST
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bit_divides_prices_at_five_as_in_the_paper() {
        assert_eq!(
            [0.0, 4.0, 5.0, 10.0].map(|price| tag(price, 1)),
            [0.0, 0.0, 10.0, 10.0]
        );
        assert_eq!(
            [1.0, 2.0, 6.0, 9.0].map(|price| (tag(price, 2) * 0.3).round()),
            [0.0, 1.0, 2.0, 3.0]
        );
    }
}
