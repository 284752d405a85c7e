//! `Money` as text, and arithmetic at the limits.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn money_survives_being_written() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..10_000 {
        let size = Money::MIN_POSITIVE * (random.random::<u64>() >> random.random_range(0..64));
        let amount = size * (random.random::<u64>() >> random.random_range(0..64));
        for amount in [amount, Money::ZERO - amount] {
            assert_eq!(amount.to_string().parse::<Money>().unwrap(), amount);
        }
    }
}

#[test]
fn only_a_plain_decimal_is_money() {
    for text in [
        "",
        "-",
        ".",
        ".5",
        "-.5",
        "1e3",
        "1.2.3",
        "1.-2",
        "1.é",
        "NaN",
        &"9".repeat(40),
    ] {
        assert!(text.parse::<Money>().is_err(), "{text}");
    }
    assert_eq!("-0.50".parse::<Money>().unwrap().to_string(), "-0.5");
    assert_eq!("100".parse::<Money>().unwrap().to_string(), "100");
}

#[test]
fn the_largest_prices_and_volumes_saturate() {
    let mut site = TestLedger::with_billing(
        "second_of_waiting = 1e12",
        &[
            "per_gb = 1e12\nper_mbps = 1e12\ncommit_mbps = 1e9\nper_million_requests = 1e12",
            "per_gb = -1e12\nper_mbps = -1e12\nupload_per_gb = -1e12\ncap = 0",
        ],
    );
    for _ in 0..500 {
        site.charge(0, "a.example", traffic(u64::MAX, u64::MAX, u64::MAX));
        site.charge(1, "b.example", traffic(u64::MAX, u64::MAX, u64::MAX));
        site.wait(300);
    }
    let statement = site.statement();
    assert!(statement.links[0].row.cost > 1e20 && statement.links[1].row.cost < -1e20);
    assert!(site.expected(0) > 0.0);
}
