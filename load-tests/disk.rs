//! The disk tier at scale: one huge download for many clients, and a restart with many objects.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use farthing::cli::output::{Table, note, print, print_json};
use farthing::demo::{Client, Object};
use futures_util::future::try_join_all;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Options;
use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};
use crate::server::{Server, ServerOptions};

/// Measures the disk tier's memory, start-up time and purges.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- disk --objects 100000")]
pub struct DiskArgs {
    /// How many small objects to store before each restart. Each takes 4 KiB in TMPDIR
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000")]
    objects: Vec<u64>,
}

#[derive(Serialize)]
struct DiskResults {
    shared_download: SharedDownload,
    restarts: Vec<Restart>,
}

#[derive(Serialize)]
struct SharedDownload {
    copies_fetched: f64,
    peak_resident_bytes: u64,
}

#[derive(Serialize)]
struct Restart {
    objects: u64,
    first_hit_seconds: f64,
    loaded_seconds: f64,
    /// Memory per object above that of an empty cache, including the policy's history.
    bytes_per_object: f64,
    purges: Vec<Purge>,
}

#[derive(Serialize)]
struct Purge {
    objects: u64,
    seconds: f64,
}

impl DiskArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let server_options = ServerOptions {
            farthing: &options.farthing,
            prices: &[1.0],
            capacity: CacheCapacity {
                bytes: 32 << 20,
                disk: 8 << 30,
                object_size: 1,
            },
            protocol: ClientProtocol::Plain,
            core: None,
        };
        let start =
            async || Server::start(ProxyUnderTest::named("farthing")?, &server_options).await;
        let shared_download = share_download(start().await?).await?;
        let mut restarts = Vec::new();
        for &objects in &self.objects {
            note(format!("storing {objects} objects"));
            restarts.push(restart(start().await?, objects).await?);
        }
        let results = DiskResults {
            shared_download,
            restarts,
        };
        match options.json {
            true => print_json(&results),
            false => print(results.table()),
        }
    }
}

async fn share_download(server: Server) -> anyhow::Result<SharedDownload> {
    let (client, object) = (Client::new(server.address), object(0, 1 << 30));
    try_join_all((0..8).map(|_| client.fetch(&object))).await?;
    let fetched: u64 = server.origins.iter().map(|origin| origin.bytes()).sum();
    Ok(SharedDownload {
        copies_fetched: fetched as f64 / object.size as f64,
        peak_resident_bytes: server.processes()?.peak_resident(),
    })
}

async fn restart(mut server: Server, objects: u64) -> anyhow::Result<Restart> {
    let empty = server.processes()?.peak_resident();
    let client = Client::new(server.address);
    let store = async |first| {
        for number in (first..objects).step_by(32) {
            client.fetch(&object(number, SMALL_OBJECT_SIZE)).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..32).map(store)).await?;

    let (start, fetches) = (server.restart().await?, server.origins.requests());
    Client::new(server.address)
        .fetch(&object(0, SMALL_OBJECT_SIZE))
        .await?;
    let first_hit_seconds = start.elapsed().as_secs_f64();
    ensure!(
        server.origins.requests() == fetches,
        "the first request after the restart was a miss"
    );
    while server.metric("farthing_disk_loaded").await? == 0.0 {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let loaded_seconds = start.elapsed().as_secs_f64();
    let objects = server.metric("farthing_disk_slices").await?;
    // The list of URLs is read after the index, and a purge waits for that.
    purge(&server, "/none").await?;
    let peak = server.processes()?.peak_resident();
    let mut purges = Vec::new();
    for prefix in ["/none", "/9999", "/999", "/99"] {
        purges.push(purge(&server, prefix).await?);
    }
    Ok(Restart {
        purges,
        objects: objects as u64,
        first_hit_seconds,
        loaded_seconds,
        bytes_per_object: (peak as f64 - empty as f64) / objects,
    })
}

async fn purge(server: &Server, prefix: &str) -> anyhow::Result<Purge> {
    let request = format!(
        "POST /api/purge?prefix=http://{}{prefix} HTTP/1.0\r\nhost: localhost\r\n\r\n",
        object(0, 0).host()
    );
    let (start, mut response) = (Instant::now(), String::new());
    let mut stream = TcpStream::connect(server.admin).await?;
    stream.write_all(request.as_bytes()).await?;
    stream.read_to_string(&mut response).await?;
    let seconds = start.elapsed().as_secs_f64();
    let body = response.lines().last().unwrap_or_default();
    let objects = serde_json::from_str::<serde_json::Value>(body)?["purged"].as_u64();
    let objects = objects.with_context(|| format!("a purge failed: {body}"))?;
    Ok(Purge { objects, seconds })
}

fn object(number: u64, size: u64) -> Object {
    Object {
        origin: 0,
        name: number.to_string(),
        size,
    }
}

impl DiskResults {
    fn table(&self) -> Table {
        let SharedDownload {
            copies_fetched,
            peak_resident_bytes,
        } = self.shared_download;
        let mut table = Table::new(["case", "measured"]);
        let mebibytes = peak_resident_bytes >> 20;
        let download = format!("{copies_fetched:.3} copies fetched, {mebibytes} MiB resident");
        table.row(["8 clients, 1 GiB", &download]);
        for restart in &self.restarts {
            table.row([
                format!("restart with {}", restart.objects),
                format!(
                    "first hit after {:.2} s, loaded after {:.2} s, {:.0} B per object",
                    restart.first_hit_seconds, restart.loaded_seconds, restart.bytes_per_object
                ),
            ]);
            for Purge { objects, seconds } in &restart.purges {
                let case = format!("purge by prefix of {objects} of them");
                table.row([case, format!("{:.1} ms", seconds * 1e3)]);
            }
        }
        table
    }
}

const SMALL_OBJECT_SIZE: u64 = 100;
