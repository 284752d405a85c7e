//! Small seeded tests of each guarantee of `coa-learned`.

use super::*;
use crate::policy::tests::{item, of, per_byte, priced, request, zipf};
use crate::policy::{self, Kind};

#[test]
fn a_full_cache_keeps_what_costs_most_to_fetch_again() {
    let (logo, map) = (item(1, 1_000_000, 0), item(2, 1_000_000, 1));
    for order in [[map, logo], [logo, map]] {
        let mut cache = learned(1_500_000, &[1e-11, 9e-11]);
        assert_eq!(order.map(|item| request(cache.as_mut(), item)), [false; 2]);
        assert!(request(cache.as_mut(), map));
    }
}

#[test]
fn free_items_fill_unused_space_and_are_evicted_first() {
    let mut cache = learned(20, &[0.0, 1.0]);
    let mut offer = |number, route| cache.miss(item(number, 10, route), &mut Vec::new());
    assert_eq!(
        [offer(1, 0), offer(2, 0), offer(3, 1), offer(4, 1)],
        [Admission::Admitted; 4]
    );
    assert_eq!(offer(1, 0), Admission::Refused(Refusal::Free));
}

#[test]
fn an_item_with_a_negative_price_is_not_admitted() {
    let mut cache = learned(1_000, &[-1.0]);
    let admission = cache.miss(item(1, 10, 0), &mut Vec::new());
    assert_eq!(admission, Admission::Refused(Refusal::Free));
}

#[test]
fn a_price_per_request_favours_small_items() {
    let mut cache = learned(100, &[]);
    cache.set_price(
        RouteId(0),
        MissPrice {
            per_byte: 0.0,
            per_request: 1.0,
        },
    );
    let (large, small) = (item(1, 100, 0), item(2, 5, 0));
    for item in [large, large, small, large] {
        request(cache.as_mut(), item);
    }
    assert!(cache.holds(small.id) && !cache.holds(large.id));
}

#[test]
fn a_refusal_evicts_nothing() {
    let mut cache = learned(100, &[0.0, 1.0, 100.0]);
    request(cache.as_mut(), item(1, 50, 0));
    request(cache.as_mut(), item(2, 50, 2));
    let mut evicted = Vec::new();
    let admission = cache.miss(item(3, 100, 1), &mut evicted);
    assert_eq!(
        (admission, evicted),
        (Admission::Refused(Refusal::NotWorthIt), vec![])
    );
}

#[test]
fn a_restored_item_is_worth_its_old_requests() {
    let mut cache = policy::with_budget(of(Kind::CoaLearned), Budget::on_disk(20, 0), 1);
    let mut evicted = Vec::new();
    for (number, requests) in [(1, 50), (2, 1), (3, 9), (4, 2)] {
        cache.restore(item(number, 10, 0), requests, &mut evicted);
    }
    evicted.extend(cache.evict_one());
    assert_eq!(evicted, [2, 4, 3].map(|number| item(number, 10, 0).id));
}

#[test]
fn steady_traffic_costs_within_two_percent_of_the_optimum() {
    let mut bench = Bench::warm();
    assert!(bench.cost_over_optimum(60_000) < 1.02);
}

#[test]
fn it_recovers_from_a_change_of_prices() {
    let mut bench = Bench::warm();
    bench.prices.rotate_left(1);
    for (route, price) in (0..).zip(bench.prices) {
        bench.cache.set_price(RouteId(route), per_byte(price));
    }
    bench.run_until_missed(20 * CACHE_ITEMS);
    assert!(bench.cost_over_optimum(10_000) < 1.1);
}

#[test]
fn it_recovers_from_a_change_of_what_is_popular() {
    let mut bench = Bench::warm();
    let steady = bench.cost_over_optimum(20_000);
    bench.first_number = CATALOG;
    bench.run_until_missed(20 * CACHE_ITEMS);
    assert!(bench.cost_over_optimum(10_000) < 1.1 * steady);
}

#[test]
fn a_scan_costs_steady_traffic_few_of_its_hits() {
    let mut bench = Bench::warm();
    let mut one_time = (CATALOG..).map(|number| item(number, SIZE, 2));
    let mut hits = |scanned_between, scanned_before| {
        for item in one_time.by_ref().take(scanned_before) {
            request(bench.cache.as_mut(), item);
        }
        let step = |_: &u32| {
            for item in one_time.by_ref().take(scanned_between) {
                request(bench.cache.as_mut(), item);
            }
            bench.step().1
        };
        (0..10_000).filter(step).count() as f64
    };
    let alone = hits(0, 0);
    assert!(hits(0, 100_000) > 0.9 * alone);
    assert!(hits(10, 0) > 0.9 * alone);
}

#[test]
fn a_night_of_health_checks_does_not_erase_what_was_learned() {
    let mut bench = Bench::warm();
    for _ in 0..10_000 {
        request(bench.cache.as_mut(), item(CATALOG + 1, SIZE, 2));
    }
    bench.cost_over_optimum(2_000);
    assert!(bench.cost_over_optimum(5_000) < 1.05);
}

#[test]
fn with_one_price_or_none_it_misses_no_more_than_lru() {
    let steady: Vec<u64> = zipf(5_000, 1).take(20_000).collect();
    // Each item is popular for a while, and then never again.
    let drifting = (0..)
        .zip(&steady)
        .map(|(at, rank)| at / 50 + rank % 300)
        .collect();
    let looping = (0..20_000).map(|at| at % 250).collect();
    for numbers in [steady, drifting, looping] {
        let misses = |mut cache: Box<dyn Policy>| {
            let missed = |&&number: &&u64| !request(cache.as_mut(), item(number, 1, 0));
            numbers.iter().filter(missed).count() as f64
        };
        let lru = misses(priced(of(Kind::Lru), 200, &[1.0]));
        for price in [0.0, 1.0] {
            let learned = misses(learned(200, &[price]));
            assert!(learned < 1.01 * lru, "{learned} for {lru}");
        }
    }
}

#[test]
fn history_past_its_first_mebibyte_comes_out_of_the_capacity() {
    let capacity = 40 << 20;
    let mut cache = LearnedPolicy::new(Budget::new(capacity), 1);
    for number in 0..200_000 {
        request(&mut cache, item(number, 10_000, 0));
    }
    let history = cache.history.bytes() + ReuseModel::BYTES;
    assert!(
        (capacity / 21..=capacity / 20).contains(&history),
        "{history}"
    );
    assert!(cache.used() + history <= capacity + (1 << 20));
}

fn learned(capacity: u64, prices: &[f64]) -> Box<dyn Policy> {
    priced(of(Kind::CoaLearned), capacity, prices)
}

/// The papers' scenario at a fifth of its size. An object's link is its rank modulo three.
struct Bench {
    cache: Box<dyn Policy>,
    prices: [f64; 3],
    ranks: Box<dyn Iterator<Item = u64>>,
    first_number: u64,
}

impl Bench {
    fn warm() -> Self {
        let prices = [0.0, 1.0, 10.0];
        let mut bench = Self {
            cache: learned(CACHE_ITEMS * SIZE, &prices),
            prices,
            ranks: Box::new(zipf(CATALOG, 1)),
            first_number: 0,
        };
        bench.run_until_missed(80_000);
        bench
    }

    /// Makes a request, and returns its rank and whether it hit.
    fn step(&mut self) -> (u64, bool) {
        let rank = self.ranks.next().unwrap();
        let item = item(self.first_number + rank, SIZE, rank as u32 % 3);
        (rank, request(self.cache.as_mut(), item))
    }

    fn run_until_missed(&mut self, mut misses: u64) {
        while misses > 0 {
            misses -= u64::from(!self.step().1);
        }
    }

    /// The cost of the next requests, divided by their cost with the best objects always cached.
    fn cost_over_optimum(&mut self, requests: usize) -> f64 {
        let prices = self.prices;
        let price = |rank: u64| prices[rank as usize % 3];
        let score = |rank: u64| price(rank) / rank as f64;
        let mut scores: Vec<f64> = (1..=CATALOG).map(score).collect();
        scores.sort_by(|a, b| b.total_cmp(a));
        let (mut cost, mut optimum) = (0.0, 0.0);
        for _ in 0..requests {
            let (rank, hit) = self.step();
            cost += f64::from(!hit) * price(rank);
            optimum += f64::from(score(rank) < scores[CACHE_ITEMS as usize - 1]) * price(rank);
        }
        cost / optimum
    }
}

const CATALOG: u64 = 20_000;
const CACHE_ITEMS: u64 = 200;
const SIZE: u64 = 100 << 10;
