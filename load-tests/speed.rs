//! The speed benchmark: each server in turn gets one core, and the load generator gets another.
//!
//! Rounds are interleaved and each result is a median, so that drift in the machine's speed favours
//! no server.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Context;
use clap::value_parser;
use farthing::cli::output::{Table, note, print, print_json};
use farthing::demo::{Client, Object, PRICES};
use serde::Serialize;
use tempfile::NamedTempFile;

use crate::oha::{self, Load, Report};
use crate::proxies::{ClientProtocol, PROXIES, ProxyUnderTest};
use crate::server::{Server, ServerOptions};
use crate::workload::{WORKLOADS, Workload};
use crate::{Options, process, tunnels};

#[derive(clap::Args)]
pub struct SpeedArgs {
    /// Any of farthing, nginx, nginx-nopush, haproxy, varnish, trafficserver and squid
    #[arg(long, value_delimiter = ',', default_value = "farthing,nginx")]
    #[arg(value_parser = ProxyUnderTest::named)]
    servers: Vec<&'static ProxyUnderTest>,
    /// Any of hot, hot-100k, hot-1m, relay, zipf, tls, http2, tunnel, tunnel-1m, disk, disk-small
    /// and disk-mix
    #[arg(long, value_delimiter = ',', default_value = "hot,zipf")]
    #[arg(value_parser = Workload::named)]
    workloads: Vec<&'static Workload>,
    /// Run every workload, with every server that supports it
    #[arg(long, conflicts_with_all = ["servers", "workloads"])]
    all: bool,
    /// Measured rounds, after one to warm up
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of a round
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
}

impl SpeedArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let core = process::split_cores()?;
        let mut rows = Vec::new();
        let (proxies, workloads) = match self.all {
            true => (PROXIES.iter().collect(), WORKLOADS.iter().collect()),
            false => (self.servers.clone(), self.workloads.clone()),
        };
        for workload in workloads {
            let server_options = ServerOptions {
                farthing: &options.farthing,
                prices: &PRICES,
                capacity: workload.capacity,
                protocol: workload.protocol,
                core: Some(core),
            };
            rows.extend(self.compare(&proxies, workload, &server_options).await?);
        }
        match options.json {
            true => print_json(&rows),
            false => print(table(&rows)),
        }
    }

    async fn compare(
        &self,
        proxies: &[&ProxyUnderTest],
        workload: &Workload,
        server_options: &ServerOptions<'_>,
    ) -> anyhow::Result<Vec<SpeedResult>> {
        let objects = workload.requests();
        let scheme = if workload.protocol.is_secure() {
            "https"
        } else {
            "http"
        };
        let url = |object: &Object| format!("{scheme}://{}{}\n", object.host(), object.path());
        let urls = NamedTempFile::new()?;
        std::fs::write(&urls, objects.iter().map(url).collect::<String>())?;

        let mut running = Vec::new();
        for proxy in proxies
            .iter()
            .filter(|proxy| workload.is_supported_by(proxy))
        {
            let server = Server::start(proxy, server_options).await?;
            if workload.capacity.disk > 0 {
                store_all(&server, &objects).await?;
            }
            running.push((server, Vec::new()));
        }
        for round in 0..=self.rounds {
            for (server, rounds) in &mut running {
                let load = drive(server, workload, urls.path(), self.seconds);
                let results = measure(server, load).await;
                let results = results.with_context(|| format!("driving {}", server.name))?;
                let (name, speed) = (server.name, results.requests_per_second);
                note(format!(
                    "{} round {round}: {name}, {speed:.0}/s",
                    workload.name
                ));
                rounds.push(results);
            }
        }
        let row = |(server, rounds): &(Server, Vec<RoundResults>)| {
            Ok(SpeedResult {
                workload: workload.name,
                server: server.name,
                figures: RoundResults::median(&rounds[1..]),
                peak_resident_bytes: server.processes()?.peak_resident(),
            })
        };
        running.iter().map(row).collect()
    }
}

/// A round to warm up would leave many of a large catalog's objects unfetched.
async fn store_all(server: &Server, objects: &[Object]) -> anyhow::Result<()> {
    let (client, mut seen) = (Client::new(server.address), HashSet::new());
    for object in objects.iter().filter(|object| seen.insert(&object.name)) {
        client.fetch(object).await?;
    }
    Ok(())
}

async fn drive(
    server: &Server,
    workload: &Workload,
    urls: &Path,
    seconds: u32,
) -> anyhow::Result<Report> {
    let Workload {
        protocol,
        connections,
        ..
    } = *workload;
    if protocol == ClientProtocol::Tunnel {
        return tunnels::drive(server, &workload.requests()[0], connections, seconds).await;
    }
    let port = if protocol.is_secure() { 443 } else { 80 };
    let hosts = server
        .origins
        .iter()
        .map(|it| format!("{}:{port}", it.host));
    let load = Load {
        server: server.address,
        hosts: hosts.collect(),
        urls,
        protocol,
        connections,
    };
    oha::drive(load, seconds).await
}

async fn measure(
    server: &Server,
    load: impl Future<Output = anyhow::Result<Report>>,
) -> anyhow::Result<RoundResults> {
    let origins = &server.origins;
    let (fetches, bill) = (origins.requests(), origins.bill());
    let cpu_time = server.processes()?.cpu_time();
    let report = load.await?;
    let cpu_time = server.processes()?.cpu_time().saturating_sub(cpu_time);
    let requests = report.requests as f64;
    Ok(RoundResults {
        requests_per_second: report.requests_per_second,
        p50_ms: report.p50_seconds * 1e3,
        p99_ms: report.p99_seconds * 1e3,
        cpu_us_per_request: cpu_time.as_secs_f64() * 1e6 / requests,
        hit_ratio: 1.0 - (origins.requests() - fetches) as f64 / requests,
        bill_per_million: (origins.bill() - bill) * 1e6 / requests,
    })
}

#[derive(Serialize)]
struct SpeedResult {
    workload: &'static str,
    server: &'static str,
    #[serde(flatten)]
    figures: RoundResults,
    peak_resident_bytes: u64,
}

#[derive(Serialize)]
struct RoundResults {
    requests_per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
    cpu_us_per_request: f64,
    hit_ratio: f64,
    bill_per_million: f64,
}

impl RoundResults {
    fn median(rounds: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| median(rounds.iter().map(figure).collect());
        Self {
            requests_per_second: median(|round| round.requests_per_second),
            p50_ms: median(|round| round.p50_ms),
            p99_ms: median(|round| round.p99_ms),
            cpu_us_per_request: median(|round| round.cpu_us_per_request),
            hit_ratio: median(|round| round.hit_ratio),
            bill_per_million: median(|round| round.bill_per_million),
        }
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn table(rows: &[SpeedResult]) -> Table {
    let mut table = Table::new([
        "workload",
        "server",
        "requests/s",
        "p50",
        "p99",
        "CPU/request",
        "resident",
        "hit ratio",
        "bill/million",
    ]);
    for row in rows {
        let results = &row.figures;
        table.row([
            row.workload.into(),
            row.server.into(),
            format!("{:.0}", results.requests_per_second),
            format!("{:.2} ms", results.p50_ms),
            format!("{:.2} ms", results.p99_ms),
            format!("{:.1} µs", results.cpu_us_per_request),
            format!("{} MiB", row.peak_resident_bytes >> 20),
            format!("{:.3}", results.hit_ratio),
            format!("{:.4}", results.bill_per_million),
        ]);
    }
    table
}
