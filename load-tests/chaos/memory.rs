//! Measures resident memory under floods of connections, stalled readers and URLs.

use std::time::{Duration, Instant};

use anyhow::ensure;
use farthing::cli::output::{Table, print, print_json};
use futures_util::future::try_join_all;
use serde::Serialize;

use super::client::{FetchError, VerifyingClient};
use super::origin::{FaultyOrigin, TestFile};
use super::{MEMORY_BUDGET, mebibytes, start};
use crate::Options;
use crate::server::Server;

/// Measures resident memory under floods, each at full size and at a tenth of it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- memory")]
pub struct MemoryArgs {}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Flood {
    IdleConnections,
    StalledReaders,
    TinyUrls,
}

#[derive(Serialize)]
struct FloodResult {
    flood: Flood,
    count: u64,
    seconds: f64,
    peak_resident_bytes: u64,
    /// The growth in resident memory, divided by `count`.
    bytes_each: u64,
}

impl MemoryArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let (origin, mut rows) = (FaultyOrigin::start(0.0)?, Vec::new());
        for (flood, full) in [
            (Flood::IdleConnections, 10_000),
            (Flood::StalledReaders, 1_000),
            (Flood::TinyUrls, 1_000_000),
        ] {
            for count in [full / 10, full] {
                let server = start(options, &origin, 0, "").await?;
                let (before, began) = (server.processes()?.resident(), Instant::now());
                tokio::time::timeout(FLOOD_TIMEOUT, flood.run(&server, count)).await??;
                let peak = server.processes()?.peak_resident();
                rows.push(FloodResult {
                    flood,
                    count,
                    seconds: began.elapsed().as_secs_f64(),
                    peak_resident_bytes: peak,
                    bytes_each: (peak - before) / count,
                });
            }
        }
        match options.json {
            true => print_json(&rows)?,
            false => print(table(&rows))?,
        }
        for row in rows {
            let allowed = MAX_BASE_MEMORY + row.count * row.flood.bytes_for_connections();
            ensure!(
                row.peak_resident_bytes < allowed,
                "{} used too much memory",
                row.flood.name()
            );
        }
        Ok(())
    }
}

impl Flood {
    async fn run(self, server: &Server, count: u64) -> Result<(), FetchError> {
        let connect = || VerifyingClient::connect(server.address);
        match self {
            Self::IdleConnections => {
                let mut clients = Vec::new();
                for _ in 0..count {
                    let mut client = connect().await?;
                    client.fetch(HOST, TestFile { id: 2, size: 1_000 }).await?;
                    clients.push(client);
                }
            }
            Self::StalledReaders => {
                let (file, mut clients) = (|id| TestFile { id, size: 1 << 30 }, Vec::new());
                for id in 0..count {
                    let mut client = connect().await?;
                    client.request(HOST, file(id), 0..1 << 30).await?;
                    clients.push((client, file(id)));
                }
                tokio::time::sleep(Duration::from_secs(10)).await;
                for (client, file) in &mut clients {
                    client.verify_body(*file, 0..200_000).await?;
                }
            }
            Self::TinyUrls => {
                let share = async |first| {
                    let mut client = connect().await?;
                    for n in (first..count).step_by(32) {
                        let (host, id) = (format!("host-{n}.example"), 10 * n + 2);
                        client.fetch(&host, TestFile { id, size: 10 }).await?;
                    }
                    Ok::<_, FetchError>(())
                };
                try_join_all((0..32).map(share)).await?;
            }
        }
        Ok(())
    }

    /// A stalled download has two connections, each with full buffers.
    fn bytes_for_connections(self) -> u64 {
        match self {
            Self::IdleConnections => 25 << 10,
            Self::StalledReaders => 640 << 10,
            Self::TinyUrls => 0,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::IdleConnections => "idle connections",
            Self::StalledReaders => "stalled readers",
            Self::TinyUrls => "tiny URLs and hosts",
        }
    }
}

fn table(rows: &[FloodResult]) -> Table {
    let mut table = Table::new(["flood", "count", "time", "peak resident", "each"]);
    for row in rows {
        table.row([
            row.flood.name().into(),
            row.count.to_string(),
            format!("{:.1} s", row.seconds),
            mebibytes(row.peak_resident_bytes),
            format!("{:.1} KiB", row.bytes_each as f64 / 1024.0),
        ]);
    }
    table
}

const FLOOD_TIMEOUT: Duration = Duration::from_secs(200);
/// The memory that the process may use, not counting its connections.
const MAX_BASE_MEMORY: u64 = MEMORY_BUDGET + MEMORY_BUDGET / 4 + (30 << 20);
const HOST: &str = "a.example";
