//! A simulated month of routing, billed by a second, plain implementation of the 95th percentile.
//!
//! `cargo test --lib billing::tests::month -- --nocapture` prints the table in docs/tariffs.md.

use std::f64::consts::TAU;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, LogNormal};

use super::*;

/// A link as the test bills it.
#[derive(Clone, Copy)]
enum TestLink {
    Transit { per_mbps: f64, commit: f64 },
    Metered { per_gb: f64 },
}

const fn transit(per_mbps: f64, commit: f64) -> TestLink {
    TestLink::Transit { per_mbps, commit }
}

#[test]
fn two_percentile_links_with_commits() {
    compare("commits", [transit(0.8, 200.0), transit(1.0, 100.0)]);
}

#[test]
fn two_percentile_links_without_commits() {
    compare("no commits", [transit(0.8, 0.0), transit(1.0, 0.0)]);
}

#[test]
fn a_percentile_link_beside_a_metered_one() {
    compare(
        "metered",
        [transit(0.8, 100.0), TestLink::Metered { per_gb: 0.01 }],
    );
}

#[test]
fn traffic_that_must_use_the_expensive_link_does_not_push_it_over_its_commit() {
    let mut site = TestLedger::new(&["per_mbps = 1", "per_mbps = 2\ncommit_mbps = 100"]);
    for _ in 0..2000 * 20 {
        site.fetch(5 * MBPS);
        site.fetch(5 * MBPS);
        site.download(1, 3 * MBPS);
        site.wait(15);
    }
    // Filled at the start of each slot, it would end the slot 45 Mbit/s over.
    let billed = site.statement().links[1].percentile_mbps.unwrap();
    assert!((95.0..110.0).contains(&billed), "{billed}");
}

fn compare(title: &str, links: [TestLink; 2]) {
    for (shape, mean) in SHAPES {
        let demand = demand(mean);
        let split = |first: &dyn Fn(f64) -> f64| {
            let samples = demand.iter().map(|&rate| [first(rate), rate - first(rate)]);
            bill(links, &samples.collect::<Vec<_>>())
        };
        // The stronger form of cheapest-first, which also fills the other link's commit.
        let cheapest = split(&|rate| (rate - links[1].commit()).max(0.0)).min(split(&|_| 0.0));
        let even = split(&|rate| rate / 2.0);
        let routed = bill(links, &route(links, &demand));
        let least = least_possible(links, &demand);
        println!("| {title} | {shape} | {even:.0} | {cheapest:.0} | {routed:.0} | {least:.0} |");
        // Under steep growth, free samples are spent on early peaks that later traffic exceeds.
        let slack = if shape == "doubling" { 1.005 } else { 1.0 };
        assert!(routed < cheapest * slack && routed < even, "{shape}");
    }
}

/// Each slot's Mbit/s on each link, when a ledger that starts with no history routes each fetch.
fn route(links: [TestLink; 2], demand: &[f64]) -> Vec<[f64; 2]> {
    let mut site = TestLedger::new(&[&links[0].tariff(), &links[1].tariff()]);
    let (contracts, mut at) = (site.links.clone(), site.at());
    let meters = &mut site.ledger.meters;
    let mut samples = vec![[0.0; 2]; demand.len()];
    let mut random = StdRng::seed_from_u64(2);
    for (slot, (rate, sample)) in (0..).zip(demand.iter().zip(&mut samples)) {
        let (mut fetched, wanted) = (0, (rate * MBPS as f64) as u64);
        while fetched < wanted {
            let second = 300 * slot + (300 * fetched / wanted) as i64;
            at.now = at.period.start + SignedDuration::from_secs(second);
            if fetched == 0 {
                meters.advance(&contracts, &at);
            }
            let bytes = random
                .random_range(1..=MAX_FETCH_SIZE)
                .min(wanted - fetched);
            let quotes = meters.quotes(&contracts, &at).into_iter().flatten();
            let (link, _) = cheapest_first(quotes.enumerate(), bytes)[0];
            meters.record(&contracts[link], down(bytes), &at);
            sample[link] += bytes as f64 / MBPS as f64;
            fetched += bytes;
        }
    }
    assert_close(site.ledger.cost().to_f64(), bill(links, &samples));
    samples
}

fn bill(links: [TestLink; 2], samples: &[[f64; 2]]) -> f64 {
    let cost = |(index, link): (usize, &TestLink)| {
        let rates = samples.iter().map(|sample| sample[index]);
        match *link {
            TestLink::Transit { per_mbps, commit } => {
                per_mbps * highest_first(rates)[FREE].max(commit)
            }
            TestLink::Metered { per_gb } => per_gb * rates.sum::<f64>() * GB_PER_SAMPLE,
        }
    };
    links.iter().enumerate().map(cost).sum()
}

/// The bill of a router that knows the month in advance. The first link is never the more
/// expensive.
fn least_possible(links: [TestLink; 2], demand: &[f64]) -> f64 {
    let demand = highest_first(demand.iter().copied());
    match links {
        [
            TestLink::Transit { per_mbps, commit },
            TestLink::Transit {
                per_mbps: higher_price,
                commit: other,
            },
        ] => per_mbps * (demand[2 * FREE] - other).max(commit) + higher_price * other,
        [
            TestLink::Transit { per_mbps, commit },
            TestLink::Metered { per_gb },
        ] => {
            let billed = &demand[FREE..];
            let at_level = |level: f64| {
                let excess: f64 = billed.iter().map(|rate| (rate - level).max(0.0)).sum();
                per_mbps * level + per_gb * excess * GB_PER_SAMPLE
            };
            // A level pays for itself while this many slots exceed it.
            let break_even = (per_mbps / (per_gb * GB_PER_SAMPLE)) as usize;
            at_level(billed[break_even].max(commit))
        }
        _ => unreachable!("the first link is billed by percentile"),
    }
}

fn highest_first(rates: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut rates: Vec<_> = rates.collect();
    rates.sort_by(|a, b| b.total_cmp(a));
    rates
}

impl TestLink {
    fn tariff(self) -> String {
        match self {
            Self::Transit { per_mbps, commit } => {
                format!("per_mbps = {per_mbps}\ncommit_mbps = {commit}")
            }
            Self::Metered { per_gb } => format!("per_gb = {per_gb}"),
        }
    }

    fn commit(self) -> f64 {
        match self {
            Self::Transit { commit, .. } => commit,
            Self::Metered { .. } => 0.0,
        }
    }
}

/// Mbit/s in each slot of the month: a shape, with noise by the day and by the slot.
fn demand(mean: DemandShape) -> Vec<f64> {
    let mut random = StdRng::seed_from_u64(1);
    let noise = LogNormal::new(0.0, 0.1).unwrap();
    let daily: Vec<f64> = (0..30).map(|_| noise.sample(&mut random)).collect();
    let rate = |slot: usize| {
        let level = daily[slot / 288] * noise.sample(&mut random);
        mean(slot as f64 / 288.0, &mut random) * level
    };
    (0..30 * 288).map(rate).collect()
}

/// The mean Mbit/s at a time, in days.
type DemandShape = fn(f64, &mut StdRng) -> f64;

const SHAPES: [(&str, DemandShape); 8] = [
    ("daily wave", |day, _| wave(day)),
    ("evening peak", |day, _| {
        200.0 + 900.0 * (-((day.fract() - 0.85) / 0.06).powi(2)).exp()
    }),
    ("office hours", |day, _| {
        let open = day % 7.0 < 5.0 && (0.35..0.72).contains(&day.fract());
        if open { 800.0 } else { 80.0 }
    }),
    ("doubling", |day, _| wave(day) * (1.0 + day / 30.0)),
    ("halving", |day, _| wave(day) * (2.0 - day / 30.0)),
    ("two-day launch", |day, _| {
        wave(day)
            * if (17.0..19.0).contains(&day) {
                3.0
            } else {
                1.0
            }
    }),
    ("random spikes", |_, random| {
        if random.random_bool(0.08) {
            1500.0
        } else {
            400.0
        }
    }),
    ("flat", |_, _| 500.0),
];

fn wave(day: f64) -> f64 {
    500.0 - 350.0 * (TAU * day).cos()
}

const MAX_FETCH_SIZE: u64 = GB;
const FREE: usize = 432;
const GB_PER_SAMPLE: f64 = 0.0375;
