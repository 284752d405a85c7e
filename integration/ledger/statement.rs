//! What `farthing bill` says.

use super::*;

#[tokio::test]
async fn the_bill_says_who_spent_what_and_why_and_what_was_saved() {
    let maps = megabyte_origin().await;
    let feeds =
        Origin::answering(|_| Answer::ok(content(megabytes(1))).cache_control("no-store")).await;
    let proxy = Farthing::setup()
        .toml("billing.currency = 'EUR'")
        .route(&maps, ONE_PER_MB)
        .route(&feeds, per_gb(2000.0))
        .start()
        .await;
    for _ in 0..4 {
        proxy.get(maps.url("/map")).from("127.0.0.8").await;
        proxy.get(feeds.url("/feed")).from("127.0.0.9").await;
    }

    let bill = bill(&proxy).await;
    assert_within_percent(0.5, number(&bill["cost"]), 9.0);
    assert_within_percent(0.5, number(&bill["saved"]), 3.0);
    assert!(number(&bill["forecast"]) > number(&bill["cost"]));
    assert_eq!(bill["origins"][0]["name"], feeds.host());
    assert_within_percent(0.5, figure(&bill["clients"], "127.0.0.8", "cost"), 1.0);
    assert_within_percent(0.5, figure(&bill["misses"], "no-store", "cost"), 8.0);

    let table = proxy.command(&["bill", "--top", "1"]).await;
    table
        .assert_prints("in EUR")
        .assert_prints("(other)")
        .assert_prints("response_headers");
    let sheet = proxy.command(&["bill", "--csv"]).await;
    sheet.assert_prints(&format!(
        ",origin,{},{},{},4,8.00",
        feeds.host(),
        feeds.bytes_sent(),
        feeds.bytes_received()
    ));
}

#[tokio::test]
async fn a_revalidation_saves_the_body_less_its_own_cost() {
    let body = content(kilobytes(10));
    let origin =
        Origin::answering(move |seen| Answer::file(seen, &body).cache_control("no-cache")).await;
    let proxy = Farthing::setup()
        .link("line", "per_gb = 1000\nper_million_requests = 1000000")
        .start()
        .await;
    proxy.get(origin.url("/page")).await;
    proxy.get(origin.url("/page")).await.assert_revalidated();

    // The request was made all the same, so only the bytes are saved.
    let bill = bill(&proxy).await;
    assert_within_percent(5, number(&bill["saved"]), 0.01);
    assert_within_percent(1, number(&bill["overhead"]), 1.0);
}

#[tokio::test]
async fn the_shadow_caches_say_what_lru_and_more_space_would_have_cost() {
    let (cheap, expensive) = (megabyte_origin().await, megabyte_origin().await);
    let proxy = Farthing::with_capacity(kilobytes(3_500))
        .route(&cheap, ONE_PER_MB)
        .route(&expensive, per_gb(10_000.0))
        .start()
        .await;
    // Five objects in turn through room for three: LRU never hits, and twice the room holds all.
    let round = [
        expensive.url("/1"),
        expensive.url("/2"),
        cheap.url("/3"),
        cheap.url("/4"),
        cheap.url("/5"),
    ];
    for url in round.iter().cycle().take(8 * round.len()) {
        proxy.get(url).await;
        // This hands each thread's queued hits to the policies, which could otherwise reorder them.
        proxy.metric("farthing_store_body_bytes").await;
    }
    eventually("the shadows' report", async || {
        let lru = bill(&proxy).await["alternatives"]["lru"].as_f64();
        lru.is_some_and(|lru| (lru / (8.0 * 23.0) - 1.0).abs() < 0.1)
    })
    .await;
    let bill = bill(&proxy).await;
    assert!(number(&bill["cost"]) < 4.0 * 23.0, "{bill}");
    assert_within_percent(10, number(&bill["alternatives"]["twice_the_space"]), 23.0);
    assert!(number(&bill["alternatives"]["half_the_space"]) > number(&bill["cost"]));
}

#[tokio::test]
async fn a_wrong_call_an_unknown_period_and_an_absent_proxy_are_each_explained() {
    let proxy = Farthing::start().await;
    proxy
        .command(&["bill", "--json", "--csv"])
        .await
        .assert_exit(2);
    proxy
        .command(&["bill", "--period", "November"])
        .await
        .assert_exit(2)
        .assert_complains("2026-11");
    proxy
        .command(&["bill", "--period", "1999-01"])
        .await
        .assert_exit(1)
        .assert_complains("no period");
    let nobody = closed_port().to_string();
    proxy
        .run(&["bill", "--admin", &nobody])
        .await
        .assert_exit(1)
        .assert_complains(&nobody);
}
