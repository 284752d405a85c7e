//! The guarantees of every policy, and the admission rates of the papers' policies.

use std::collections::HashMap;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn every_policy_keeps_its_budget_and_reports_each_eviction() {
    for (kind, seed) in Kind::ALL
        .into_iter()
        .flat_map(|kind| (0..12).map(move |seed| (kind, seed)))
    {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let full = [0, 1, 5_000, 100_000][seed as usize % 4];
        let mut capacity = full;
        let settings = Settings {
            kind,
            admit_rate: 0.5,
            kappa: 2.0,
        };
        let mut policy = new(settings, capacity, seed);
        let mut held = HashMap::new();
        for _ in 0..3_000 {
            let size = [0, 1, 300, 2_000, 40_000, u64::MAX][rng.random_range(0..6)];
            let item = item(rng.random_range(0..100), size, rng.random_range(0..4));
            let mut evicted = Vec::new();
            match rng.random_range(0..20) {
                0 => {
                    let mut odd =
                        || [-1.0, 0.0, 1e-12, 1.0, 1e300, f64::NAN][rng.random_range(0..6)];
                    policy.set_price(
                        item.route,
                        MissPrice {
                            per_byte: odd(),
                            per_request: odd(),
                        },
                    );
                }
                1 => {
                    policy.remove(item.id);
                    held.remove(&item.id);
                }
                2 | 3 => {
                    policy.resize(item.id, size, &mut evicted);
                    held.entry(item.id).and_modify(|held| *held = size);
                }
                4 => {
                    policy.restore(item, [0, 3, u32::MAX][rng.random_range(0..3)], &mut evicted);
                    held.insert(item.id, size);
                }
                5 => {
                    evicted.extend(policy.evict_one());
                    assert_eq!(evicted.is_empty(), held.is_empty());
                }
                6 => {
                    capacity = rng.random_range(full / 2..=full);
                    policy.set_capacity(capacity, &mut evicted);
                }
                7..12 => assert_eq!(policy.hit(item.id), held.contains_key(&item.id)),
                _ => {
                    if policy.miss(item, &mut evicted) == Admission::Admitted {
                        held.insert(item.id, size);
                    }
                }
            }
            for id in evicted {
                assert!(
                    held.remove(&id).is_some(),
                    "{kind} evicted what it did not hold"
                );
            }
            assert_eq!(policy.holds(item.id), held.contains_key(&item.id), "{kind}");
            assert_eq!(policy.used(), held.values().sum::<u64>(), "{kind}");
            assert!(policy.used() <= capacity, "{kind}");
        }
    }
}

#[test]
fn coa_admits_in_proportion_to_price_and_at_the_set_rate_overall() {
    for kappa in [0.5, 1.0, 2.0] {
        let settings = Settings {
            kind: Kind::Coa,
            admit_rate: 0.05,
            kappa,
        };
        let mut policy = priced(settings, 1_000, &[0.0, 1e-11, 1e-10]);
        let expensive = 10f64.powf(kappa);
        let cheap = 0.05 * 3.0 / (1.0 + expensive);
        assert_admits(policy.as_mut(), [0.0, cheap, cheap * expensive]);
    }
}

#[test]
fn coa_follows_a_change_of_prices_at_once() {
    let mut policy = priced(of(Kind::Coa), 1_000, &[0.0, 1.0, 10.0]);
    assert_admits(policy.as_mut(), [0.0, 0.03 / 11.0, 0.3 / 11.0]);
    for (route, price) in [(0, 0.002), (1, 0.001), (2, -0.001)] {
        policy.set_price(RouteId(route), per_byte(price));
    }
    assert_admits(policy.as_mut(), [0.02, 0.01, 0.0]);
}

#[test]
fn uniform_ignores_prices() {
    let mut policy = priced(of(Kind::Uniform), 1_000, &[0.0, 1.0, 10.0]);
    assert_admits(policy.as_mut(), [0.01; 3]);
}

#[test]
fn lru_evicts_what_was_asked_for_longest_ago() {
    let mut policy = new(of(Kind::Lru), 30, 1);
    let hits = [1, 2, 3, 1, 4, 1, 3, 2].map(|n| request(policy.as_mut(), item(n, 10, 0)));
    assert_eq!(hits, [false, false, false, true, false, true, true, false]);
}

#[test]
fn two_hit_admits_on_a_second_request_that_comes_soon_enough() {
    let mut policy = new(of(Kind::TwoHit), 20, 1);
    let hits = [1, 1, 1, 2, 3, 4, 2, 2, 2].map(|n| request(policy.as_mut(), item(n, 10, 0)));
    assert_eq!(
        hits,
        [false, false, true, false, false, false, false, false, true]
    );
}

#[test]
fn names_parse_back_and_a_wrong_one_lists_the_choices() {
    for kind in Kind::ALL {
        assert_eq!(kind.to_string().parse::<Kind>().unwrap(), kind);
    }
    let error = "lfu".parse::<Kind>().unwrap_err().to_string();
    assert!(
        error.contains("`lfu`") && error.contains("two-hit"),
        "{error}"
    );
}

/// Offers new items on three routes, and expects each rate within four standard deviations.
fn assert_admits(policy: &mut dyn Policy, rates: [f64; 3]) {
    const EACH: u64 = 40_000;
    let mut admitted = [0.0; 3];
    for n in 0..3 * EACH {
        let item = item(n, 10, (n % 3) as u32);
        if policy.miss(item, &mut Vec::new()) == Admission::Admitted {
            admitted[n as usize % 3] += 1.0;
            policy.remove(item.id);
        }
    }
    for (admitted, rate) in admitted.into_iter().zip(rates) {
        let expected = rate * EACH as f64;
        assert!(
            (admitted - expected).abs() <= 4.0 * expected.sqrt(),
            "{admitted} for {expected}"
        );
    }
}

pub fn of(kind: Kind) -> Settings {
    Settings {
        kind,
        ..Settings::default()
    }
}

pub fn priced(settings: Settings, capacity: u64, prices: &[f64]) -> Box<dyn Policy> {
    let mut policy = new(settings, capacity, 1);
    for (route, &price) in (0..).zip(prices) {
        policy.set_price(RouteId(route), per_byte(price));
    }
    policy
}

pub fn per_byte(per_byte: f64) -> MissPrice {
    MissPrice {
        per_byte,
        per_request: 0.0,
    }
}

pub fn item(number: u64, size: u64, route: u32) -> Item {
    Item {
        id: ItemId(xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())),
        size,
        transfer: size,
        route: RouteId(route),
    }
}

/// Endless ranks from 1 to `catalog`, with the papers' skew.
pub fn zipf(catalog: u64, seed: u64) -> impl Iterator<Item = u64> {
    let ranks = rand_distr::Zipf::new(catalog as f64, 1.0).unwrap();
    Xoshiro256PlusPlus::seed_from_u64(seed)
        .sample_iter(ranks)
        .map(|rank| rank as u64)
}

/// Whether the request hits.
pub fn request(policy: &mut dyn Policy, item: Item) -> bool {
    let hit = policy.hit(item.id);
    if !hit {
        policy.miss(item, &mut Vec::new());
    }
    hit
}
