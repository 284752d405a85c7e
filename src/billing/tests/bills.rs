//! Each kind of tariff against a bill worked out in a comment.

use super::*;

#[test]
fn a_flat_price_covers_both_directions() {
    let mut site = TestLedger::new(&["per_gb = 0.045\nper_month = 32.85"]);
    site.charge(0, "a.example", traffic(700 * GB, 20 * GB, 9));
    // 32.85 + 720 × 0.045
    assert_eq!(site.bill(), "65.25");
}

#[test]
fn many_small_charges_do_not_drift() {
    let mut site = TestLedger::new(&["per_gb = 0.09"]);
    (0..10_000).for_each(|_| site.download(0, 1));
    assert_eq!(site.bill(), "0.0000009");
}

#[test]
fn a_gib_is_larger_than_a_gb() {
    let mut site = TestLedger::new(&["per_gib = 0.12"]);
    site.download(0, 500 << 30);
    // 500 × 0.12
    assert_close(site.ledger.cost().to_f64(), 60.0);
}

#[test]
fn requests_and_uploads_are_priced_separately() {
    let mut site =
        TestLedger::new(&["per_gb = 0.09\nupload_per_gb = 0.02\nper_million_requests = 0.4"]);
    site.charge(0, "a.example", traffic(100 * GB, 50 * GB, 2_500_000));
    // 100 × 0.09 + 50 × 0.02 + 2.5 × 0.4
    assert_eq!(site.bill(), "11");
}

#[test]
fn each_tier_prices_only_its_own_bytes() {
    let tariff = r#"
        allowance = "100 GB"
        per_gb = 0.09
        upload_per_gb = 0
        tiers = [{ above = "10 TB", per_gb = 0.085 }, { above = "50 TB", per_gb = 0.07 }]"#;
    for piece in [60 * TB, 3 * TB, 50 * GB] {
        let mut site = TestLedger::new(&[tariff]);
        for _ in 0..60 * TB / piece {
            site.charge(0, "a.example", traffic(piece, piece, 1));
        }
        // 9,900 × 0.09 + 40,000 × 0.085 + 10,000 × 0.07 = 891 + 3,400 + 700
        assert_eq!(site.bill(), "4991");
    }
}

#[test]
fn an_allowance_is_renewed_on_the_billing_day_in_its_time_zone() {
    let billing = "day = 15\ntime_zone = \"Pacific/Auckland\"";
    let mut site = TestLedger::with_billing(
        billing,
        &["per_month = 70\nallowance = \"50 GB\"\nper_gb = 2"],
    );
    site.download(0, 45 * GB);
    site.go_to("2026-06-14T11:59:59Z");
    site.download(0, 12 * GB);
    // 70 + (57 − 50) × 2
    assert_eq!(site.bill(), "84");

    site.wait(1);
    site.download(0, 12 * GB);
    assert_eq!(site.bill(), "70");
}

#[test]
fn free_hours_do_not_use_the_allowance() {
    let tariff = r#"
        allowance = "10 GB"
        per_gb = 3
        hours = [{ from = "23:00", to = "06:00", per_gb = 0 }, { from = "18:00", to = "23:00", per_gb = 5 }]"#;
    let mut site = TestLedger::with_billing("time_zone = \"America/New_York\"", &[tariff]);
    for (time, gigabytes) in [
        ("2026-06-02T05:59-04", 100),
        ("2026-06-02T06:00-04", 9),
        ("2026-06-02T18:00-04", 3),
        ("2026-06-02T23:00-04", 100),
        ("2026-06-03T17:59-04", 4),
    ] {
        site.go_to(time);
        site.download(0, gigabytes * GB);
    }
    // 9 + 1 are included; then 2 × 5 in the evening and 4 × 3 by day.
    assert_eq!(site.bill(), "22");
}

#[test]
fn a_customer_link_pays() {
    let mut site = TestLedger::new(&["per_gb = -0.02", "per_gb = 0.05"]);
    site.download(0, 300 * GB);
    site.download(1, 100 * GB);
    // 100 × 0.05 − 300 × 0.02
    assert_eq!(site.bill(), "-1");
}

/// The bill for a month of samples at 50 Mbit/s, some of them replaced by higher ones.
fn transit_bill(peaks: &[(usize, Traffic)]) -> String {
    let mut site = TestLedger::new(&["per_mbps = 0.8\ncommit_mbps = 100"]);
    let mut peaks = peaks
        .iter()
        .flat_map(|&(count, peak)| std::iter::repeat_n(peak, count));
    for slot in 0..8640 {
        site.wait(if slot == 0 { 0 } else { 300 });
        let peak = if slot % 7 == 1 { peaks.next() } else { None };
        site.charge(0, "a.example", peak.unwrap_or(down(50 * MBPS)));
    }
    site.bill()
}

#[test]
fn the_highest_twentieth_of_the_samples_is_free() {
    // June has 8,640 samples, so 432 are dropped. The commit is 100 × 0.8.
    assert_eq!(transit_bill(&[(432, down(900 * MBPS))]), "80");
    assert_eq!(transit_bill(&[(433, down(900 * MBPS))]), "720");
    // The 433rd highest is 250 Mbit/s, in the busier direction.
    let upload = traffic(40 * MBPS, 250 * MBPS, 1);
    assert_eq!(
        transit_bill(&[
            (500, down(120 * MBPS)),
            (33, upload),
            (400, down(900 * MBPS))
        ]),
        "200"
    );
}

#[test]
fn the_sample_in_progress_is_billed_like_any_other() {
    let mut site = TestLedger::new(&["per_mbps = 1"]);
    for _ in 0..432 {
        site.download(0, 30 * MBPS);
        site.wait(300);
    }
    assert_eq!(site.bill(), "0");
    site.download(0, 20 * MBPS);
    assert_eq!(site.bill(), "20");
    site.download(0, 20 * MBPS);
    assert_eq!(site.bill(), "30");
}

#[test]
fn a_short_month_starts_its_period_on_its_last_day() {
    let billing = TestLedger::with_billing("day = 31", &["per_gb = 1"]).billing;
    let days = |now| {
        let period = billing.period(instant(now));
        format!("{} {}", period.first_day, period.last_day)
    };
    assert_eq!(days("2027-01-30T23:59Z"), "2026-12-31 2027-01-30");
    assert_eq!(days("2027-02-27T12:00Z"), "2027-01-31 2027-02-27");
    assert_eq!(days("2027-02-28T00:00Z"), "2027-02-28 2027-03-30");
    assert_eq!(days("2028-02-28T00:00Z"), "2028-01-31 2028-02-28");
}

#[test]
fn periods_leave_no_gap_in_any_zone_on_any_day() {
    // Havana and Santiago move their clocks at midnight; Kathmandu is 5:45 ahead.
    for zone in [
        "UTC",
        "America/Havana",
        "America/Santiago",
        "Asia/Kathmandu",
        "Europe/Berlin",
    ] {
        for day in 1..=31 {
            let billing = format!("day = {day}\ntime_zone = \"{zone}\"");
            let billing = TestLedger::with_billing(&billing, &["per_gb = 1"]).billing;
            let mut period = billing.period(instant("2026-01-01T00:00Z"));
            for _ in 0..24 {
                let next = billing.period(period.end);
                assert_eq!(next.start, period.end, "{zone}, day {day}");
                assert_eq!(
                    billing.period(next.end - SignedDuration::from_secs(1)),
                    next
                );
                assert!((8052..=8940).contains(&next.slots()), "{next:?}");
                period = next;
            }
        }
    }
}
