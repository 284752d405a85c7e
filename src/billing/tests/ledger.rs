//! Savings, forecasts and the rows of a statement.

use super::*;

impl TestLedger {
    fn serve_from_cache(&mut self, bytes: u64) {
        let route: Vec<_> = self.links.iter().map(|link| link.name.clone()).collect();
        self.ledger.credit_saving(
            &SpenderName::default(),
            &route,
            down(bytes),
            &self.links,
            &self.at(),
        );
    }

    fn saved(&self) -> String {
        self.ledger.saved().to_string()
    }
}

#[test]
fn hits_save_nothing_until_the_allowance_would_have_run_out() {
    let mut site = TestLedger::new(&["allowance = \"100 GB\"\nper_gb = 2"]);
    site.serve_from_cache(60 * GB);
    assert_eq!(site.saved(), "0");
    site.download(0, 70 * GB);
    // With no cache, 130 GB: 30 × 2.
    assert_eq!((site.bill(), site.saved()), ("0".into(), "60".into()));
}

#[test]
fn the_saving_assumes_that_fetches_would_have_moved_to_the_next_link() {
    for first in ["cap = \"100 GB\"", "allowance = \"100 GB\"\nper_gb = 50"] {
        let mut site = TestLedger::new(&[first, "per_gb = 1"]);
        for _ in 0..90 {
            site.fetch(GB);
            site.serve_from_cache(GB);
        }
        // With no cache, 180 GB, of which 80 on the second link.
        assert_eq!((site.bill(), site.saved()), ("0".into(), "80".into()));
    }
}

#[test]
fn a_failover_to_an_expensive_link_does_not_reduce_the_saving() {
    let mut site = TestLedger::new(&[
        "per_gb = 1",
        "per_gb = 9\ntiers = [{ above = \"1 GB\", per_gb = 8 }]",
    ]);
    site.download(1, 5 * GB);
    assert_eq!(site.saved(), "0");
}

#[test]
fn hits_save_on_a_percentile_link_only_at_the_peak() {
    let saved_by_hits_in = |slots: std::ops::Range<u64>| {
        let mut site = TestLedger::new(&["per_mbps = 2"]);
        for slot in 0..1000 {
            site.download(0, if slot < 500 { 100 * MBPS } else { 10 * MBPS });
            site.serve_from_cache(if slots.contains(&slot) { 30 * MBPS } else { 0 });
            site.wait(300);
        }
        site.saved()
    };
    assert_eq!(saved_by_hits_in(0..500), "60");
    assert_eq!(saved_by_hits_in(500..1000), "0");
}

#[test]
fn the_saving_is_net_and_may_be_negative() {
    let mut site = TestLedger::new(&["per_gb = 1"]);
    let mut bought = site.charge(0, "a.example", down(4 * GB));
    site.ledger
        .attribute(&"0".into(), ChargeCause::Overhead, bought.split_off(3 * GB));
    site.serve_from_cache(GB);
    assert_eq!(site.saved(), "-2");

    let mut customer = TestLedger::new(&["per_gb = -1"]);
    customer.serve_from_cache(GB);
    assert_eq!(customer.saved(), "-1");
}

#[test]
fn the_forecast_runs_the_traffic_so_far_through_the_tariff() {
    let mut site = TestLedger::new(&[
        "per_month = 70\nallowance = \"100 GB\"\nper_gb = 2\nper_million_requests = 1",
        "per_gb = 1\ncap = \"50 GB\"",
        "per_mbps = 3\ncommit_mbps = 10",
    ]);
    site.links
        .iter_mut()
        .for_each(|link| link.alternatives.clear());
    for slot in 0..2880 {
        site.download(2, if slot % 10 == 0 { 40 * MBPS } else { MBPS });
        site.wait(300);
    }
    site.charge(0, "a.example", traffic(60 * GB, 0, MILLION));
    site.download(1, 30 * GB);
    let statement = site.statement();
    let forecasts: Vec<_> = statement.links.iter().map(|link| link.forecast).collect();
    // A third of the month has passed: 70 + 80 × 2 + 3; the cap; 40 × 3.
    assert_eq!(forecasts, [Some(233.0), Some(50.0), Some(120.0)]);
    assert_eq!((statement.cost, statement.forecast), (131.0, Some(403.0)));
}

#[test]
fn the_forecast_knows_that_routing_will_leave_a_link_that_runs_out() {
    for first in ["cap = \"100 GB\"", "allowance = \"100 GB\"\nper_gb = 50"] {
        let mut site = TestLedger::new(&[first, "per_gb = 1"]);
        for day in 1..30 {
            (0..10).for_each(|_| _ = site.fetch(GB));
            site.wait(DAY);
            // 300 GB in the month, of which 200 on the second link.
            let forecast = site.statement().forecast.unwrap();
            assert!((forecast - 200.0).abs() < 0.001, "day {day}: {forecast}");
        }
    }
}

#[test]
fn origins_share_a_percentile_charge_by_their_bytes() {
    let mut site = TestLedger::new(&["per_mbps = 1\ncommit_mbps = 20", "per_gb = 1"]);
    for _ in 0..500 {
        site.charge(0, "large.example", down(75 * MBPS));
        site.charge(0, "small.example", down(25 * MBPS));
        site.wait(300);
    }
    site.charge(1, "small.example", down(50 * GB));
    let origins = site.statement().origins;
    let costs: Vec<_> = origins
        .iter()
        .map(|row| (row.name.as_str(), row.cost))
        .collect();
    assert_eq!(costs, [("small.example", 70.0), ("large.example", 60.0)]);
}

#[test]
fn a_flood_of_hosts_neither_grows_the_ledger_nor_hides_a_steady_spender() {
    let mut site = TestLedger::new(&["per_gb = 1"]);
    for host in 0..50_000 {
        site.charge(0, &format!("{host}.example"), down(1000));
        // Each of its fetches is smaller than any in the flood, and it starts late.
        if host > 5000 && host % 100 == 0 {
            site.charge(0, "steady.example", down(900));
        }
    }
    let origins = site.statement().origins;
    assert!(origins.len() <= 1001, "{}", origins.len());
    assert_eq!(origins[0].name, "steady.example");
    assert_eq!(origins.last().unwrap().name, StatementRow::OTHER);
    let bytes: u64 = origins.iter().map(|row| row.traffic.down).sum();
    assert_eq!(bytes, 50_000 * 1000 + 449 * 900);
}
