//! The running server: listeners, housekeeping, reload and shutdown.
//!
//! Invariant: a request is served under one config from its start to its end.

mod certificates;
mod connection;
mod crowd;
mod head_watch;
mod listener;
mod mint;
mod socket;
mod tls;
mod transport;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{Response, request};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::certificates::{Certificates, CertificatesError};
use self::connection::Shared;
use self::listener::{BindError, Listener, Service};
use crate::books::{Books, BooksError};
use crate::config::Config;
use crate::egress::Egress;
use crate::names::edge::Edge;
use crate::names::wire::Name;
use crate::names::{self, AdHocError, Shelf, Stall};
use crate::peers::sharing;
use crate::proxy::{self, Proxy, ProxyPorts, SetupError};

pub struct Node {
    shared: Arc<Shared>,
    ports: ProxyPorts,
    tls_address: Option<SocketAddr>,
    housekeeping: CancellationToken,
}

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Books(#[from] BooksError),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    AdHoc(#[from] AdHocError),
    #[error(transparent)]
    Certificates(#[from] CertificatesError),
    #[error("`{0}` has changed, which requires a restart")]
    NeedsRestart(&'static str),
}

impl Node {
    /// Binds the ports and serves on them, in the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, NodeError> {
        let listen = &config.listen;
        let plain = Listener::bind(listen.proxy, Service::Proxy)?;
        let admin = Listener::bind(listen.admin, Service::Admin)?;
        let secure = listen
            .tls
            .map(|address| Listener::bind(address, Service::TlsProxy));
        let secure = secure.transpose()?;
        let ports = ProxyPorts {
            proxy: plain.address,
            admin: admin.address,
        };
        let certificates = Certificates::load(&config)?;
        let books = Books::open(&config)?;
        let ad_hoc = config.names.interface().map(Stall::open);
        let (stall, neighbours_port) = ad_hoc.transpose()?.unzip();
        let node = Self {
            shared: Arc::new(Shared {
                certificates: ArcSwap::from_pointee(certificates),
                proxy: ArcSwap::from_pointee(Proxy::new(config, books, ports, stall.clone())?),
                clients: TaskTracker::new(),
                crowd: Default::default(),
                closing: CancellationToken::new(),
            }),
            ports,
            tls_address: secure.as_ref().map(|listener| listener.address),
            housekeeping: CancellationToken::new(),
        };
        for listener in [Some(plain), Some(admin), secure].into_iter().flatten() {
            tokio::spawn(listener.run(node.shared.clone()));
        }
        if let Some((stall, listener)) = stall.zip(neighbours_port) {
            let serving = stall.serve(listener, node.shared.clone());
            tokio::spawn(
                node.shared
                    .closing
                    .clone()
                    .run_until_cancelled_owned(serving),
            );
        }
        let (proxy, closing) = (node.shared.proxy.load(), &node.shared.closing);
        if let Some(cluster) = proxy.peers.cluster.clone() {
            let running = cluster.run(proxy.books.clone());
            tokio::spawn(closing.clone().run_until_cancelled_owned(running));
        }
        if let Some(sharing) = proxy.peers.sharing.clone() {
            let running = sharing.run(node.shared.clone());
            tokio::spawn(closing.clone().run_until_cancelled_owned(running));
        }
        let stop = node.housekeeping.clone();
        tokio::spawn(stop.run_until_cancelled_owned(keep_house(node.shared.clone())));
        Ok(node)
    }

    pub fn proxy_address(&self) -> SocketAddr {
        self.ports.proxy
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.ports.admin
    }

    pub fn tls_address(&self) -> Option<SocketAddr> {
        self.tls_address
    }

    /// Serves new requests under `config`. On an error, the old config stays in use. Blocks.
    pub fn reload(&self, config: Config) -> Result<(), NodeError> {
        let current = self.shared.proxy.load_full();
        if let Some(key) = config.needs_restart(&current.config) {
            return Err(NodeError::NeedsRestart(key));
        }
        let certificates = Certificates::load(&config)?;
        self.shared.proxy.store(current.reload(config)?.into());
        self.shared.certificates.store(certificates.into());
        Ok(())
    }

    /// Stops accepting connections, and waits up to `timeouts.drain` for the open ones to finish.
    pub async fn drain(&self) {
        let Shared {
            clients,
            closing,
            proxy,
            ..
        } = &*self.shared;
        closing.cancel();
        clients.close();
        let proxy = proxy.load_full();
        let finished = tokio::time::timeout(proxy.config.timeouts.drain, clients.wait());
        if finished.await.is_err() {
            tracing::warn!("{} connections did not finish in time", clients.len());
        }
        if let Some(cluster) = &proxy.peers.cluster {
            cluster.leave(&proxy.books).await;
        }
    }

    /// Flushes the ledger, the disk tier and the access log, without waiting for requests. Blocks.
    pub fn stop(self) -> Result<(), NodeError> {
        let proxy = self.shared.proxy.load();
        proxy.flush();
        Ok(proxy.books.flush()?)
    }

    /// [Drains](Self::drain), then [stops](Self::stop).
    pub async fn shutdown(self) -> Result<(), NodeError> {
        self.drain().await;
        self.stop()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.shared.closing.cancel();
        self.housekeeping.cancel();
    }
}

impl Shelf for Arc<Shared> {
    fn edge(&self) -> Arc<Edge> {
        self.proxy.load().edge.clone()
    }

    fn answer(
        &self,
        name: &Name,
        request: request::Parts,
        asker: SocketAddr,
    ) -> Option<Response<names::Body>> {
        proxy::stall::stored(self.proxy.load_full(), name, request, asker)
    }
}

impl sharing::Setting for Arc<Shared> {
    fn config(&self) -> Arc<Config> {
        self.proxy.load().config.clone()
    }

    fn egress(&self) -> Arc<Egress> {
        self.proxy.load().egress.clone()
    }
}

async fn keep_house(shared: Arc<Shared>) {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        seconds.tick().await;
        let proxy = shared.proxy.load_full();
        if let Err(error) = tokio::task::spawn_blocking(move || proxy.tick()).await {
            tracing::error!("housekeeping failed: {error}");
        }
    }
}
