//! The loads under which memory is measured.

use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::try_join_all;
use serde::Serialize;
use tokio::time::sleep;

use super::client::VerifyingClient;
use super::origin::TestFile;
use crate::server::Server;

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Flood {
    DiskReaders,
    StalledDiskReaders,
    /// Each is a miss for a file of its own.
    StalledReaders,
    StalledUploads,
    UnfinishedHeaders,
    IdleConnections,
    TinyUrls,
}

impl Flood {
    pub async fn run(self, server: &Server, count: u64) -> anyhow::Result<()> {
        let connect = || VerifyingClient::connect(server.address);
        let mut clients = Vec::new();
        match self {
            Self::DiskReaders => {
                let read = async |n| connect().await?.fetch_hit(HOST, stored_file(n)).await;
                try_join_all((0..count).map(read)).await?;
            }
            Self::StalledDiskReaders => {
                for n in 0..count {
                    let (mut client, file) = (connect().await?, stored_file(n));
                    client.request(HOST, file, 0..file.size).await?;
                    clients.push(client);
                }
                fetch_hits(server, async || ()).await?;
                for (n, client) in (0..).zip(&mut clients) {
                    client.verify_body(stored_file(n), 0..200_000).await?;
                }
            }
            Self::StalledReaders => {
                let file = |id| TestFile { id, size: 1 << 30 };
                for id in 0..count {
                    let mut client = connect().await?;
                    client.send_request(HOST, file(id), 0..1 << 30, "").await?;
                    clients.push(client);
                }
                fetch_hits(server, async || ()).await?;
                let mut served = 0;
                for (id, client) in (0..).zip(&mut clients) {
                    match client.read_head(file(id), 0..1 << 30).await {
                        Err(error) if error.is_refusal() => continue,
                        head => head?,
                    }
                    client.verify_body(file(id), 0..200_000).await?;
                    served += 1;
                }
                anyhow::ensure!(served > 0, "every download was refused");
            }
            Self::StalledUploads | Self::UnfinishedHeaders => {
                let (start, length) = match self {
                    Self::StalledUploads => ("content-length: 1000000000\r\n\r\n", 8 << 20),
                    _ => ("cookie: ", 120_000),
                };
                let start = format!("POST / HTTP/1.1\r\nhost: {HOST}\r\n{start}");
                for _ in 0..count {
                    let client = connect().await?;
                    client.offer(start.as_bytes()).await;
                    clients.push(client);
                }
                let (filler, mut unsent) = (vec![b'a'; 1 << 20], vec![length; clients.len()]);
                let send = async || {
                    for (client, unsent) in clients.iter().zip(&mut unsent) {
                        *unsent -= client.offer(&filler[..filler.len().min(*unsent)]).await;
                    }
                };
                fetch_hits(server, send).await?;
            }
            Self::IdleConnections => {
                for _ in 0..count {
                    let mut client = connect().await?;
                    client.fetch(HOST, SMALL_FILE).await?;
                    clients.push(client);
                }
            }
            Self::TinyUrls => {
                let share = async |first| {
                    let mut client = connect().await?;
                    for n in (first..count).step_by(32) {
                        let (host, id) = (format!("host-{n}.example"), 10 * n + 2);
                        client.fetch(&host, TestFile { id, size: 10 }).await?;
                    }
                    anyhow::Ok(())
                };
                try_join_all((0..32).map(share)).await?;
            }
        }
        Ok(())
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::DiskReaders => "readers from disk",
            Self::StalledDiskReaders => "stalled readers from disk",
            Self::StalledReaders => "stalled downloads",
            Self::StalledUploads => "stalled uploads",
            Self::UnfinishedHeaders => "unfinished headers",
            Self::IdleConnections => "idle connections",
            Self::TinyUrls => "tiny URLs and hosts",
        }
    }
}

/// Stores many times more than the memory cache holds.
pub async fn fill_disk(server: &Server) -> anyhow::Result<()> {
    let mut client = VerifyingClient::connect(server.address).await?;
    for file in (0..STORED_FILES).map(stored_file).chain([SMALL_FILE]) {
        client.fetch(HOST, file).await?;
        while server.metric("farthing_disk_backlog_bytes").await? > 0.0 {
            sleep(Duration::from_millis(10)).await;
        }
    }
    Ok(())
}

/// Fetches small and large hits on new connections, for longer than a transfer waits for memory.
async fn fetch_hits(server: &Server, mut meanwhile: impl AsyncFnMut()) -> anyhow::Result<()> {
    let (end, mut n) = (Instant::now() + Duration::from_secs(20), 0);
    while Instant::now() < end {
        meanwhile().await;
        for file in [SMALL_FILE, stored_file(n)] {
            let mut client = VerifyingClient::connect(server.address).await?;
            let fetched = client.fetch_hit(HOST, file).await;
            fetched.context("a hit was not served")?;
        }
        sleep(Duration::from_millis(500)).await;
        n += 1;
    }
    Ok(())
}

fn stored_file(n: u64) -> TestFile {
    let (id, size) = (n % STORED_FILES * 10 + 2, 8 << 20);
    TestFile { id, size }
}

const STORED_FILES: u64 = 60;
const SMALL_FILE: TestFile = TestFile { id: 2, size: 1_000 };
const HOST: &str = "a.example";
