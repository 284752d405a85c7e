//! Drives a server with the load generator oha.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, ensure};
use serde::Deserialize;
use tokio::process::Command;

use crate::server::Server;

/// Asks for URLs picked at random from the file `urls`. Fails unless every answer is a 200.
pub async fn drive(server: &Server, urls: &Path, seconds: u32) -> anyhow::Result<Report> {
    let hosts = server.origins.iter().map(|it| format!("{}:80", it.host));
    let report = drive_at(server.address, hosts, urls, seconds).await;
    report.with_context(|| format!("driving {}", server.name))
}

/// The same, for any server. Each of `hosts` has its port.
pub async fn drive_at(
    address: SocketAddr,
    hosts: impl IntoIterator<Item = String>,
    urls: &Path,
    seconds: u32,
) -> anyhow::Result<Report> {
    let mut oha = Command::new("oha");
    oha.args(["--no-tui", "--output-format=json", "--disable-compression"])
        .args(["-c", CONNECTIONS, "-z", &format!("{seconds}s"), "-t", "30s"])
        .arg("--wait-ongoing-requests-after-deadline");
    for host in hosts {
        oha.arg(format!("--connect-to={host}:{address}"));
    }
    let output = oha.arg("--urls-from-file").arg(urls).output().await;
    let output = output.context("cannot run oha; `cargo install oha --version 1.16.0 --locked`")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "oha failed: {complaint}");

    let outcomes: Outcomes = serde_json::from_slice(&output.stdout)?;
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
struct Outcomes {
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

const CONNECTIONS: &str = "64";
