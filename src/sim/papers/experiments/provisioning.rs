//! The provisioning paper's figure 2: the MIN-COST placement against MAX-HIT.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use super::Experiment;
use crate::policy::MissPrice;
use crate::sim::papers::figure::{Figure, ParameterValues};
use crate::sim::papers::findings::PaperClaim::{About, Qualitative};
use crate::sim::papers::findings::{Findings, PaperComparison};
use crate::sim::papers::runner::ExperimentRunner;
use crate::sim::papers::statistics::{percent, saving};
use crate::sim::placement::{PlacementGoal, PlacementObject, Ranking};

pub const EXPERIMENT: Experiment = Experiment {
    name: "provisioning",
    paper: "provisioning",
    about: "The minimum-cost placement against the maximum-hit placement, on 10^7 objects",
    assumptions: &["Whether \"up to\" is of means or of single runs. Here: the largest mean."],
    run,
};

const CATALOG: u32 = 10_000_000;
const SKEWS: [f64; 2] = [0.8, 1.2];
const CACHES: [u64; 3] = [100, 1_000, 10_000];
const PRICE_RATIOS: [f64; 10] = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0];
/// Link 0 is free, link 1 is cheap, and this link is expensive.
const EXPENSIVE_LINK: usize = 2;

/// MIN-COST against MAX-HIT, as fractions.
struct PlacementComparison {
    cost_saved: f64,
    hits_lost: f64,
    /// The expensive link's share of MIN-COST's cache.
    expensive_share: f64,
}

/// By price ratio, then by size of cache.
type ProvisioningRun = [[PlacementComparison; CACHES.len()]; PRICE_RATIOS.len()];

fn run(runner: &ExperimentRunner) -> Findings {
    let count = runner.runs(40);
    let results = SKEWS.map(|alpha| {
        let demands = zipf(CATALOG, alpha);
        let max_objects = CACHES[CACHES.len() - 1];
        runner.repeat_one(count, |seed| {
            let objects = assign(&demands, max_objects, seed);
            PRICE_RATIOS.map(|ratio| compare_placements(&objects, ratio, CACHES))
        })
    });

    let saved = figure(
        "provisioning-saving",
        "The bill that MIN-COST saves over MAX-HIT",
        &results,
        |it| it.cost_saved,
    );
    let lost = figure(
        "provisioning-hits",
        "The hits that MIN-COST loses to MAX-HIT",
        &results,
        |it| it.hits_lost,
    );
    let share = figure(
        "provisioning-share",
        "The expensive link's share of MIN-COST's cache",
        &results,
        |it| it.expensive_share,
    );
    let comparisons = vec![
        PaperComparison::new("the most that MIN-COST saves", About(30.0), saved.peak()),
        PaperComparison::new(
            "the most hits that MIN-COST loses",
            About(60.0),
            lost.peak(),
        ),
        PaperComparison::new(
            "the expensive link's largest share of the cache",
            Qualitative("most"),
            share.peak(),
        ),
    ];
    Findings {
        runs: count,
        figures: vec![saved, lost, share],
        comparisons,
    }
}

fn zipf(catalog: u32, alpha: f64) -> Vec<f64> {
    (1..=catalog)
        .map(|rank| f64::from(rank).powf(-alpha))
        .collect()
}

/// Assigns each object to a link. A cache of up to `max_objects` objects only ever stores a link's
/// `max_objects` most popular ones, so the rest of each link's demand is merged into one object
/// that is too large to store.
fn assign(demands: &[f64], max_objects: u64, seed: u64) -> Vec<PlacementObject> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut tails = [0, 1, EXPENSIVE_LINK].map(|link| PlacementObject {
        size: u64::MAX,
        demand: 0.0,
        link,
    });
    let (mut objects, mut counts) = (Vec::new(), [0; 3]);
    for &demand in demands {
        let link = cheapest_link(&mut rng);
        if counts[link] < max_objects {
            counts[link] += 1;
            objects.push(PlacementObject {
                size: 1,
                demand,
                link,
            });
        } else {
            tails[link].demand += demand;
        }
    }
    objects.extend(tails);
    objects
}

/// Each link reaches an object with probability 1/2. If none does, a link is picked at random.
fn cheapest_link(rng: &mut impl Rng) -> usize {
    match rng.next_u32().trailing_zeros() as usize {
        first_heads @ ..=EXPENSIVE_LINK => first_heads,
        _ => rng.random_range(0..=EXPENSIVE_LINK),
    }
}

fn compare_placements<const N: usize>(
    objects: &[PlacementObject],
    price_ratio: f64,
    caches: [u64; N],
) -> [PlacementComparison; N] {
    let prices = [0.0, 1.0, price_ratio].map(|per_request| MissPrice {
        per_byte: 0.0,
        per_request,
    });
    let [by_cost, by_hits] = [PlacementGoal::MinCost, PlacementGoal::MaxHit]
        .map(|goal| Ranking::new(objects.to_vec(), &prices, goal));
    caches.map(|cache| {
        let (min_cost, max_hit) = (by_cost.place(cache), by_hits.place(cache));
        PlacementComparison {
            cost_saved: saving(max_hit.cost, min_cost.cost),
            hits_lost: saving(max_hit.hit_ratio, min_cost.hit_ratio),
            expensive_share: min_cost.share(EXPENSIVE_LINK),
        }
    })
}

fn figure(
    name: &'static str,
    title: &str,
    results: &[Vec<ProvisioningRun>],
    of: fn(&PlacementComparison) -> f64,
) -> Figure {
    let mut figure = Figure::new(
        name,
        title,
        "price ratio",
        ParameterValues::Linear(PRICE_RATIOS.into()),
    );
    for (alpha, runs) in SKEWS.iter().zip(results) {
        for (size, cache) in CACHES.iter().enumerate() {
            let estimates =
                (0..PRICE_RATIOS.len()).map(|ratio| percent(runs, |run| of(&run[ratio][size])));
            figure.add(format!("α {alpha}, cache {cache:e}"), estimates);
        }
    }
    figure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lumping_the_unpopular_objects_together_changes_nothing() {
        let demands = zipf(3_000, 0.8);
        let [[lumped], [whole]] = [50, u64::MAX]
            .map(|max_objects| compare_placements(&assign(&demands, max_objects, 1), 7.0, [50]));

        assert!(whole.cost_saved > 0.0 && whole.hits_lost > 0.0);
        assert!((lumped.cost_saved - whole.cost_saved).abs() < 1e-9);
        assert!((lumped.hits_lost - whole.hits_lost).abs() < 1e-9);
        assert_eq!(lumped.expensive_share, whole.expensive_share);
    }

    #[test]
    fn links_are_cheapest_for_13_7_and_4_objects_in_24() {
        let (mut rng, mut counts) = (Xoshiro256PlusPlus::seed_from_u64(1), [0_u32; 3]);
        (0..48_000).for_each(|_| counts[cheapest_link(&mut rng)] += 1);

        assert_eq!(counts.map(|count| (count + 500) / 1_000), [26, 14, 8]);
    }
}
