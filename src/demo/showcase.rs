//! A simulated remote site with light, endless traffic, to give the dashboard something to show.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;
use http_body_util::BodyExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::{Client, Origins};
use crate::config::ProxyConfig;
use crate::server::ProxyServer;

pub struct Showcase {
    node: ProxyServer,
    _origins: Origins,
}

impl Showcase {
    pub async fn start() -> anyhow::Result<Self> {
        let origins = Origins::start(&[0.0]).await?;
        let origin = origins.iter().next().expect("there is one for each price");
        let upstream = format!("http://{}", origin.address);
        let config = include_str!("showcase.toml").replace("UPSTREAM", &upstream);
        Ok(Self {
            node: ProxyServer::start(ProxyConfig::parse(&config, Path::new("."))?).await?,
            _origins: origins,
        })
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.node.admin_address()
    }

    /// Ends only if a request fails.
    pub async fn run(&self) -> anyhow::Result<()> {
        let clients = (1..=CLIENTS).map(|number| self.run_client(number));
        try_join_all(clients).await.map(drop)
    }

    /// Each client has its own source address, and sends fewer requests than the one before.
    async fn run_client(&self, number: u8) -> anyhow::Result<()> {
        let source = Ipv4Addr::new(127, 0, 0, 10 + number);
        let client = Client::from_source(self.node.proxy_address(), Some(source.into()));
        let mut random = SmallRng::seed_from_u64(number.into());
        let ranks = Zipf::new(OBJECTS_PER_HOST, 1.1)?;
        loop {
            let (host, size, _) = HOSTS.choose_weighted(&mut random, |(.., share)| *share)?;
            let path = format!("/{}/{size}", random.sample(ranks));
            client.get(host, &path).await?.collect().await?;
            tokio::time::sleep(PAUSE * number.into()).await;
        }
    }
}

/// Each host, the size of its objects, and its percentage of the requests.
const HOSTS: [(&str, u64, u8); 5] = [
    ("packages.example", 120_000, 30),
    ("maps.example", 40_000, 35),
    ("weather.example", 20_000, 18),
    ("video.example", 150_000, 12),
    ("news.example", 30_000, 5),
];
const OBJECTS_PER_HOST: f64 = 500.0;
const CLIENTS: u8 = 5;
const PAUSE: Duration = Duration::from_millis(25);
