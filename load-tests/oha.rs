//! Drives a server with the load generator oha.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, ensure};
use serde::Deserialize;
use tokio::process::Command;

use crate::proxies::ClientProtocol;

/// A load of URLs that are requested at random.
pub struct Load<'a> {
    pub server: SocketAddr,
    /// The hosts in the URLs, each with its port.
    pub hosts: Vec<String>,
    pub urls: &'a Path,
    pub protocol: ClientProtocol,
    pub connections: u32,
}

/// Fails unless every response is a 200.
pub async fn drive(load: Load<'_>, seconds: u32) -> anyhow::Result<Report> {
    let mut oha = Command::new("oha");
    oha.args(["--no-tui", "--output-format=json", "--disable-compression"])
        .args(["-z", &format!("{seconds}s"), "-t", "30s", "--insecure"])
        .arg("--wait-ongoing-requests-after-deadline");
    match load.protocol {
        ClientProtocol::Http2 => oha.args(["--http2", "-p", &STREAMS.to_string()]),
        _ => oha.arg("--http-version=1.1"),
    };
    oha.args(["-c", &load.connections.to_string()]);
    for host in load.hosts {
        oha.arg(format!("--connect-to={host}:{}", load.server));
    }
    let output = oha.arg("--urls-from-file").arg(load.urls).output().await;
    let output = output.context("cannot run oha; `cargo install oha --version 1.16.0 --locked`")?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "oha failed: {stderr}");

    let outcomes: StatusCounts = serde_json::from_slice(&output.stdout)?;
    let statuses = &outcomes.status_code_distribution;
    let all_good = outcomes.error_distribution.is_empty() && statuses.keys().eq(["200"]);
    ensure!(all_good, "requests failed: {outcomes:?}");
    let timing: Timing = serde_json::from_slice(&output.stdout)?;
    Ok(Report {
        requests: statuses["200"],
        requests_per_second: timing.summary.requests_per_sec,
        p50_seconds: timing.latency_percentiles.p50,
        p99_seconds: timing.latency_percentiles.p99,
    })
}

pub struct Report {
    pub requests: u64,
    pub requests_per_second: f64,
    pub p50_seconds: f64,
    pub p99_seconds: f64,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StatusCounts {
    status_code_distribution: BTreeMap<String, u64>,
    error_distribution: BTreeMap<String, u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Timing {
    summary: Summary,
    latency_percentiles: Percentiles,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    requests_per_sec: f64,
}

#[derive(Deserialize)]
struct Percentiles {
    p50: f64,
    p99: f64,
}

/// Concurrent streams on each HTTP/2 connection.
const STREAMS: u32 = 4;
