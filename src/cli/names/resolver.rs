//! `farthing resolver`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use tokio::net::UdpSocket;

use super::{listen, until_signal};
use crate::config::{ClusterStoreConfig, parse_listener, parse_suffix};
use crate::peers::cluster::{Database, records};
use crate::signed::resolver::{self, Registry, Zone};
use crate::signed::wire::SUFFIX;

/// Run a resolver, which tells proxies where to fetch each name
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    farthing resolver --listen 127.0.0.1:5300 --state resolver --dns 127.0.0.1:5301")]
pub struct ResolverArgs {
    /// The HTTP address for registrations and lookups
    #[arg(long, value_name = "ADDR", value_parser = parse_listener)]
    listen: SocketAddr,

    /// The folder for the records; created if missing
    #[arg(long, value_name = "DIR")]
    state: PathBuf,

    /// Also answer DNS queries under the suffix here, by UDP and TCP
    #[arg(long, value_name = "ADDR", value_parser = parse_listener)]
    dns: Option<SocketAddr>,

    /// The zone that --dns answers for
    #[arg(long, default_value = SUFFIX, value_parser = parse_suffix)]
    suffix: String,

    /// Share the records with other resolvers, in this Valkey or Redis
    #[arg(
        long,
        value_name = "URL",
        env = "FARTHING_STORE",
        hide_env_values = true
    )]
    store: Option<String>,

    /// A PEM file of the roots to trust for --store, in place of the system's
    #[arg(long, value_name = "FILE", requires = "store")]
    store_ca: Option<PathBuf>,
}

impl ResolverArgs {
    pub async fn run(self) -> anyhow::Result<()> {
        let registry = Registry::open(&self.state)
            .with_context(|| format!("cannot keep records in {}", self.state.display()))?;
        let registry = Arc::new(registry);
        if let Some(url) = &self.store {
            let url =
                ClusterStoreConfig::parse_url(url).map_err(|it| anyhow!("bad --store: {it}"))?;
            let (ca, name) = (self.store_ca, ClusterStoreConfig::DEFAULT_NAME.to_owned());
            let database = Database::new(&ClusterStoreConfig { url, ca, name })?;
            tokio::spawn(records::replicate(registry.clone(), database));
        }
        if let Some(address) = self.dns {
            let tcp = listen(address).await?;
            let address = tcp.local_addr()?;
            let udp = UdpSocket::bind(address).await;
            let udp = udp.with_context(|| format!("cannot listen on {address} by UDP"))?;
            tracing::info!("answering DNS on {address}");
            tokio::spawn(Zone::new(registry.clone(), self.suffix).serve(udp, tcp));
        }
        let listener = listen(self.listen).await?;
        tracing::info!("resolving on {}", listener.local_addr()?);
        until_signal(resolver::serve(registry, listener)).await
    }
}
