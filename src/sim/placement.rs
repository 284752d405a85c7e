//! Fills a cache in advance, knowing the demand: the greedy MIN-COST and MAX-HIT placements of
//! Araldo, Mangili, Martignon and Rossi, "Cost-aware caching", algorithm 1.
//!
//! Invariant: the sizes placed add up to no more than the capacity.
//!
//! With equal sizes the placement is optimal. With unequal sizes it is a knapsack problem: objects
//! are placed in order of value per byte, and the result falls short of the optimum by at most one
//! object's value.

use crate::policy::MissPrice;

/// Objects in the order that a goal would store them, sorted once for any number of capacities.
pub struct Ranking<'a> {
    objects: Vec<PlacementObject>,
    prices: &'a [MissPrice],
    goal: PlacementGoal,
}

#[derive(Clone, Copy, Debug)]
pub struct PlacementObject {
    pub size: u64,
    /// The number of requests that storing the object would turn into hits.
    pub demand: f64,
    /// The cheapest link that reaches the object, as an index into the prices.
    pub link: usize,
}

/// The objective of a placement. Ties are broken by the other objective.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum PlacementGoal {
    MinCost,
    MaxHit,
}

/// The cost and hit ratio of a filled cache.
#[derive(Clone, Debug, PartialEq)]
pub struct PlacementResult {
    /// The cost of the requests for objects that are not stored.
    pub cost: f64,
    /// The fraction of requests that are for stored objects.
    pub hit_ratio: f64,
    /// The bytes stored for each link.
    pub stored: Vec<u64>,
}

impl<'a> Ranking<'a> {
    /// Every object's link must have a price.
    pub fn new(
        mut objects: Vec<PlacementObject>,
        prices: &'a [MissPrice],
        goal: PlacementGoal,
    ) -> Self {
        let value_per_byte = |object: &PlacementObject| {
            let size = object.size.max(1) as f64;
            let (cost, hits) = (object.potential_cost(prices) / size, object.demand / size);
            match goal {
                PlacementGoal::MinCost => (cost, hits),
                PlacementGoal::MaxHit => (hits, cost),
            }
        };
        objects.sort_unstable_by(|a, b| {
            let (a, b) = (value_per_byte(a), value_per_byte(b));
            b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1))
        });
        Self {
            objects,
            prices,
            goal,
        }
    }

    /// Stores, in order, each object that still fits and serves the goal.
    pub fn place(&self, capacity: u64) -> PlacementResult {
        let mut stored = vec![0; self.prices.len()];
        let (mut free_bytes, mut cost, mut hits, mut demand) = (capacity, 0.0, 0.0, 0.0);
        for object in &self.objects {
            let potential_cost = object.potential_cost(self.prices);
            // On a link with a negative price, storing an object loses income.
            let loses_income = self.goal == PlacementGoal::MinCost && potential_cost < 0.0;
            demand += object.demand;
            if object.size <= free_bytes && object.demand > 0.0 && !loses_income {
                free_bytes -= object.size;
                stored[object.link] += object.size;
                hits += object.demand;
            } else {
                cost += potential_cost;
            }
        }
        let hit_ratio = if demand > 0.0 { hits / demand } else { 0.0 };
        PlacementResult {
            cost,
            hit_ratio,
            stored,
        }
    }
}

impl PlacementObject {
    /// The cost of the object's requests if it is not stored.
    fn potential_cost(&self, prices: &[MissPrice]) -> f64 {
        let price = prices[self.link];
        self.demand * (price.per_byte * self.size as f64 + price.per_request)
    }
}

impl PlacementResult {
    /// A link's fraction of the bytes stored, from 0 to 1.
    pub fn share(&self, link: usize) -> f64 {
        self.stored[link] as f64 / self.stored.iter().sum::<u64>().max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    fn per_byte<const N: usize>(prices: [f64; N]) -> [MissPrice; N] {
        prices.map(|per_byte| MissPrice {
            per_byte,
            per_request: 0.0,
        })
    }

    fn object(size: u64, demand: f64, link: usize) -> PlacementObject {
        PlacementObject { size, demand, link }
    }

    /// The cost and the hits of every set of at most `slots` objects.
    fn every_choice(
        objects: &[PlacementObject],
        prices: &[MissPrice],
        slots: u32,
    ) -> Vec<(i64, i64)> {
        let outcome = |set: u32| {
            let (mut cost, mut hits) = (0, 0);
            for (index, object) in objects.iter().enumerate() {
                if set >> index & 1 == 1 {
                    hits += object.demand as i64;
                } else {
                    cost +=
                        (object.demand * prices[object.link].per_byte) as i64 * object.size as i64;
                }
            }
            (cost, hits)
        };
        let sets = 0..1_u32 << objects.len();
        sets.filter(|set| set.count_ones() <= slots)
            .map(outcome)
            .collect()
    }

    #[test]
    fn equal_sizes_are_placed_as_well_as_by_brute_force() {
        let prices = per_byte([-2.0, 0.0, 1.0, 2.0, 10.0]);
        let mut rng = SmallRng::seed_from_u64(1);
        for _ in 0..300 {
            let objects: Vec<_> = (0..rng.random_range(1..=9))
                .map(|_| object(4, rng.random_range(0..7).into(), rng.random_range(0..5)))
                .collect();
            let slots = rng.random_range(0..=9);
            let demand: f64 = objects.iter().map(|object| object.demand).sum();
            let greedy = |goal| {
                let placed =
                    Ranking::new(objects.clone(), &prices, goal).place(u64::from(slots) * 4);
                Some((
                    placed.cost as i64,
                    (placed.hit_ratio * demand).round() as i64,
                ))
            };
            let choices = every_choice(&objects, &prices, slots).into_iter();

            let cheapest = choices.clone().min_by_key(|&(cost, hits)| (cost, -hits));
            assert_eq!(
                greedy(PlacementGoal::MinCost),
                cheapest,
                "{objects:?} in {slots}"
            );
            let most_hits = choices.min_by_key(|&(cost, hits)| (-hits, cost));
            assert_eq!(
                greedy(PlacementGoal::MaxHit),
                most_hits,
                "{objects:?} in {slots}"
            );
        }
    }

    #[test]
    fn an_object_that_does_not_fit_is_skipped_for_smaller_ones() {
        let prices = per_byte([1.0, 10.0]);
        let objects = vec![object(60, 5.0, 1), object(50, 4.0, 1), object(20, 1.0, 0)];

        let placed = Ranking::new(objects, &prices, PlacementGoal::MinCost).place(100);

        assert_eq!((placed.cost, placed.hit_ratio), (2000.0, 0.6));
        assert_eq!((placed.share(0), placed.share(1)), (0.25, 0.75));
    }

    #[test]
    fn a_price_per_request_favours_small_objects() {
        let prices = [MissPrice {
            per_byte: 0.0,
            per_request: 1.0,
        }];
        let objects = vec![object(10, 3.0, 0), object(5, 2.0, 0), object(5, 2.0, 0)];

        assert_eq!(
            Ranking::new(objects, &prices, PlacementGoal::MinCost)
                .place(10)
                .cost,
            3.0
        );
    }

    #[test]
    fn no_demand_places_nothing() {
        let prices = per_byte([1.0]);
        let placed =
            Ranking::new(vec![object(1, 0.0, 0)], &prices, PlacementGoal::MaxHit).place(10);

        assert_eq!(
            (placed.cost, placed.hit_ratio, placed.share(0)),
            (0.0, 0.0, 0.0)
        );
    }
}
