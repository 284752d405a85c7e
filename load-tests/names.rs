//! Measures the cost of verifying a name: a hit against a plain hit, and a cold download against
//! SHA-256 alone. The two sides of each pair are measured alternately, by the proxy's CPU time.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, ensure};
use clap::value_parser;
use farthing::cli::output::{Table, note, print, print_json};
use farthing::demo::{Object, Origins};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::process::{self, ProcessTree};
use crate::proxies::ClientProtocol;
use crate::server::{free_ports, memory_backed_folder};
use crate::speed::median;
use crate::{Options, oha};

/// Measures what verifying self-certifying names costs.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- names --rounds 3")]
pub struct NamesArgs {
    /// Measured rounds, after one to warm up
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of a round of hits
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
}

#[derive(Serialize)]
struct NamesResults {
    plain_hit_cpu_us: f64,
    /// The publisher's response fetched by its address: the same bytes, with no verifying.
    same_bytes_hit_cpu_us: f64,
    verified_hit_cpu_us: f64,
    sha256_cpu_seconds: f64,
    download_cpu_seconds: f64,
    download_seconds: f64,
    peak_resident_bytes: u64,
}

impl NamesArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let core = process::split_cores()?;
        let bench = NamesFixture::start(&options.farthing, core).await?;
        let mut rounds = Vec::new();
        for round in 0..=self.rounds {
            note(format_args!("round {round}"));
            rounds.push(bench.round(round, self.seconds).await?);
        }
        let median =
            |figure: fn(&NamesResults) -> f64| median(rounds[1..].iter().map(figure).collect());
        let results = NamesResults {
            plain_hit_cpu_us: median(|round| round.plain_hit_cpu_us),
            same_bytes_hit_cpu_us: median(|round| round.same_bytes_hit_cpu_us),
            verified_hit_cpu_us: median(|round| round.verified_hit_cpu_us),
            sha256_cpu_seconds: median(|round| round.sha256_cpu_seconds),
            download_cpu_seconds: median(|round| round.download_cpu_seconds),
            download_seconds: median(|round| round.download_seconds),
            peak_resident_bytes: bench.proxy()?.peak_resident(),
        };
        match options.json {
            true => print_json(&results),
            false => print(results.table()),
        }
    }
}

impl NamesResults {
    fn table(&self) -> Table {
        let mut table = Table::new(["", "measured", "ratio"]);
        for (what, cost) in [
            ("plain hit, CPU", self.plain_hit_cpu_us),
            (
                "plain hit with the signed headers, CPU",
                self.same_bytes_hit_cpu_us,
            ),
            ("verified hit, CPU", self.verified_hit_cpu_us),
        ] {
            let ratio = cost / self.plain_hit_cpu_us;
            table.row([what.into(), format!("{cost:.2} µs"), format!("{ratio:.2}×")]);
        }
        for (what, seconds) in [
            ("SHA-256 of 1 GiB, CPU", self.sha256_cpu_seconds),
            ("cold 1 GiB download, CPU", self.download_cpu_seconds),
            ("cold 1 GiB download, wall", self.download_seconds),
        ] {
            let ratio = seconds / self.sha256_cpu_seconds;
            table.row([
                what.into(),
                format!("{seconds:.2} s"),
                format!("{ratio:.2}×"),
            ]);
        }
        let resident = format!("{} MiB", self.peak_resident_bytes >> 20);
        table.row(["the proxy's peak memory", &resident]);
        table
    }
}

/// A proxy on one core; a resolver, a publisher and a plain origin on the other.
struct NamesFixture {
    proxy: Child,
    address: SocketAddr,
    name_url: String,
    publisher: SocketAddr,
    _others: ([Child; 2], Origins),
    folder: tempfile::TempDir,
}

impl NamesFixture {
    async fn start(farthing: &Path, core: u32) -> anyhow::Result<Self> {
        let (folder, origins) = (memory_backed_folder()?, Origins::start(&[1.0]).await?);
        write_site(&folder.path().join("site"))?;
        let farthing = farthing.canonicalize()?;
        let command = |program: &Path, line: &str| {
            let mut command = Command::new(program);
            command.args(line.split_whitespace()).current_dir(&folder);
            command.stderr(Stdio::null()).kill_on_drop(true);
            command
        };
        let [address, admin, resolver, publisher] = free_ports()?;
        let config = format!(
            "listen = {{ proxy = '{address}', admin = '{admin}' }}
             cache.memory = '64MiB'
             names = {{ resolvers = ['http://{resolver}'], suffix = '{SUFFIX}' }}
             {}",
            origins.routes()
        );
        fs::write(folder.path().join("edge.toml"), config)?;
        let mut pinned = command("taskset".as_ref(), &format!("-c {core}"));
        let proxy = pinned
            .arg(&farthing)
            .args(["serve", "--config", "edge.toml"])
            .spawn()?;
        let resolving = command(
            &farthing,
            &format!("resolver --listen {resolver} --state ."),
        )
        .spawn()?;
        command(&farthing, "keygen key.pem").output().await?;
        let line = format!(
            "publish site --key key.pem --label www --listen {publisher} \
             --resolver http://{resolver} --max-age 1h"
        );
        let mut publishing = command(&farthing, &line).stdout(Stdio::piped()).spawn()?;
        let mut output = BufReader::new(publishing.stdout.take().context("no pipe")?).lines();
        let url = output
            .next_line()
            .await?
            .context("the publisher did not start")?;
        let bench = Self {
            proxy,
            address,
            name_url: url.replace("idicn.org", SUFFIX),
            publisher,
            _others: ([resolving, publishing], origins),
            folder,
        };
        bench
            .fetch("small", "--retry 10 --retry-all-errors")
            .await?;
        Ok(bench)
    }

    async fn round(&self, round: u32, seconds: u32) -> anyhow::Result<NamesResults> {
        let plain = Object {
            origin: 0,
            name: "small".into(),
            size: SMALL_OBJECT_SIZE as u64,
        };
        let plain = format!("http://{}{}", plain.host(), plain.path());
        let plain_hit_cpu_us = self.hit(&plain, seconds).await?;
        let same_bytes_hit_cpu_us = self
            .hit(&format!("http://{}/small", self.publisher), seconds)
            .await?;
        let verified_hit_cpu_us = self
            .hit(&format!("{}small", self.name_url), seconds)
            .await?;

        let (before, start) = (self.proxy()?.cpu_time(), Instant::now());
        // A new query makes it a new object.
        self.fetch(&format!("large?{round}"), "").await?;
        Ok(NamesResults {
            download_seconds: start.elapsed().as_secs_f64(),
            download_cpu_seconds: (self.proxy()?.cpu_time() - before).as_secs_f64(),
            sha256_cpu_seconds: time_sha256()?,
            plain_hit_cpu_us,
            same_bytes_hit_cpu_us,
            verified_hit_cpu_us,
            peak_resident_bytes: self.proxy()?.peak_resident(),
        })
    }

    /// Returns the microseconds of CPU per hit.
    async fn hit(&self, url: &str, seconds: u32) -> anyhow::Result<f64> {
        let urls = self.folder.path().join("urls");
        fs::write(&urls, url)?;
        let uri: http::Uri = url.parse()?;
        let host = format!(
            "{}:{}",
            uri.host().context("no host")?,
            uri.port_u16().unwrap_or(80)
        );
        let before = self.proxy()?.cpu_time();
        let load = oha::Load {
            server: self.address,
            hosts: vec![host],
            urls: &urls,
            protocol: ClientProtocol::Plain,
            connections: 64,
        };
        let report = oha::drive(load, seconds).await?;
        Ok((self.proxy()?.cpu_time() - before).as_secs_f64() * 1e6 / report.requests as f64)
    }

    async fn fetch(&self, target: &str, options: &str) -> anyhow::Result<()> {
        let mut curl = Command::new("curl");
        curl.args([
            "-q",
            "-fsS",
            "-o",
            "/dev/null",
            "--noproxy",
            "",
            "-x",
            &self.address.to_string(),
        ]);
        curl.args(options.split_whitespace())
            .arg(format!("{}{target}", self.name_url));
        let output = curl.output().await.context("cannot run curl")?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(())
    }

    fn proxy(&self) -> anyhow::Result<ProcessTree> {
        ProcessTree::of(self.proxy.id().context("the proxy has exited")?)
    }
}

fn write_site(folder: &Path) -> std::io::Result<()> {
    let mut piece = vec![0; PIECE_SIZE];
    SmallRng::seed_from_u64(1).fill_bytes(&mut piece);
    fs::create_dir(folder)?;
    fs::write(folder.join("small"), &piece[..SMALL_OBJECT_SIZE])?;
    let mut large = File::create(folder.join("large"))?;
    (0..PIECE_COUNT).try_for_each(|_| large.write_all(&piece))
}

/// The child processes are idle meanwhile, so the process tree's CPU time is this process's.
fn time_sha256() -> anyhow::Result<f64> {
    let cpu_time = || anyhow::Ok(ProcessTree::of(std::process::id())?.cpu_time());
    let (piece, before) = (vec![1; PIECE_SIZE], cpu_time()?);
    for _ in 0..PIECE_COUNT {
        black_box(ring::digest::digest(
            &ring::digest::SHA256,
            black_box(&piece),
        ));
    }
    Ok((cpu_time()? - before).as_secs_f64())
}

/// The same length as the default suffix, and never resolved.
const SUFFIX: &str = "a.example";
const SMALL_OBJECT_SIZE: usize = 1 << 10;
const PIECE_SIZE: usize = 1 << 20;
const PIECE_COUNT: usize = 1 << 10;
