//! The running server: its start, housekeeping, reload, upgrade and shutdown.
//!
//! Invariant: a request is served under one config from its start to its end.

mod admin_connection;
mod cert_issuer;
mod certificates;
mod connection;
mod length_scanner;
mod limiter;
mod listener;
mod ports;
mod shutdown;
mod socket;
mod state;
mod tls;
mod transport;
mod upgrade;

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use self::certificates::{Certificates, CertificatesError};
pub use self::ports::InheritedSockets;
use self::ports::{ListenerKind, Port, PortError};
use self::state::ServerState;
pub use self::upgrade::{Predecessor, Program};
use self::upgrade::{ProcessLink, Successor, UpgradeError};
use crate::accounting::{Accounting, LedgerError};
use crate::config::ProxyConfig;
use crate::proxy::{Proxy, ProxyPorts, ProxySetupError};
use crate::signed::{AdHocError, NeighbourServer};

pub struct ProxyServer {
    shared: Arc<ServerState>,
    addresses: ProxyPorts,
    tls_address: Option<SocketAddr>,
    /// Each is owned by its listener, so that it closes when that ends.
    ports: Vec<Weak<Port>>,
    proxy_listeners: Vec<JoinHandle<Option<()>>>,
    /// The process that this one has replaced, and the one that has replaced this one.
    predecessor: Option<ProcessLink>,
    successor: Option<Successor>,
    cluster_tasks: CancellationToken,
    housekeeping: CancellationToken,
}

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Port(#[from] PortError),
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    #[error(transparent)]
    Setup(#[from] ProxySetupError),
    #[error(transparent)]
    AdHoc(#[from] AdHocError),
    #[error(transparent)]
    Certificates(#[from] CertificatesError),
    #[error(transparent)]
    Upgrade(#[from] UpgradeError),
    #[error("`{0}` has changed, which requires a restart or an upgrade (SIGUSR2)")]
    NeedsRestart(&'static str),
}

impl ProxyServer {
    /// Binds the ports and serves on them, in the current tokio runtime.
    pub async fn start(config: ProxyConfig) -> Result<Self, ServerError> {
        Self::start_on(config, InheritedSockets::default())
    }

    /// Like [`Self::start`], but binds only the ports that are not among `sockets`.
    pub fn start_on(config: ProxyConfig, sockets: InheritedSockets) -> Result<Self, ServerError> {
        let ports = sockets.into_ports(&config.listen)?;
        let accounting = Accounting::open(&config)?;
        let mut server = Self::new(config, accounting, &ports)?;
        server.listen(ports);
        Ok(server)
    }

    /// Like [`Self::start`], with the ports and the ledger of the process that started this one.
    pub async fn take_over(config: ProxyConfig) -> Result<Self, ServerError> {
        let (predecessor, sockets, ledger) = Predecessor::greet().await?;
        let ports = sockets.into_ports(&config.listen)?;
        let (accounting, feed) = Accounting::take_over(&config, ledger)?;
        let mut server = Self::new(config, accounting, &ports)?;
        // Until then, this node would fetch from the origins what the other nodes hold.
        if let Some(cluster) = server.shared.proxy.load_full().peers.cluster.as_ref() {
            let _ = tokio::time::timeout(JOIN_TIMEOUT, cluster.joined()).await;
        }
        server.predecessor = Some(predecessor.take_over(feed, &server.shared).await?);
        server.listen(ports);
        Ok(server)
    }

    /// Starts everything but the listeners.
    fn new(
        config: ProxyConfig,
        accounting: Accounting,
        ports: &[Arc<Port>],
    ) -> Result<Self, ServerError> {
        let address_of = |kind| Some(ports.iter().find(|it| it.origin.kind == kind)?.address);
        let addresses = ProxyPorts {
            proxy: address_of(ListenerKind::Proxy).expect("every config has a proxy port"),
            admin: address_of(ListenerKind::Admin).expect("every config has an admin port"),
        };
        let certificates = Certificates::load(&config)?;
        let ad_hoc = config.names.interface().map(NeighbourServer::open);
        let (neighbour_server, neighbours_port) = ad_hoc.transpose()?.unzip();
        let proxy = Proxy::new(config, accounting, addresses, neighbour_server.clone())?;
        let shared = Arc::new(ServerState::new(proxy, certificates));
        let server = Self {
            addresses,
            tls_address: address_of(ListenerKind::TlsProxy),
            ports: ports.iter().map(Arc::downgrade).collect(),
            proxy_listeners: Vec::new(),
            predecessor: None,
            successor: None,
            cluster_tasks: shared.replaced.child_token(),
            housekeeping: CancellationToken::new(),
            shared: shared.clone(),
        };

        if let Some((neighbour_server, listener)) = neighbour_server.zip(neighbours_port) {
            let serving = neighbour_server.serve(listener, shared.clone());
            spawn_until(&shared.closing, serving);
        }
        let proxy = shared.proxy.load();
        if let Some(cluster) = proxy.peers.cluster.clone() {
            let records = proxy.mirror_records.clone();
            spawn_until(&shared.closing, records.replicate(cluster.clone()));
            spawn_until(&server.cluster_tasks, cluster.run(proxy.accounting.clone()));
        }
        if let Some(sharing) = proxy.peers.sharing.clone() {
            spawn_until(&shared.closing, sharing.run(shared.clone()));
        }
        spawn_until(&server.housekeeping, housekeeping(shared.clone()));
        Ok(server)
    }

    fn listen(&mut self, ports: Vec<Arc<Port>>) {
        for port in ports {
            let is_proxy = port.origin.kind != ListenerKind::Admin;
            let listener = listener::spawn(port, self.shared.clone());
            self.proxy_listeners.extend(is_proxy.then_some(listener));
        }
    }

    pub fn proxy_address(&self) -> SocketAddr {
        self.addresses.proxy
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.addresses.admin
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

    /// Starts `program` and hands over to it. Returns its process id; [`Self::drain`] comes next.
    /// On an error, this server continues as before.
    pub async fn upgrade(&mut self, program: &Program) -> Result<u32, ServerError> {
        let ports: Vec<_> = self.ports.iter().filter_map(Weak::upgrade).collect();
        let starting = Successor::start(program, &ports, &self.shared, self.predecessor.as_ref());
        let successor = starting.await?;
        self.shared.replaced.cancel();
        Ok(self.successor.insert(successor).pid)
    }
}

impl Drop for ProxyServer {
    fn drop(&mut self) {
        self.shared.closing.cancel();
        self.shared.admin_closing.cancel();
        self.cluster_tasks.cancel();
        self.housekeeping.cancel();
    }
}

fn spawn_until(stop: &CancellationToken, task: impl Future<Output: Send> + Send + 'static) {
    tokio::spawn(stop.clone().run_until_cancelled_owned(task));
}

async fn housekeeping(shared: Arc<ServerState>) {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let accounting = shared.proxy.load().accounting.clone();
        tokio::select! {
            _ = seconds.tick() => {}
            () = accounting.limit_reached() => {}
        }
        let proxy = shared.proxy.load_full();
        if let Err(error) = tokio::task::spawn_blocking(move || proxy.tick()).await {
            tracing::error!("housekeeping failed: {error}");
        }
    }
}

const JOIN_TIMEOUT: Duration = Duration::from_secs(2);
