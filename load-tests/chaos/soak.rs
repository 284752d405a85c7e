//! Steady traffic for a long time, with faults at the origin, the clients and the process.
//!
//! It runs a cluster of two. One node is upgraded and has its disk hung, and the other is stopped.

use std::cell::Cell;
use std::process::Stdio;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use farthing::cli::output::{Table, note, print, print_json};
use futures_util::future::try_join_all;
use rand::RngExt;
use rand_distr::Zipf;
use rustix::process::{Resource, Signal, getrlimit, kill_process, prlimit};
use serde::Serialize;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::client::{FetchError, VerifyingClient};
use super::node::ChaosNode;
use super::origin::{FaultyOrigin, TestFile};
use super::{check_memory_limit, mebibytes, start};
use crate::Options;
use crate::process::ProcessTree;
use crate::server::{Server, free_ports};

/// Checks every byte, the memory, the descriptors and the ledger over a long run with faults
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- soak --minutes 30")]
pub struct SoakArgs {
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..))]
    minutes: u64,
}

#[derive(Default, Serialize)]
struct SoakResults {
    requests: Cell<u64>,
    /// Requests that failed visibly because of an injected fault.
    failed: Cell<u64>,
    origin_faults: u64,
    /// At the end of each sixth of the run.
    resident_bytes: Vec<u64>,
    /// Apart from slice files, which stay open for a while after they are read.
    descriptors: Vec<usize>,
    slice_files_left_open: usize,
    /// The highest of the three processes.
    peak_resident_bytes: Cell<u64>,
    ledger_bytes: f64,
    origin_bytes: f64,
}

impl SoakArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let origin = FaultyOrigin::start(0.01)?;
        let [redis] = free_ports()?;
        let _redis = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--save", "", "--port"])
            .arg(redis.port().to_string())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .context("cannot run redis-server")?;
        let extra_config = format!(
            "[timeouts]\nstall = '2s'\nresponse = '2s'
             [limits]\nmemory = {MEMORY_LIMIT}
             [cluster]\nstore = 'redis://{redis}'\nsecret = '0123456789abcdef'"
        );
        let node = ChaosNode::new(start(options, &origin, 256 << 20, &extra_config).await?);
        let other = start(options, &origin, 256 << 20, &extra_config).await?;
        let (length, mut results) = (Duration::from_mins(self.minutes), SoakResults::default());
        let end = Instant::now() + length;
        let clients = try_join_all((0..32).map(|_| run_client(&node.server, end, &results)));
        let (_, samples, ()) = tokio::try_join!(
            clients,
            sample(&node, length),
            inject_faults(&node, &other, length, end, &results)
        )?;
        (results.resident_bytes, results.descriptors) = samples.into_iter().unzip();

        sleep(Duration::from_secs(25)).await;
        results.slice_files_left_open = node.processes()?.descriptors().0;
        results.record_peak(&node.processes()?);
        results.ledger_bytes = node.billed_bytes().await?;
        results.origin_bytes = origin.counts.bytes_sent.load(Relaxed) as f64;
        results.origin_faults = origin.counts.faults.load(Relaxed);
        match options.json {
            true => print_json(&results)?,
            false => print(results.table())?,
        }
        for log in [node.server.log()?, other.log()?] {
            ensure!(!log.contains("panicked"), "{log}");
        }
        results.check()
    }
}

/// Runs one client, which fetches files and ranges, and sometimes disconnects mid-response.
async fn run_client(server: &Server, end: Instant, results: &SoakResults) -> anyhow::Result<()> {
    let (popularity, mut connection) = (Zipf::new(50_000.0, 0.9)?, None);
    while Instant::now() < end {
        let id = rand::rng().sample(popularity) as u64;
        let size = [300, 5_000, 5_000, 70_000].get(id as usize % 41 / 10);
        let size = size.unwrap_or(&3_000_000) + id;
        let (file, mut range) = (TestFile { id, size }, 0..size);
        if rand::random_bool(0.2) {
            range.start = rand::random_range(range.clone());
            range.end = rand::random_range(range.start + 1..=size);
        }
        let visit = async {
            let mut client = match connection.take() {
                Some(client) => client,
                None => VerifyingClient::connect(server.address).await?,
            };
            client.request("a.example", file, range.clone()).await?;
            let disconnects = rand::random_bool(0.02);
            let last = if disconnects { range.start } else { range.end };
            client.verify_body(file, range.start..last).await?;
            Ok((!disconnects).then_some(client))
        };
        results.requests.update(|count| count + 1);
        match timeout(Duration::from_secs(60), visit).await? {
            Ok(client) => connection = client,
            Err(wrong @ FetchError::Corrupt(_)) => return Err(wrong.into()),
            Err(_) => results.failed.update(|count| count + 1),
        }
        sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

/// The upgrade and the stop come early, so that one process's memory is watched for most of the run.
async fn inject_faults(
    node: &ChaosNode,
    other: &Server,
    length: Duration,
    end: Instant,
    results: &SoakResults,
) -> anyhow::Result<()> {
    sleep(length / 12).await;
    results.record_peak(&node.processes()?);
    node.upgrade().await?;
    let once = async {
        sleep(length / 12).await;
        results.record_peak(&other.processes()?);
        kill_process(other.id(), Signal::TERM)?;
        sleep(length / 6).await;
        node.hang_disk(Duration::from_secs(15)).await
    };
    tokio::try_join!(once, inject_process_faults(node, end))?;
    Ok(())
}

/// Makes the proxy reload every five seconds, and sets its file descriptor limit to zero for one
/// second in every minute.
async fn inject_process_faults(node: &ChaosNode, end: Instant) -> anyhow::Result<()> {
    while Instant::now() + Duration::from_secs(58) < end {
        for _ in 0..11 {
            sleep(Duration::from_secs(5)).await;
            kill_process(node.pid(), Signal::HUP)?;
        }
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = Some(0);
        let usual = prlimit(Some(node.pid()), Resource::Nofile, limit)?;
        sleep(Duration::from_secs(1)).await;
        prlimit(Some(node.pid()), Resource::Nofile, usual)?;
    }
    Ok(())
}

async fn sample(node: &ChaosNode, length: Duration) -> anyhow::Result<Vec<(u64, usize)>> {
    let mut samples = Vec::new();
    for _ in 0..6 {
        sleep(length / 6).await;
        let process = node.processes()?;
        let (resident, descriptors) = (process.resident(), process.descriptors().1);
        note(format!(
            "{}, {descriptors} descriptors",
            mebibytes(resident)
        ));
        samples.push((resident, descriptors));
    }
    Ok(samples)
}

impl SoakResults {
    fn record_peak(&self, process: &ProcessTree) {
        (self.peak_resident_bytes).update(|peak| peak.max(process.peak_resident()));
    }

    fn check(&self) -> anyhow::Result<()> {
        check_memory_limit(self.peak_resident_bytes.get(), MEMORY_LIMIT)?;
        let [early, late] = [0..3, 3..6].map(|half| self.resident_bytes[half].iter().max());
        ensure!(
            late <= early.map(|it| it + it / 10).as_ref(),
            "memory has grown"
        );
        let is_flat = self.descriptors.iter().all(|&open| open < 500);
        ensure!(is_flat, "descriptors have leaked");
        ensure!(self.slice_files_left_open == 0, "slice files stayed open");
        let error = self.ledger_bytes / self.origin_bytes - 1.0;
        ensure!(
            error.abs() < 0.001,
            "the ledger and the origin differ by more than 0.1%"
        );
        Ok(())
    }

    fn table(&self) -> Table {
        let resident: Vec<_> = self.resident_bytes.iter().map(|it| it >> 20).collect();
        let ratio = self.ledger_bytes / self.origin_bytes;
        let mut table = Table::new(["measure", "value"]);
        for (measure, value) in [
            ("requests", self.requests.get().to_string()),
            ("faults at the origin", self.origin_faults.to_string()),
            ("failed visibly", self.failed.get().to_string()),
            ("resident MiB", format!("{resident:?}")),
            ("peak resident", mebibytes(self.peak_resident_bytes.get())),
            ("descriptors", format!("{:?}", self.descriptors)),
            ("the origin sent", mebibytes(self.origin_bytes as u64)),
            ("ledger / origin bytes", format!("{ratio:.4}")),
        ] {
            table.row([measure.into(), value]);
        }
        table
    }
}

/// About the lowest limit that leaves the cache its full size.
const MEMORY_LIMIT: u64 = 150 << 20;
