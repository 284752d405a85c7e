//! Replays a trace over sockets through each cache, and compares the results with the simulator's.
//!
//! Requests are sent one at a time and in order, from a cold start, so the machine's speed does not
//! affect the bill.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use farthing::cli::output::{Table, note, print, print_json};
use farthing::demo::{Client, Object};
use indicatif::ProgressBar;
use serde::Serialize;
use tokio::process::Command;

use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};
use crate::server::{Server, ServerOptions};
use crate::{Options, trace};

/// Replays a trace through each cache, and counts the bills at the origin
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- replay nasa.csv.gz --cache 8MiB")]
pub struct ReplayArgs {
    /// CSV, plain or gzipped, with the header `time,host,object,size`
    trace: PathBuf,
    /// Each cache's memory
    #[arg(long, value_name = "SIZE", default_value = "8MiB")]
    #[arg(value_parser = farthing::parse_size)]
    cache: u64,
    /// Each origin's price per GB
    #[arg(long, value_delimiter = ',', default_value = "0,1,10")]
    prices: Vec<f64>,
    /// Any of farthing, varnish and squid
    #[arg(long, value_delimiter = ',', default_value = "farthing,varnish,squid")]
    #[arg(value_parser = ProxyUnderTest::named)]
    servers: Vec<&'static ProxyUnderTest>,
}

impl ReplayArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        ensure!(
            (self.servers.iter()).all(|proxy| !matches!(proxy.name, "nginx" | "trafficserver")),
            "nginx and Traffic Server cannot be limited to a few MiB, so their bills are not comparable"
        );
        let requests = trace::read(&self.trace, self.prices.len())
            .with_context(|| format!("cannot read {}", self.trace.display()))?;
        let bytes: u64 = requests.iter().map(|object| object.size).sum();
        let server_options = ServerOptions {
            farthing: &options.farthing,
            prices: &self.prices,
            capacity: CacheCapacity {
                bytes: self.cache,
                disk: 0,
                object_size: bytes / requests.len() as u64,
            },
            protocol: ClientProtocol::Plain,
            core: None,
        };
        let mut rows = Vec::new();
        for proxy in &self.servers {
            note(format!("{} requests to {}", requests.len(), proxy.name));
            let server = Server::start(proxy, &server_options).await?;
            let overhead = replay(&server, &requests).await?;
            rows.push(ReplayResult {
                server: server.name,
                cache_bytes: self.cache,
                hit_ratio: 1.0 - server.origins.requests() as f64 / requests.len() as f64,
                cost_fraction: server.origins.bill() / server.origins.cost_of(&requests),
            });
            if let Some(overhead) = overhead {
                let usable = self.cache.saturating_sub(overhead);
                rows.push(self.simulate(&options.farthing, usable).await?);
            }
        }
        match options.json {
            true => print_json(&rows),
            false => print(table(&rows)),
        }
    }

    async fn simulate(&self, farthing: &Path, cache_bytes: u64) -> anyhow::Result<ReplayResult> {
        let prices: Vec<_> = self.prices.iter().map(f64::to_string).collect();
        let output = Command::new(farthing)
            .args(["sim", "trace", "--json", "--policy=coa-learned"])
            .arg(format!("--cache={cache_bytes}"))
            .arg(format!("--prices={}", prices.join(",")))
            .arg(&self.trace)
            .output()
            .await?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`sim trace` failed: {stderr}");
        let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let figure = |name: &str| {
            let figure = report["policies"]["coa-learned"][name].as_f64();
            figure.with_context(|| format!("`sim trace` gave no {name}"))
        };
        Ok(ReplayResult {
            server: "sim trace",
            cache_bytes,
            hit_ratio: figure("hit_ratio")?,
            cost_fraction: figure("cost_fraction")?,
        })
    }
}

/// For farthing, returns the mean bytes of its budget that went to something other than bodies.
async fn replay(server: &Server, requests: &[Object]) -> anyhow::Result<Option<u64>> {
    let client = Client::new(server.address);
    let progress = ProgressBar::new(requests.len() as u64);
    let mut overheads = Vec::new();
    for batch in requests.chunks(requests.len().div_ceil(100)) {
        for object in batch {
            client.fetch(object).await?;
        }
        if server.name == "farthing" {
            overheads.push(overhead(server).await?);
        }
        progress.inc(batch.len() as u64);
    }
    progress.finish_and_clear();
    let total: u64 = overheads.iter().sum();
    Ok(total.checked_div(overheads.len() as u64))
}

async fn overhead(server: &Server) -> anyhow::Result<u64> {
    let bodies = server.metric("farthing_store_body_bytes").await?;
    Ok((server.metric("farthing_store_bytes").await? - bodies) as u64)
}

#[derive(Serialize)]
struct ReplayResult {
    server: &'static str,
    cache_bytes: u64,
    hit_ratio: f64,
    /// The bill divided by the bill with no cache.
    cost_fraction: f64,
}

fn table(rows: &[ReplayResult]) -> Table {
    let mut table = Table::new(["server", "cache", "hit ratio", "cost fraction"]);
    for row in rows {
        table.row([
            row.server.into(),
            format!("{} B", row.cache_bytes),
            format!("{:.3}", row.hit_ratio),
            format!("{:.4}", row.cost_fraction),
        ]);
    }
    table
}
