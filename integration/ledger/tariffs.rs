//! Marginal prices steer the running proxy.

use super::*;

fn last_source(origin: &Origin) -> String {
    origin.last_request().peer.ip().to_string()
}

#[tokio::test]
async fn an_allowance_is_spent_and_then_the_link_with_the_lower_overage_takes_over() {
    let origin = megabyte_origin().await;
    let proxy = Farthing::setup()
        .link("metered", "source = '127.0.0.2'\nper_gb = 1000")
        .link(
            "plan",
            "source = '127.0.0.3'\nallowance = '2 MB'\nper_gb = 5000",
        )
        .start()
        .await;
    let mut sources = Vec::new();
    for path in ["/1", "/2", "/3"] {
        proxy.get(origin.url(path)).await.assert_status(200);
        sources.push(last_source(&origin));
    }
    assert_eq!(sources, ["127.0.0.3", "127.0.0.3", "127.0.0.2"]);
    assert_within_percent(1, proxy.spent().await, 1.0);
}

#[tokio::test]
async fn with_every_link_stopped_stale_content_is_served_until_a_reload_raises_the_cap() {
    let origin = Origin::answering(|seen| match seen.target.as_str() {
        "/news" => Answer::fresh("old news")
            .header("age", 9000)
            .cache_control("max-age=60")
            .header("etag", "\"1\""),
        _ => Answer::fresh(content(megabytes(1))),
    })
    .await;
    let proxy = Farthing::setup()
        .link("plan", "cap = '100 kB'")
        .start()
        .await;
    proxy.get(origin.url("/news")).await.assert_stored();
    assert!(proxy.get(origin.url("/film")).outcome().await.is_err());

    proxy
        .get(origin.url("/news"))
        .await
        .assert_status(200)
        .assert_body("old news");
    let refusal = proxy.get(origin.url("/other")).await;
    assert_contains(&refusal.assert_status(503).text(), "is used up until");
    assert_eq!(origin.requests_seen(), 2);
    proxy
        .command(&["bill"])
        .await
        .assert_prints("stopped at its cap");

    proxy.edit_config("100 kB", "100 MB");
    proxy.reload().await;
    proxy.get(origin.url("/other")).await.assert_status(200);
}

#[tokio::test]
async fn a_cap_cuts_a_tunnel() {
    let origin = Origin::serving("/film", megabytes(20)).await;
    let proxy = Farthing::setup().link("plan", "cap = '1 MB'").start().await;
    let mut client = proxy.connect().await;
    let to = origin.address();
    client
        .send(format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n"))
        .await;
    client.read_head().await;
    client
        .send("GET /film HTTP/1.1\r\nHost: a.example\r\n\r\n")
        .await;

    let mut received = Vec::new();
    // The tunnel may end with a reset.
    let _ = soon(
        "the cut",
        tokio::io::copy(&mut client.into_stream(), &mut received),
    )
    .await;
    assert!(received.len() < 1_100_000, "{}", received.len());
    assert!(figure(&bill(&proxy).await["links"], "plan", "bytes_down") > 999_000.0);
}

#[tokio::test]
async fn a_customer_link_is_preferred_and_what_it_carries_is_not_cached() {
    let origin = megabyte_origin().await;
    let proxy = Farthing::setup()
        .link("peering", per_gb(0.0))
        .link("customer", per_gb(-1000.0))
        .start()
        .await;
    for _ in 0..2 {
        proxy.get(origin.url("/map")).await.assert_miss();
    }
    assert_within_percent(0.5, number(&bill(&proxy).await["cost"]), -2.0);
    assert_within_percent(0.5, proxy.metric("farthing_link_revenue_total").await, 2.0);
    assert_eq!(proxy.spent().await, 0.0);
}

#[tokio::test]
async fn a_commit_is_filled_before_a_metered_link_is_paid() {
    let origin = megabyte_origin().await;
    let proxy = Farthing::setup()
        .link("metered", per_gb(0.001))
        .link(
            "transit",
            "source = '127.0.0.3'\nper_mbps = 9\ncommit_mbps = 10",
        )
        .start()
        .await;
    proxy.get(origin.url("/map")).await;
    assert_eq!(last_source(&origin), "127.0.0.3");
    assert_eq!(bill(&proxy).await["cost"], 90.0);
}

#[tokio::test]
async fn a_new_tariff_reroutes_at_once_and_leaves_the_past_as_it_was_bought() {
    let origin = megabyte_origin().await;
    let proxy = Farthing::setup()
        .link("first", per_gb(1000.0))
        .link("second", per_gb(3000.0))
        .start()
        .await;
    proxy.get(origin.url("/1")).await;
    proxy.edit_config("1000.0", "7000.0");
    proxy.reload().await;
    proxy.get(origin.url("/2")).await;

    let links = &bill(&proxy).await["links"];
    assert_within_percent(0.5, figure(links, "first", "cost"), 1.0);
    assert_within_percent(0.5, figure(links, "second", "cost"), 3.0);
    assert_eq!(figure(links, "first", "price_per_gb"), 7000.0);
}
