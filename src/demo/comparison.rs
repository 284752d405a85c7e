//! Sends the same traffic through a price-blind proxy and a price-aware one.
//!
//! Invariant: both have been sent exactly the same requests when their bills are read.

use std::path::Path;
use std::time::Instant;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::Serialize;

use super::{Client, Object, Origins, PRICES, zipf};
use crate::config::ProxyConfig;
use crate::server::ProxyServer;

#[derive(Serialize)]
pub struct DemoComparison {
    pub requests: u64,
    pub objects: u32,
    pub object_bytes: u64,
    pub cache_bytes: u64,
    pub prices_per_gb: [f64; 3],
    pub bill_without_cache: f64,
    pub policies: DemoResults,
    /// The fraction of the price-blind bill that the price-aware proxy saved.
    pub saving: f64,
}

#[derive(Serialize)]
pub struct DemoResults {
    pub lru: DemoResult,
    #[serde(rename = "coa-learned")]
    pub coa_learned: DemoResult,
}

#[derive(Serialize)]
pub struct DemoResult {
    pub bill: f64,
    pub cost_fraction: f64,
    pub hit_ratio: f64,
    /// Bytes fetched from each origin, in the order of the prices.
    pub fetched_bytes: Vec<u64>,
}

/// Sends `requests` to each proxy, or as many as there is time for before `deadline`.
pub async fn compare(
    requests: u64,
    deadline: Option<Instant>,
    on_request: impl Fn(),
) -> anyhow::Result<DemoComparison> {
    let blind = DemoProxy::start("lru").await?;
    let aware = DemoProxy::start("coa-learned").await?;

    let (mut sent, mut bill_without_cache) = (0, 0.0);
    let traffic = zipf(OBJECTS, OBJECT_BYTES).zip(1..=requests);
    let traffic = traffic
        .take_while(|_| deadline.is_none_or(|deadline| Instant::now() < deadline))
        .map(|(object, count)| {
            sent = count;
            bill_without_cache += blind.origins.cost_of([&object]);
            on_request();
            object
        });
    send(traffic, &blind.client, &aware.client).await?;

    let lru = blind.finish(sent, bill_without_cache).await?;
    let coa_learned = aware.finish(sent, bill_without_cache).await?;
    Ok(DemoComparison {
        requests: sent,
        objects: OBJECTS,
        object_bytes: OBJECT_BYTES,
        cache_bytes: CACHE_BYTES,
        prices_per_gb: PRICES,
        bill_without_cache,
        saving: fraction(lru.bill - coa_learned.bill, lru.bill),
        policies: DemoResults { lru, coa_learned },
    })
}

async fn send(
    traffic: impl Iterator<Item = Object>,
    first: &Client,
    second: &Client,
) -> anyhow::Result<()> {
    let traffic = Mutex::new(traffic);
    let next = || traffic.lock().next();
    let client = async |_| {
        while let Some(object) = next() {
            tokio::try_join!(first.fetch(&object), second.fetch(&object))?;
        }
        Ok(())
    };
    try_join_all((0..CLIENTS).map(client)).await.map(drop)
}

/// A proxy with origins of its own, so that they count its bill alone.
struct DemoProxy {
    origins: Origins,
    node: ProxyServer,
    client: Client,
}

impl DemoProxy {
    async fn start(policy: &str) -> anyhow::Result<Self> {
        let origins = Origins::start(&PRICES).await?;
        let config = format!(
            "listen = {{ proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }}
             cache = {{ memory = {CACHE_BYTES}, policy = '{policy}', seed = 1 }}
             {}",
            origins.routes()
        );
        let node = ProxyServer::start(ProxyConfig::parse(&config, Path::new("."))?).await?;
        Ok(Self {
            origins,
            client: Client::new(node.proxy_address()),
            node,
        })
    }

    async fn finish(self, requests: u64, bill_without_cache: f64) -> anyhow::Result<DemoResult> {
        drop(self.client);
        self.node.shutdown().await?;
        let hits = requests.saturating_sub(self.origins.requests());
        let bill = self.origins.bill();
        Ok(DemoResult {
            bill,
            cost_fraction: fraction(bill, bill_without_cache),
            hit_ratio: fraction(hits as f64, requests as f64),
            fetched_bytes: self.origins.iter().map(|origin| origin.bytes()).collect(),
        })
    }
}

/// Returns 0 if `whole` is 0, since a handful of requests may all be free.
fn fraction(part: f64, whole: f64) -> f64 {
    if whole == 0.0 { 0.0 } else { part / whole }
}

const OBJECTS: u32 = 10_000;
const OBJECT_BYTES: u64 = 50_000;
const CACHE_BYTES: u64 = 5_000_000;
const CLIENTS: usize = 4;
