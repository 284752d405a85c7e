//! The alert rules and the Grafana dashboard in config/, against promtool and a running proxy.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

#[tokio::test]
async fn each_alert_fires_when_it_should() {
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/alerts.yml");
    promtool(&["test", "rules", cases]).await.assert_success();

    let cases = fs::read_to_string(cases).unwrap();
    for (_, rest) in ALERTS.lines().filter_map(|line| line.split_once("alert: ")) {
        assert_contains(&cases, rest);
    }
}

#[tokio::test]
async fn promtool_accepts_every_query_of_the_grafana_dashboard() {
    let dashboard: Value = serde_json::from_str(GRAFANA).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let rules: Vec<_> = panels
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .map(|target| target["expr"].as_str().unwrap())
        .map(|query| {
            query
                .replace("$__rate_interval", "5m")
                .replace("$__range", "1d")
        })
        .map(|query| json!({ "record": "panel", "expr": query }))
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    let groups = json!({ "groups": [{ "name": "grafana", "rules": rules }] });
    fs::write(&file, groups.to_string()).unwrap();

    let path = file.path().to_str().unwrap();
    let checked = promtool(&["check", "rules", "--lint=none", path]).await;
    checked.assert_success();
}

#[tokio::test]
async fn both_name_only_metrics_that_the_proxy_has() {
    let proxy = Farthing::setup().toml("cache.disk = '10MB'").start().await;
    let metrics = proxy.metrics().await.0;

    let words = [ALERTS, GRAFANA]
        .into_iter()
        .flat_map(|text| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    for name in words.filter(|word| word.starts_with("farthing_")) {
        let family = name.trim_end_matches("_bucket").trim_end_matches("_count");
        assert_contains(&metrics, &format!("# TYPE {family} "));
    }
}

async fn promtool(arguments: &[&str]) -> Run {
    let mut promtool = Command::new("promtool");
    promtool.args(arguments);
    run(promtool).await
}

const ALERTS: &str = include_str!("../config/prometheus-alerts.yml");
const GRAFANA: &str = include_str!("../config/grafana-dashboard.json");
