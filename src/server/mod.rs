//! The running server: listeners, housekeeping, reload and shutdown.
//!
//! Invariant: a request is served under one config from its start to its end.

mod cert_issuer;
mod certificates;
mod connection;
mod length_scanner;
mod limiter;
mod listener;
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
use self::connection::ServerState;
use self::listener::{BindError, Listener, ListenerKind};
use crate::accounting::{Accounting, LedgerError};
use crate::config::ProxyConfig;
use crate::egress::Egress;
use crate::peers::sharing;
use crate::proxy::{self, Proxy, ProxyPorts, ProxySetupError};
use crate::signed::edge::Edge;
use crate::signed::wire::Name;
use crate::signed::{self, AdHocError, LocalStore, NeighbourServer};

pub struct ProxyServer {
    shared: Arc<ServerState>,
    ports: ProxyPorts,
    tls_address: Option<SocketAddr>,
    housekeeping: CancellationToken,
}

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Books(#[from] LedgerError),
    #[error(transparent)]
    Setup(#[from] ProxySetupError),
    #[error(transparent)]
    AdHoc(#[from] AdHocError),
    #[error(transparent)]
    Certificates(#[from] CertificatesError),
    #[error("`{0}` has changed, which requires a restart")]
    NeedsRestart(&'static str),
}

impl ProxyServer {
    /// Binds the ports and serves on them, in the current tokio runtime.
    pub async fn start(config: ProxyConfig) -> Result<Self, ServerError> {
        let listen = &config.listen;
        let plain = Listener::bind(listen.proxy, ListenerKind::Proxy)?;
        let admin = Listener::bind(listen.admin, ListenerKind::Admin)?;
        let secure = listen
            .tls
            .map(|address| Listener::bind(address, ListenerKind::TlsProxy));
        let secure = secure.transpose()?;
        let ports = ProxyPorts {
            proxy: plain.address,
            admin: admin.address,
        };
        let certificates = Certificates::load(&config)?;
        let accounting = Accounting::open(&config)?;
        let ad_hoc = config.names.interface().map(NeighbourServer::open);
        let (neighbour_server, neighbours_port) = ad_hoc.transpose()?.unzip();
        let node = Self {
            shared: Arc::new(ServerState {
                certificates: ArcSwap::from_pointee(certificates),
                proxy: ArcSwap::from_pointee(Proxy::new(
                    config,
                    accounting,
                    ports,
                    neighbour_server.clone(),
                )?),
                clients: TaskTracker::new(),
                limiter: Default::default(),
                closing: CancellationToken::new(),
            }),
            ports,
            tls_address: secure.as_ref().map(|listener| listener.address),
            housekeeping: CancellationToken::new(),
        };
        for listener in [Some(plain), Some(admin), secure].into_iter().flatten() {
            tokio::spawn(listener.run(node.shared.clone()));
        }
        if let Some((neighbour_server, listener)) = neighbour_server.zip(neighbours_port) {
            let serving = neighbour_server.serve(listener, node.shared.clone());
            tokio::spawn(
                node.shared
                    .closing
                    .clone()
                    .run_until_cancelled_owned(serving),
            );
        }
        let (proxy, closing) = (node.shared.proxy.load(), &node.shared.closing);
        if let Some(cluster) = proxy.peers.cluster.clone() {
            let running = cluster.run(proxy.accounting.clone());
            tokio::spawn(closing.clone().run_until_cancelled_owned(running));
        }
        if let Some(sharing) = proxy.peers.sharing.clone() {
            let running = sharing.run(node.shared.clone());
            tokio::spawn(closing.clone().run_until_cancelled_owned(running));
        }
        let stop = node.housekeeping.clone();
        tokio::spawn(stop.run_until_cancelled_owned(housekeeping(node.shared.clone())));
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
    pub fn reload(&self, config: ProxyConfig) -> Result<(), ServerError> {
        let current = self.shared.proxy.load_full();
        if let Some(key) = config.needs_restart(&current.config) {
            return Err(ServerError::NeedsRestart(key));
        }
        let certificates = Certificates::load(&config)?;
        self.shared.proxy.store(current.reload(config)?.into());
        self.shared.certificates.store(certificates.into());
        Ok(())
    }

    /// Stops accepting connections, and waits up to `timeouts.drain` for the open ones to finish.
    pub async fn drain(&self) {
        let ServerState {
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
            cluster.leave(&proxy.accounting).await;
        }
    }

    /// Flushes the ledger, the disk tier and the access log, without waiting for requests. Blocks.
    pub fn stop(self) -> Result<(), ServerError> {
        let proxy = self.shared.proxy.load();
        proxy.flush();
        Ok(proxy.accounting.flush()?)
    }

    /// [Drains](Self::drain), then [stops](Self::stop).
    pub async fn shutdown(self) -> Result<(), ServerError> {
        self.drain().await;
        self.stop()
    }
}

impl Drop for ProxyServer {
    fn drop(&mut self) {
        self.shared.closing.cancel();
        self.housekeeping.cancel();
    }
}

impl LocalStore for Arc<ServerState> {
    fn edge(&self) -> Arc<Edge> {
        self.proxy.load().edge.clone()
    }

    fn stored_response(
        &self,
        name: &Name,
        request: request::Parts,
        client: SocketAddr,
    ) -> Option<Response<signed::ServerBody>> {
        proxy::handlers::neighbour::stored(self.proxy.load_full(), name, request, client)
    }
}

impl sharing::SharingContext for Arc<ServerState> {
    fn config(&self) -> Arc<ProxyConfig> {
        self.proxy.load().config.clone()
    }

    fn egress(&self) -> Arc<Egress> {
        self.proxy.load().egress.clone()
    }
}

async fn housekeeping(shared: Arc<ServerState>) {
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
