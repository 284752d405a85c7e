//! Checks that resident memory stays under `limits.memory` in floods, and comes back after them.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use farthing::cli::output::{Table, note, print, print_json};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use super::flood::{Flood, fill_disk};
use super::origin::FaultyOrigin;
use super::{MEMORY_BUDGET, check_memory_limit, mebibytes, start};
use crate::Options;

/// Checks resident memory under floods, and ten seconds after each
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- memory --floods disk-readers")]
pub struct MemoryArgs {
    /// Which floods to run. The default is all
    #[arg(long, value_delimiter = ',')]
    floods: Vec<Flood>,
}

#[derive(Serialize)]
struct FloodResult {
    flood: Flood,
    count: u64,
    /// `limits.memory`.
    limit_bytes: Option<u64>,
    seconds: f64,
    peak_resident_bytes: u64,
    /// The growth in resident memory, divided by `count`.
    bytes_each: u64,
    /// Ten seconds after the last client has left.
    idle_resident_bytes: u64,
}

impl MemoryArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let is_chosen = |flood: &&Flood| self.floods.is_empty() || self.floods.contains(flood);
        let mut rows = Vec::new();
        for &flood in Flood::value_variants().iter().filter(is_chosen) {
            // The last two measure the costs on which the limit's arithmetic rests.
            let (counts, limit): (&[u64], _) = match flood {
                Flood::DiskReaders => (&[600], Some(MEMORY_LIMIT)),
                Flood::StalledDiskReaders
                | Flood::StalledReaders
                | Flood::StalledUploads
                | Flood::UnfinishedHeaders => (&[3_000], Some(MEMORY_LIMIT)),
                Flood::IdleConnections => (&[1_000, 10_000], None),
                Flood::TinyUrls => (&[100_000, 1_000_000], None),
            };
            for &count in counts {
                note(format!("{count} {}", flood.name()));
                let row = measure(options, flood, count, limit).await;
                rows.push(row.context(flood.name())?);
            }
        }
        match options.json {
            true => print_json(&rows)?,
            false => print(table(&rows))?,
        }
        (rows.iter()).try_for_each(|row| row.check().context(row.flood.name()))
    }
}

async fn measure(
    options: &Options,
    flood: Flood,
    count: u64,
    limit: Option<u64>,
) -> anyhow::Result<FloodResult> {
    let origin = FaultyOrigin::start(0.0)?;
    let server = match limit {
        None => start(options, &origin, 0, "").await?,
        Some(limit) => {
            let config = format!("[limits]\nmemory = {limit}");
            let server = start(options, &origin, 2 << 30, &config).await?;
            fill_disk(&server).await?;
            server
        }
    };
    let (before, began) = (server.processes()?.resident(), Instant::now());
    timeout(FLOOD_TIMEOUT, flood.run(&server, count)).await??;
    let seconds = began.elapsed().as_secs_f64();
    // An upload that the origin does not read would not see its client leave.
    drop(origin);
    sleep(IDLE_TIME).await;
    let process = server.processes()?;
    Ok(FloodResult {
        flood,
        count,
        limit_bytes: limit,
        seconds,
        peak_resident_bytes: process.peak_resident(),
        bytes_each: process.peak_resident().saturating_sub(before) / count,
        idle_resident_bytes: process.resident(),
    })
}

impl FloodResult {
    fn check(&self) -> anyhow::Result<()> {
        let peak = self.peak_resident_bytes;
        match (self.limit_bytes, self.flood) {
            (Some(limit), _) => check_memory_limit(peak, limit)?,
            (None, Flood::IdleConnections) => {
                let allowed = BASE_MEMORY + self.count * (25 << 10);
                ensure!(peak < allowed, "each took too much memory");
            }
            (None, _) => ensure!(peak < BASE_MEMORY, "the cache took too much memory"),
        }
        let idle = self.idle_resident_bytes;
        ensure!(idle < BASE_MEMORY, "{} stayed resident", mebibytes(idle));
        Ok(())
    }
}

fn table(rows: &[FloodResult]) -> Table {
    let mut table = Table::new(["flood", "count", "limit", "time", "peak", "each", "idle"]);
    for row in rows {
        table.row([
            row.flood.name().into(),
            row.count.to_string(),
            row.limit_bytes.map_or("none".into(), mebibytes),
            format!("{:.1} s", row.seconds),
            mebibytes(row.peak_resident_bytes),
            format!("{:.1} KiB", row.bytes_each as f64 / 1024.0),
            mebibytes(row.idle_resident_bytes),
        ]);
    }
    table
}

const FLOOD_TIMEOUT: Duration = Duration::from_secs(200);
const IDLE_TIME: Duration = Duration::from_secs(10);
const MEMORY_LIMIT: u64 = 256 << 20;
/// What the limit sets aside for the process and a full cache.
const BASE_MEMORY: u64 = MEMORY_BUDGET + MEMORY_BUDGET / 4 + (30 << 20);
