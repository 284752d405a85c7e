//! The figures and the advice are true, and following the advice does no harm.

use super::*;

#[tokio::test]
async fn failures_are_counted_by_cause_and_are_not_taken_for_no_traffic() {
    let (origin, dead) = (
        Origin::answering(|_| Answer::status(503)).await,
        closed_port(),
    );
    let proxy = Farthing::start().await;
    for _ in 0..3 {
        proxy
            .get(format!("http://{dead}/"))
            .await
            .assert_status(502);
    }

    let browser = dashboard(&proxy).await;
    browser.sees("#advice", "3 of 3 requests failed").await;
    assert!(!browser.text("#advice").await.contains("No traffic"));
    browser.sees("#errors", "The connection was refused").await;
    browser.sees("#errors", &dead.to_string()).await;

    proxy.get(origin.url("/")).await.assert_status(503);
    let own_port = format!("http://{}/", proxy.admin_address());
    proxy.get(own_port).await.assert_status(403);
    let only_cached = proxy.get(origin.url("/"));
    let only_cached = only_cached.header("cache-control", "only-if-cached");
    only_cached.await.assert_status(504);
    let summary = "Of 6 requests since the proxy started, 4 failed (67%) and 1 refused";
    browser.sees("#errors", summary).await;
    browser.sees("#errors", "The origin answered with").await;
    assert_no_broken_figures(&browser).await;
}

#[tokio::test]
async fn the_suggested_first_command_gives_a_hit_and_a_readable_headline() {
    let origin = Origin::serving("/logo.png", 100).await;
    let proxy = Farthing::start().await;
    let browser = dashboard(&proxy).await;
    browser.sees("#advice .command", "curl").await;

    let command = browser.text("#advice .command").await;
    let command = command
        .replace("http://assets.example", &origin.url(""))
        .replace("/tmp/", "");
    let twice = format!("{command} && {command} | grep -i 'cache-status: farthing; hit'");
    Desk::empty().sh(&twice).await;

    browser.sees("#spent .total", "<0.0001").await;
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_large_fixed_fee_hides_neither_the_saving_nor_the_chart() {
    let origin = Origin::serving("/map", megabytes(1)).await;
    let tariff = "per_month = 5000\nper_gb = 1000";
    let proxy = Farthing::setup().link("line", tariff).start().await;
    for _ in 0..4 {
        proxy.get(origin.url("/map")).await.assert_status(200);
    }

    let browser = dashboard(&proxy).await;
    browser.sees("#spent", "5,001.00").await;
    browser.sees("#saved", "75% less on traffic").await;
    browser.sees("#legend", "spent 1.00").await;
    browser.sees("#legend", "with no cache 4.00").await;
    browser.sees("#chart-note", "5,000.00 of fixed fees").await;
}

#[tokio::test]
async fn more_space_is_suggested_only_to_a_cache_that_is_short_of_it() {
    let origin = Origin::answering(|_| Answer::fresh(content(kilobytes(100)))).await;
    for (capacity, is_short) in [(megabytes(200), false), (kilobytes(500), true)] {
        let proxy = Farthing::with_capacity(capacity).start().await;
        for file in 0..10 {
            proxy.get(origin.url(&format!("/{file}"))).await;
        }
        let remedies = remedies(&proxy).await;
        assert_eq!(remedies.contains("`memory`"), is_short, "{remedies}");
    }
}

#[tokio::test]
async fn a_mirror_is_not_told_to_keep_its_indexes_longer() {
    let release = std::sync::atomic::AtomicU64::new(0);
    let origin = Origin::answering(move |_| {
        let release = release.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let index = Answer::ok(content(kilobytes(100))).cache_control("max-age=0");
        index.header("etag", format!("\"{release}\""))
    })
    .await;
    for (preset, is_suggested) in [("preset = 'apt'", false), ("", true)] {
        let keys = format!("upstream = '{}'\n{preset}", origin.url(""));
        let proxy = Farthing::setup().origin("a.example", keys).start().await;
        for _ in 0..3 {
            let index = proxy.get("http://a.example/dists/stable/InRelease");
            index.await.assert_status(200);
        }
        let remedies = remedies(&proxy).await;
        assert_contains(&remedies, "stale");
        assert_eq!(remedies.contains("force_lifetime"), is_suggested);
    }
}

#[tokio::test]
async fn a_hung_proxy_is_reported_long_before_the_request_times_out() {
    let proxy = Farthing::start().await;
    let browser = dashboard(&proxy).await;
    browser.sees("#spent", "0.00").await;

    // With no time-out to end the request, only the early warning can appear.
    let never = "(AbortSignal.timeout = () => new AbortController().signal) && null";
    browser.evaluate(never).await;
    proxy.process.signal(Signal::STOP);
    browser.sees("#trouble", "is not responding").await;

    proxy.process.signal(Signal::CONT);
    let is_live = async || browser.text("#trouble").await.is_empty();
    eventually("the warning to go", is_live).await;
}

/// The reasons for misses and their remedies, which the dashboard and `farthing bill` both show.
async fn remedies(proxy: &Farthing) -> String {
    proxy.admin("GET", "/api/bill").await.json()["misses"].to_string()
}
