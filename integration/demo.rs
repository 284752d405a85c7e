//! The first five minutes: the demo, and the saving that it shows.

use crate::harness::*;

#[tokio::test]
async fn a_full_cache_keeps_what_costs_most_to_fetch_again() {
    let cheap = Origin::serving("/logo", megabytes(1)).await;
    let costly = Origin::serving("/map", megabytes(1)).await;
    let proxy = Farthing::with_capacity(kilobytes(1_500))
        .seed(1)
        .route(&cheap, per_gb(0.01))
        .route(&costly, per_gb(0.09))
        .start()
        .await;

    proxy.get(costly.url("/map")).await.assert_miss();
    proxy.get(cheap.url("/logo")).await.assert_miss();

    // Only one fits, and recency alone would have kept the logo.
    proxy.get(costly.url("/map")).await.assert_hit();
    assert_eq!(costly.requests_seen(), 1);
    // Headers are billed too, so the sum is a little above the bodies' price.
    assert_within_percent(1, proxy.spent().await, 0.0001);
}

#[tokio::test]
async fn the_demo_measures_a_lower_bill_where_prices_are_known() {
    let demo = run_farthing(&["demo", "--requests", "1000", "--json"]).await;

    let report = demo.json();
    let bill = |policy: &str| report["policies"][policy]["bill"].as_f64().unwrap();
    assert_eq!(report["requests"], 1000);
    assert!(bill("coa-learned") < bill("lru"), "{report:#}");
    assert!(bill("lru") < report["bill_without_cache"].as_f64().unwrap());
    let delta = |field: &str| report["delta"][field].as_u64().unwrap();
    assert!(
        delta("link_bytes") < delta("package_bytes") / 2,
        "{report:#}"
    );
}

#[tokio::test]
async fn the_demo_prints_both_bills_however_little_it_sends() {
    run_farthing(&["demo", "--requests", "1"])
        .await
        .assert_success()
        .assert_prints("price-blind")
        .assert_prints("price-aware")
        .assert_prints("crossed as a delta")
        .assert_prints("0% lower");
    run_farthing(&["demo", "--requests", "0"])
        .await
        .assert_exit(2);
}
