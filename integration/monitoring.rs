//! What an operator can see: metrics, the access log, and `farthing explain`.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

#[tokio::test]
async fn promtool_accepts_the_metrics_before_and_after_traffic() {
    let origin = shop().await;
    let proxy = Farthing::setup().route(&origin, per_gb(0.09)).start().await;
    let check = async || {
        fs::write(proxy.path("scrape"), proxy.metrics().await.0).unwrap();
        let mut promtool = Command::new("sh");
        promtool.args(["-c", "promtool check metrics < scrape"]);
        promtool.current_dir(proxy.path("."));
        run(promtool).await.assert_success();
    };

    check().await;
    for path in ["/logo", "/logo", "/basket"] {
        proxy.get(origin.url(path)).await;
    }
    proxy.get(format!("http://{}/", closed_port())).await;
    check().await;
}

#[tokio::test]
async fn metrics_count_hits_misses_bytes_and_money() {
    let origin = shop().await;
    let proxy = Farthing::setup().route(&origin, per_gb(2.0)).start().await;

    for path in ["/logo", "/logo", "/logo", "/basket"] {
        proxy.get(origin.url(path)).await;
    }

    let all_counted = async || proxy.metric("farthing_response_seconds_count").await == 4.0;
    eventually("four responses", all_counted).await;
    let metrics = proxy.metrics().await;
    let (down, up) = (origin.bytes_sent() as f64, origin.bytes_received() as f64);
    for (selector, expected) in [
        (r#"farthing_hits_total{reason="fresh"}"#, 2.0),
        (r#"farthing_misses_total{reason="uri-miss"}"#, 1.0),
        (r#"farthing_misses_total{reason="no-store"}"#, 1.0),
        (r#"farthing_link_requests_total{link="link-0"}"#, 2.0),
        (r#"farthing_link_bytes_total{direction="down"}"#, down),
        (r#"farthing_link_bytes_total{direction="up"}"#, up),
        ("farthing_admissions_total", 1.0),
        ("farthing_evictions_total", 0.0),
        ("farthing_store_body_bytes", LOGO as f64),
    ] {
        assert_eq!(metrics.sum(selector), expected, "{selector}");
    }
    let one_logo = LOGO as f64 * 2.0 / 1e9;
    assert_within_percent(1, proxy.spent().await, one_logo);
    assert_within_percent(1, metrics.sum("farthing_money_saved"), 2.0 * one_logo);
}

#[tokio::test]
async fn the_json_log_has_a_line_for_each_request() {
    let origin = shop().await;
    let mut proxy = Farthing::setup()
        .toml("access_log = { path = 'access.log', format = 'json' }")
        .start()
        .await;

    proxy.get(origin.url("/logo")).await;
    proxy.get(origin.url("/logo")).from("127.0.0.9").await;
    proxy.get(origin.url("/basket?token=hunter2")).await;
    proxy.stop().await;

    let log = fs::read_to_string(proxy.path("access.log")).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| line.parse().unwrap()).collect();
    let logged = |fields: Value| {
        let fields = fields.as_object().unwrap();
        let has_all = |line: &Value| fields.iter().all(|(name, value)| line[name] == *value);
        assert!(lines.iter().any(has_all), "no {fields:?} in:\n{log}");
    };
    let url = origin.url("/logo");
    assert_eq!(lines.len(), 3);
    logged(json!({ "url": url, "cache": "miss", "status": 200, "link": "default" }));
    logged(json!({ "url": url, "cache": "hit", "client": "127.0.0.9", "bytes": LOGO }));
    logged(json!({ "method": "GET", "detail": "no-store" }));
    assert!(!log.contains("hunter2"), "{log}");
}

#[tokio::test]
async fn the_squid_log_keeps_its_ten_columns_and_follows_a_rotation() {
    let origin =
        Origin::answering(|_| Answer::fresh("body").header("content-type", "a b/c; d")).await;
    let mut proxy = Farthing::setup()
        .toml("access_log = { path = 'access.log', format = 'squid' }")
        .start()
        .await;
    let (current, rotated) = (proxy.path("access.log"), proxy.path("access.log.1"));
    let url = origin.url("/");

    proxy.get(&url).await;
    eventually("a line", async || !fs::read(&current).unwrap().is_empty()).await;
    fs::rename(&current, &rotated).unwrap();
    proxy.reload().await;
    proxy.get(&url).await;
    proxy.stop().await;

    for (file, result) in [(rotated, "TCP_MISS/200"), (current, "TCP_MEM_HIT/200")] {
        let log = fs::read_to_string(file).unwrap();
        let columns: Vec<_> = log.split_whitespace().collect();
        assert_eq!(columns.len(), 10, "{log}");
        assert_eq!(columns[2..8], ["127.0.0.1", result, "4", "GET", &url, "-"]);
    }
}

#[tokio::test]
async fn explain_names_the_link_and_its_price_and_fetches_nothing() {
    let origin = shop().await;
    let proxy = Farthing::setup()
        .link("expensive", per_gb(0.09))
        .link("cheap", per_gb(0.02))
        .start()
        .await;

    let explained = proxy.command(&["explain", &origin.url("/logo")]).await;

    explained
        .assert_prints("cheap, at 0.02 per GB")
        .assert_prints("no: there is no record of it");
    assert_eq!(origin.connections_seen(), 0);
}

#[tokio::test]
async fn explain_says_why_a_url_is_cached_or_not() {
    let origin = shop().await;
    let proxy = Farthing::with_capacity(2 * LOGO).start().await;

    for (path, cached, reason) in [
        ("/logo", true, "fresh"),
        ("/basket", false, "no-store"),
        ("/film", false, "too-large"),
    ] {
        let url = origin.url(path);
        proxy.get(&url).await;
        let explained = proxy.command(&["explain", &url, "--json"]).await.json();
        assert_eq!(explained["cached"], cached, "{explained}");
        assert_eq!(explained["reason"], reason, "{explained}");
    }
}

#[tokio::test]
async fn a_command_says_when_it_has_not_found_the_admin_port() {
    let proxy = Farthing::start().await;
    let explain_at = async |address: std::net::SocketAddr| {
        let admin = format!("--admin={address}");
        run_farthing(&["explain", "http://shop.example/", &admin]).await
    };

    let nothing_there = explain_at(closed_port()).await;
    nothing_there
        .assert_exit(1)
        .assert_complains("is it running?");
    let wrong_port = explain_at(proxy.address()).await;
    wrong_port.assert_exit(1).assert_complains("admin port");
}

async fn shop() -> Origin {
    Origin::answering(|request| match request.target.as_str() {
        "/logo" => Answer::fresh(content(LOGO)),
        "/film" => Answer::fresh(content(3 * LOGO)),
        _ => Answer::ok("yours").cache_control("no-store"),
    })
    .await
}

const LOGO: usize = kilobytes(200);
