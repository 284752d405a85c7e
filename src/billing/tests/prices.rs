//! The marginal price that routing sees, and the expected price that the cache sees.

use std::time::Duration;

use super::*;

#[test]
fn an_allowance_is_spent_first_and_again_when_it_is_renewed() {
    let mut site = TestLedger::new(&["per_gb = 1", "allowance = \"2 GB\"\nper_gb = 5"]);
    assert_eq!([(); 3].map(|()| site.fetch(GB)), [1, 1, 0]);
    site.wait(30 * DAY);
    assert_eq!(site.fetch(GB), 1);
}

#[test]
fn a_cap_stops_a_link_outside_its_free_hours_until_the_next_period() {
    let mut site = TestLedger::new(&[r#"cap = "2 GB"
        hours = [{ from = "02:00", to = "06:00", per_gb = 0 }]"#]);
    site.download(0, 2 * GB - 1);
    assert_eq!(site.price(0), Ok(0.0));
    site.download(0, 1);
    let why = site.price(0).unwrap_err().to_string();
    assert_eq!(why, "its cap of 2 GB is used up until 2026-07-01T00:00:00Z");
    site.go_to("2026-06-01T02:00Z");
    assert_eq!(site.price(0), Ok(0.0));
    site.go_to("2026-06-30T23:59:59Z");
    assert!(site.price(0).is_err());
    site.wait(1);
    assert_eq!(site.price(0), Ok(0.0));
}

#[test]
fn a_customer_link_is_preferred_and_is_expected_to_pay() {
    for customer in ["per_gb = -0.01", "per_mbps = -0.5"] {
        let mut site = TestLedger::new(&["per_gb = 0", customer]);
        assert_eq!(site.fetch(GB), 1);
        assert!(site.expected(1) < 0.0);
    }
}

#[test]
fn commits_are_filled_and_then_free_samples_spent_before_anything_is_paid() {
    let mut site = TestLedger::new(&[
        "per_gb = 0.001",
        "per_mbps = 9\ncommit_mbps = 2",
        "per_mbps = 7\ncommit_mbps = 1",
    ]);
    site.wait(299);
    assert_eq!([(); 5].map(|()| site.fetch(MBPS)), [1, 1, 2, 1, 1]);
    site.wait(300);
    assert_eq!([(); 5].map(|()| site.fetch(MBPS)), [1, 1, 2, 2, 2]);
    // The commits alone: 2 × 9 + 7.
    assert_eq!(site.bill(), "25");
}

#[test]
fn a_price_per_request_matters_for_small_objects_and_waiting_for_slow_links() {
    let quote = |per_gb: &str, per_request: &str| Quote {
        per_byte: per_gb.parse::<Money>().unwrap() / GB,
        per_request: per_request.parse().unwrap(),
    };
    let first =
        |quotes: [Quote; 2], bytes| cheapest_first(quotes.into_iter().enumerate(), bytes)[0].0;
    let (store, transit) = (quote("0.01", "0.0000004"), quote("0.09", "0"));
    // The two links cost the same at 5,000 bytes.
    assert_eq!(first([store, transit], 4_999), 1);
    assert_eq!(first([transit, store], 5_001), 1);

    // For a megabyte, transit costs 0.0000796 more: the value of 796 ms.
    let slow = |ms| store.with_wait(Duration::from_millis(ms), "0.0001".parse().unwrap());
    assert_eq!(first([transit, slow(795)], 1_000_000), 1);
    assert_eq!(first([slow(797), transit], 1_000_000), 1);
}

#[test]
fn a_free_night_does_not_make_the_cache_think_a_link_free() {
    let site = TestLedger::new(&[
        "per_gb = 4\nhours = [{ from = \"00:00\", to = \"06:00\", per_gb = 0 }]",
    ]);
    assert_eq!(site.price(0), Ok(0.0));
    assert_close(site.expected(0), 3.0);
}

#[test]
fn an_allowance_that_will_run_out_is_worth_the_overage() {
    let mut site = TestLedger::new(&["allowance = \"100 GB\"\nper_gb = 2"]);
    site.wait(10 * DAY);
    site.download(0, GB);
    assert_close(site.expected(0), 0.2);
    site.download(0, 40 * GB);
    assert_eq!((site.price(0), site.expected(0)), (Ok(0.0), 2.0));
}

#[test]
fn bytes_below_a_cap_are_valued_above_any_priced_link() {
    let mut site = TestLedger::new(&["cap = \"100 GB\"", "per_gb = 30"]);
    site.wait(10 * DAY);
    site.download(0, 40 * GB);
    assert!(site.expected(0) > site.expected(1));
    assert!(TestLedger::new(&["cap = \"100 GB\""]).expected(0) > 0.0);
}

#[test]
fn the_cache_sees_the_tier_in_which_the_period_will_end() {
    let mut site =
        TestLedger::new(&["per_gb = 0.09\ntiers = [{ above = \"10 TB\", per_gb = 0.05 }]"]);
    site.wait(10 * DAY);
    site.download(0, 4 * TB);
    assert_eq!((site.price(0), site.expected(0)), (Ok(0.09), 0.05));
}

#[test]
fn the_cache_sees_a_percentile_charge_spread_over_the_bytes() {
    let mut site = TestLedger::new(&["per_mbps = 0.81"]);
    for slot in 0..600 {
        site.wait(if slot == 0 { 0 } else { 300 });
        site.download(0, if slot % 2 == 0 { 100 * MBPS } else { 0 });
    }
    // 1 Mbit/s for half of 30 days is 162 GB.
    assert_close(site.expected(0), 0.81 / 162.0);
}
