//! `farthing resolver`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use tokio::net::UdpSocket;

use super::{listen, until_signal};
use crate::config::{parse_listener, parse_suffix};
use crate::names::resolver::{self, Registry, Zone};
use crate::names::wire::SUFFIX;

/// Run a resolver, which tells edges where each name is
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    farthing resolver --listen 127.0.0.1:5300 --state resolver --dns 127.0.0.1:5301")]
pub struct Resolver {
    /// Where to take registrations and look-ups, by HTTP
    #[arg(long, value_name = "ADDR", value_parser = parse_listener)]
    listen: SocketAddr,

    /// The folder for the records. It is made if it is missing
    #[arg(long, value_name = "DIR")]
    state: PathBuf,

    /// Also answer DNS queries under the suffix here, by UDP and TCP
    #[arg(long, value_name = "ADDR", value_parser = parse_listener)]
    dns: Option<SocketAddr>,

    /// The zone that --dns answers for
    #[arg(long, default_value = SUFFIX, value_parser = parse_suffix)]
    suffix: String,
}

impl Resolver {
    pub async fn run(self) -> anyhow::Result<()> {
        let registry = Registry::open(&self.state)
            .with_context(|| format!("cannot keep records in {}", self.state.display()))?;
        let registry = Arc::new(registry);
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
