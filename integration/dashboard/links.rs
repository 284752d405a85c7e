//! Each state of a link, as the operator sees it.

use super::*;

#[tokio::test]
async fn a_link_is_not_tested_then_up_then_down_and_the_costlier_one_is_ranked_first() {
    let origin = uncacheable(megabytes(1)).await;
    let parent = Parent::to(&origin).await;
    let proxy = Farthing::setup()
        .toml("timeouts = { connect = '2s', response = '2s' }")
        .link("cheap", format!("per_gb = 1\n{}", parent.key("socks5://")))
        .link("costly", per_gb(20.0))
        .start()
        .await;
    let browser = dashboard(&proxy).await;
    browser.sees("#links li", "cheap\nnot tested").await;

    proxy.get(origin.url("/")).await.assert_status(200);
    browser.sees("#links li", "cheap\nup").await;
    browser.sees("#advice", "Not tested lately: costly").await;

    parent.set(Mood::Silent);
    proxy.get(origin.url("/")).await.assert_status(200);
    browser.sees("#advice", "cheap is down").await;
    browser.sees("#advice", "at a higher price").await;
    browser.sees("#links li", "costly\nup").await;
    browser.sees("#links li", "95%").await;
    browser.sees("#links li + li", "cheap\ndown").await;

    parent.set(Mood::Working);
    browser.sees("#links li + li", "cheap\nup").await;
    browser.sees("#advice", "Every link is up").await;
    assert_no_broken_figures(&browser).await;
    browser.assert_quiet_console().await;
}

#[tokio::test]
async fn a_link_that_fails_for_one_host_is_failing_and_one_that_left_the_config_is_removed() {
    let origin = uncacheable(100).await;
    let mut proxy = Farthing::setup()
        .toml("health.probes = false")
        .link("cheap", "source = '::1'")
        .link("costly", per_gb(20.0))
        .start()
        .await;
    proxy.get(origin.url("/")).await.assert_status(200);

    let browser = dashboard(&proxy).await;
    browser.sees("#links li + li", "cheap\nfailing").await;
    let cause = format!("Another link reaches {}", origin.address());
    browser.sees("#advice", &cause).await;

    proxy.stop().await;
    proxy.edit_config("costly", "renamed");
    proxy.restart().await;
    browser.visit(&address_of(&proxy)).await;
    browser.sees("#links li", "costly\nremoved").await;
}

#[tokio::test]
async fn a_cap_is_forecast_from_the_recent_rate_and_reaching_it_is_shown_and_logged() {
    let origin = uncacheable(megabytes(2)).await;
    let proxy = Farthing::setup().link("sky", "cap = '5MB'").start().await;
    let browser = dashboard(&proxy).await;
    browser.sees("#links", "lasts the period").await;

    for _ in 0..2 {
        proxy.get(origin.url("/")).await.assert_status(200);
    }
    browser
        .sees("#advice", "sky reaches its cap in about")
        .await;
    browser.sees("#advice h3", " second").await;

    assert!(proxy.get(origin.url("/")).outcome().await.is_err());
    browser.sees("#links li", "sky\nstopped").await;
    browser.sees("#advice", "No other link is working").await;
    let logged = proxy.process.wait_for_log("link `sky` has stopped").await;
    assert_contains(&logged, "WARN");

    proxy.edit_config("5MB", "5GB");
    proxy.reload().await;
    browser.sees("#links li", "sky\nup").await;
    assert_contains(&proxy.process.log(), "link `sky` is no longer stopped");
}

#[tokio::test]
async fn an_allowance_is_warned_of_when_nearly_gone_and_when_overage_is_charged() {
    let origin = uncacheable(kilobytes(970)).await;
    let plan = "allowance = '1MB'\nper_gb = 8";
    let proxy = Farthing::setup().link("plan", plan).start().await;
    proxy.get(origin.url("/")).await.assert_status(200);

    // Late in a period, what is left may well last. Only the forecast is replaced here.
    let browser = dashboard(&proxy).await;
    browser.sees("#advice", "plan reaches its allowance").await;
    let without_forecast = "(json => Response.prototype.json = async function () {
        const body = await json.call(this);
        for (const link of body.links) link.allowance_seconds_left = null;
        return body;
    })(Response.prototype.json) && null";
    browser.evaluate(without_forecast).await;
    browser.sees("#advice", "plan has used 97% of its").await;

    proxy.get(origin.url("/")).await.assert_status(200);
    browser.sees("#advice", "has used up its allowance").await;
    browser.sees("#advice", "now charges 8/GB").await;
}

#[tokio::test]
async fn a_price_by_the_request_is_not_called_free() {
    let proxy = Farthing::setup()
        .link("api", "per_million_requests = 0.4")
        .link("bucket", "per_gb = 0.09\nper_million_requests = 5")
        .link("peering", per_gb(0.0))
        .start()
        .await;

    let browser = dashboard(&proxy).await;
    for (card, price) in [
        (1, "0.4 per million requests now"),
        (2, "0.09/GB now"),
        (2, "5 per million requests"),
        (3, "free now"),
    ] {
        let selector = format!("#links li:nth-child({card})");
        browser.sees(&selector, price).await;
    }
    let explained = proxy.command(&["explain", "http://a.example/"]).await;
    explained.assert_prints("0 per GB and 0.4 per million requests");
}

/// Each response closes its connection, so that the next request finds a link as it is by then.
async fn uncacheable(size: usize) -> Origin {
    let answer = move || Answer::ok(content(size)).cache_control("private");
    Origin::answering(move |_| answer().header("connection", "close")).await
}
