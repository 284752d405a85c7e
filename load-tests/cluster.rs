//! Measures a cluster's bill against one large node, the cost of the extra hop, and Redis load.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::Context;
use farthing::cli::output::{Table, print, print_json};
use farthing::demo::{Client, Object, PRICES, zipf};
use serde::Serialize;
use tokio::process::Command;
use tokio::time::sleep;

use crate::Options;
use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};
use crate::server::{Server, ServerOptions, free_ports};

/// Compares three nodes with one that has three times the space
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- cluster")]
pub struct ClusterArgs {
    /// Zipf requests for 20,000 objects of 16 KiB, from a cold start
    #[arg(long, default_value_t = 200_000)]
    requests: usize,
}

#[derive(Serialize)]
struct ClusterResults {
    bill_over_one_node: f64,
    local_hit: RequestCost,
    hit_at_owner: RequestCost,
    /// Redis load per node per second, with no traffic.
    store_commands: f64,
    store_bytes_sent: f64,
}

/// The cost of one request, when requests are sent one at a time.
#[derive(Serialize)]
struct RequestCost {
    latency_us: f64,
    cpu_us: f64,
}

impl ClusterArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let [redis_address] = free_ports()?;
        let _redis = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--save", "", "--port"])
            .arg(redis_address.port().to_string())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .context("cannot run redis-server")?;
        let table = format!(
            "[cluster]\nstore = 'redis://{redis_address}'\nsecret = '{:032}'",
            0
        );
        let mut nodes = Vec::new();
        for _ in 0..3 {
            nodes.push(start(options, NODE_MEMORY, &table).await?);
        }
        let single = [start(options, 3 * NODE_MEMORY, "").await?];
        for node in &nodes {
            while node.metric("farthing_cluster_nodes").await? < 3.0 {
                sleep(Duration::from_millis(100)).await;
            }
        }

        let small: Vec<_> = (0..3_000).map(small_object).collect();
        let local_hit = cost_of_hits(&single, &small).await?;
        let mixed = cost_of_hits(&nodes, &small).await?;
        // A third of the cluster's requests went directly to the node that owns the object.
        let hop = |of: fn(&RequestCost) -> f64| (3.0 * of(&mixed) - of(&local_hit)) / 2.0;
        let hit_at_owner = RequestCost {
            latency_us: hop(|cost| cost.latency_us),
            cpu_us: hop(|cost| cost.cpu_us),
        };
        let requests: Vec<_> = zipf(20_000, 16 << 10).take(self.requests).collect();
        let bill_over_one_node = bill(&nodes, &requests).await? / bill(&single, &requests).await?;
        sleep(Duration::from_secs(2)).await;
        let before = redis_counters(redis_address).await?;
        sleep(Duration::from_secs(10)).await;
        let after = redis_counters(redis_address).await?;
        let results = ClusterResults {
            bill_over_one_node,
            local_hit,
            hit_at_owner,
            store_commands: (after[0] - before[0]) / 30.0,
            store_bytes_sent: (after[1] - before[1]) / 30.0,
        };
        match options.json {
            true => print_json(&results),
            false => print(results.table()),
        }
    }
}

async fn start(options: &Options, bytes: u64, extra_config: &str) -> anyhow::Result<Server> {
    let server_options = ServerOptions {
        farthing: &options.farthing,
        prices: &PRICES,
        capacity: CacheCapacity {
            bytes,
            disk: 0,
            object_size: 1,
        },
        protocol: ClientProtocol::Plain,
        core: None,
    };
    Server::start_with(
        ProxyUnderTest::named("farthing")?,
        &server_options,
        extra_config,
    )
    .await
}

fn small_object(name: u32) -> Object {
    Object {
        origin: 1,
        name: format!("small-{name}"),
        size: 1 << 10,
    }
}

/// Sends each request to the next node in turn.
async fn send(nodes: &[Server], requests: &[Object]) -> anyhow::Result<()> {
    let clients: Vec<_> = nodes.iter().map(|it| Client::new(it.address)).collect();
    for (object, client) in requests.iter().zip(clients.iter().cycle()) {
        client.fetch(object).await?;
    }
    Ok(())
}

async fn bill(nodes: &[Server], requests: &[Object]) -> anyhow::Result<f64> {
    let total = || nodes.iter().map(|node| node.origins.bill()).sum::<f64>();
    let before = total();
    send(nodes, requests).await?;
    Ok(total() - before)
}

async fn cost_of_hits(nodes: &[Server], objects: &[Object]) -> anyhow::Result<RequestCost> {
    const PASSES: usize = 10;
    let cpu_time = || -> anyhow::Result<Duration> {
        (nodes.iter().map(|it| Ok(it.processes()?.cpu_time()))).sum()
    };
    send(nodes, objects).await?;
    let (start, used) = (Instant::now(), cpu_time()?);
    for _ in 0..PASSES {
        send(nodes, objects).await?;
    }
    let each = |time: Duration| time.as_secs_f64() * 1e6 / (PASSES * objects.len()) as f64;
    Ok(RequestCost {
        latency_us: each(start.elapsed()),
        cpu_us: each(cpu_time()? - used),
    })
}

/// The commands that Redis has run, and the bytes that it has sent.
async fn redis_counters(redis_address: SocketAddr) -> anyhow::Result<[f64; 2]> {
    let client = redis::Client::open(format!("redis://{redis_address}"))?;
    let mut connection = client.get_multiplexed_async_connection().await?;
    let mut info = redis::cmd("INFO");
    let info: redis::InfoDict = info.arg("stats").query_async(&mut connection).await?;
    let count = |name| info.get(name).context("Redis gave no count");
    Ok([
        count("total_commands_processed")?,
        count("total_net_output_bytes")?,
    ])
}

impl ClusterResults {
    fn table(&self) -> Table {
        let cost =
            |it: &RequestCost| format!("{:.0} µs, {:.0} µs of CPU", it.latency_us, it.cpu_us);
        let (commands, bytes) = (self.store_commands, self.store_bytes_sent);
        let mut table = Table::new(["measure", "value"]);
        for (measure, value) in [
            (
                "bill relative to one node",
                format!("{:.3}", self.bill_over_one_node),
            ),
            ("a local hit", cost(&self.local_hit)),
            ("a hit at the owner", cost(&self.hit_at_owner)),
            (
                "Redis, per node per second",
                format!("{commands:.1} commands, {bytes:.0} B"),
            ),
        ] {
            table.row([measure.into(), value]);
        }
        table
    }
}

const NODE_MEMORY: u64 = 16 << 20;
