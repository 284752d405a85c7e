//! Whether a second core adds throughput.
//!
//! With only two cores, the load generator must share one with the server, so it is kept as cheap
//! as possible: requests for a one-byte object are pipelined, and responses are only counted.

use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::value_parser;
use farthing::cli::output::{Table, print, print_json};
use farthing::demo::{Object, PRICES};
use futures_util::future::try_join_all;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};
use crate::server::{Server, ServerOptions};
use crate::{Options, process};

/// Measures farthing's hits on one core and on all.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- cores")]
pub struct CoresArgs {
    /// Rounds of three seconds
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
}

#[derive(Serialize)]
struct CoresResults {
    one_core_per_second: f64,
    all_cores_per_second: f64,
}

impl CoresArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let proxy = ProxyUnderTest::named("farthing")?;
        let mut server_options = ServerOptions {
            farthing: &options.farthing,
            prices: &PRICES,
            capacity: CacheCapacity {
                bytes: 64 << 20,
                disk: 0,
                object_size: 1,
            },
            protocol: ClientProtocol::Plain,
            core: None,
        };
        let on_all = Server::start(proxy, &server_options).await?;
        server_options.core = Some(process::split_cores()?);
        let on_one = Server::start(proxy, &server_options).await?;
        let (mut one, mut all) = (Vec::new(), Vec::new());
        for _ in 0..self.rounds {
            one.push(hits_per_second(&on_one).await?);
            all.push(hits_per_second(&on_all).await?);
        }
        let [one, all] = [one, all].map(crate::speed::median);
        if options.json {
            return print_json(&CoresResults {
                one_core_per_second: one,
                all_cores_per_second: all,
            });
        }
        let mut table = Table::new(["cores", "hits/s", "ratio"]);
        for (cores, speed) in [("one", one), ("all", all)] {
            table.row([
                cores.into(),
                format!("{speed:.0}"),
                format!("{:.2}×", speed / one),
            ]);
        }
        print(table)
    }
}

async fn hits_per_second(server: &Server) -> anyhow::Result<f64> {
    let start = Instant::now();
    let clients = (0..64).map(|client| pipeline(server, client, start + ROUND_DURATION));
    let hits: usize = try_join_all(clients).await?.into_iter().sum();
    Ok(hits as f64 / start.elapsed().as_secs_f64())
}

/// Returns the number of responses received.
async fn pipeline(server: &Server, client: usize, end: Instant) -> anyhow::Result<usize> {
    let object = Object {
        origin: 1,
        name: client.to_string(),
        size: 1,
    };
    let (host, path) = (object.host(), object.path());
    let batch = format!("GET {path} HTTP/1.1\r\nhost: {host}\r\n\r\n").repeat(PIPELINE_DEPTH);
    let mut stream = TcpStream::connect(server.address).await?;
    let (mut buffer, mut responses) = (vec![0; 64 << 10], 0);
    while Instant::now() < end {
        stream.write_all(batch.as_bytes()).await?;
        let expected = responses + PIPELINE_DEPTH;
        while responses < expected {
            let read = tokio::time::timeout(ROUND_DURATION, stream.read(&mut buffer)).await??;
            ensure!(read > 0, "the server closed a connection");
            // The body is one zero byte, which never occurs in headers or an error page.
            responses += buffer[..read].iter().filter(|&&byte| byte == 0).count();
        }
    }
    Ok(responses)
}

const ROUND_DURATION: Duration = Duration::from_secs(3);
const PIPELINE_DEPTH: usize = 32;
