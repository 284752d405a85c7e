//! The provisioning paper's figure 2: the MIN-COST placement against MAX-HIT.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

use super::Experiment;
use crate::lab::papers::campaign::Campaign;
use crate::lab::papers::figure::{Figure, Settings};
use crate::lab::papers::findings::Claim::{About, Words};
use crate::lab::papers::findings::{Comparison, Findings};
use crate::lab::papers::statistics::{percent, saving};
use crate::lab::placement::{Goal, Object, Ranking};
use crate::policy::MissPrice;

pub const EXPERIMENT: Experiment = Experiment {
    name: "provisioning",
    paper: "provisioning",
    about: "The minimum-cost placement against the maximum-hit placement, on 10^7 objects",
    unstated: &["Whether \"up to\" is of means or of single runs. Here: the largest mean."],
    run,
};

const CATALOG: u32 = 10_000_000;
const SKEWS: [f64; 2] = [0.8, 1.2];
const CACHES: [u64; 3] = [100, 1_000, 10_000];
const PRICE_RATIOS: [f64; 10] = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0];
/// Link 0 is free, link 1 is cheap, and this link is expensive.
const DEAR: usize = 2;

/// MIN-COST against MAX-HIT, as fractions.
struct Contrast {
    cost_saved: f64,
    hits_lost: f64,
    /// The expensive link's share of MIN-COST's cache.
    dear_share: f64,
}

/// By price ratio, then by size of cache.
type Run = [[Contrast; CACHES.len()]; PRICE_RATIOS.len()];

fn run(campaign: &Campaign) -> Findings {
    let count = campaign.runs(40);
    let results = SKEWS.map(|alpha| {
        let demands = zipf(CATALOG, alpha);
        let most = CACHES[CACHES.len() - 1];
        campaign.repeat_one(count, |seed| {
            let objects = assign(&demands, most, seed);
            PRICE_RATIOS.map(|ratio| contrast(&objects, ratio, CACHES))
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
        |it| it.dear_share,
    );
    let comparisons = vec![
        Comparison::new("the most that MIN-COST saves", About(30.0), saved.peak()),
        Comparison::new(
            "the most hits that MIN-COST loses",
            About(60.0),
            lost.peak(),
        ),
        Comparison::new(
            "the expensive link's largest share of the cache",
            Words("most"),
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
fn assign(demands: &[f64], most: u64, seed: u64) -> Vec<Object> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut tails = [0, 1, DEAR].map(|link| Object {
        size: u64::MAX,
        demand: 0.0,
        link,
    });
    let (mut objects, mut counts) = (Vec::new(), [0; 3]);
    for &demand in demands {
        let link = cheapest_link(&mut rng);
        if counts[link] < most {
            counts[link] += 1;
            objects.push(Object {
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
        first_heads @ ..=DEAR => first_heads,
        _ => rng.random_range(0..=DEAR),
    }
}

fn contrast<const N: usize>(
    objects: &[Object],
    price_ratio: f64,
    caches: [u64; N],
) -> [Contrast; N] {
    let prices = [0.0, 1.0, price_ratio].map(|per_request| MissPrice {
        per_byte: 0.0,
        per_request,
    });
    let [by_cost, by_hits] =
        [Goal::MinCost, Goal::MaxHit].map(|goal| Ranking::new(objects.to_vec(), &prices, goal));
    caches.map(|cache| {
        let (min_cost, max_hit) = (by_cost.place(cache), by_hits.place(cache));
        Contrast {
            cost_saved: saving(max_hit.cost, min_cost.cost),
            hits_lost: saving(max_hit.hit_ratio, min_cost.hit_ratio),
            dear_share: min_cost.share(DEAR),
        }
    })
}

fn figure(
    name: &'static str,
    title: &str,
    results: &[Vec<Run>],
    of: fn(&Contrast) -> f64,
) -> Figure {
    let mut figure = Figure::new(
        name,
        title,
        "price ratio",
        Settings::Linear(PRICE_RATIOS.into()),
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
        let [[lumped], [whole]] =
            [50, u64::MAX].map(|most| contrast(&assign(&demands, most, 1), 7.0, [50]));

        assert!(whole.cost_saved > 0.0 && whole.hits_lost > 0.0);
        assert!((lumped.cost_saved - whole.cost_saved).abs() < 1e-9);
        assert!((lumped.hits_lost - whole.hits_lost).abs() < 1e-9);
        assert_eq!(lumped.dear_share, whole.dear_share);
    }

    #[test]
    fn links_are_cheapest_for_13_7_and_4_objects_in_24() {
        let (mut rng, mut counts) = (Xoshiro256PlusPlus::seed_from_u64(1), [0_u32; 3]);
        (0..48_000).for_each(|_| counts[cheapest_link(&mut rng)] += 1);

        assert_eq!(counts.map(|count| (count + 500) / 1_000), [26, 14, 8]);
    }
}
