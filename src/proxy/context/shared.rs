//! All that a request needs, for one config. A reload makes a new one around the same store.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{HeaderValue, Version};

use super::link_key::{self, LinkKey};
use super::login_throttle::LoginThrottles;
use super::mirror_auth::MirrorAuthCache;
use super::mirror_records::MirrorRecords;
use super::route::Routes;
use crate::accounting::Accounting;
use crate::config::ProxyConfig;
use crate::egress::{self, Egress};
use crate::peers::Peers;
use crate::peers::cluster::DatabaseError;
use crate::proxy::telemetry::access_log::{AccessLogError, AccessLogWriter};
use crate::proxy::telemetry::metrics::{ResponseCounts, ResponseMetrics};
use crate::proxy::telemetry::recent_misses::RecentMisses;
use crate::signed::NeighbourServer;
use crate::signed::edge::Edge;
use crate::store::{PriceList, Store};

pub struct Proxy {
    pub config: Arc<ProxyConfig>,
    pub store: Arc<Store>,
    pub accounting: Accounting,
    pub egress: Arc<Egress>,
    pub edge: Arc<Edge>,
    pub peers: Arc<Peers>,
    /// Set in ad hoc mode.
    pub neighbour_server: Option<NeighbourServer>,
    pub ports: ProxyPorts,
    pub via: Via,
    pub routes: Routes,
    pub metrics: Arc<ResponseMetrics>,
    pub recent_misses: Arc<RecentMisses>,
    pub mirror_auth: Arc<MirrorAuthCache>,
    pub mirror_records: Arc<MirrorRecords>,
    pub logins: Arc<LoginThrottles>,
    pub log: Option<AccessLogWriter>,
    /// Loaded when a config first needs it, and kept across reloads.
    link_key: Option<LinkKey>,
}

/// The addresses that the node is bound to.
#[derive(Clone, Copy)]
pub struct ProxyPorts {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum ProxySetupError {
    #[error(transparent)]
    Egress(#[from] egress::TlsSetupError),
    #[error(transparent)]
    Log(#[from] AccessLogError),
    #[error(transparent)]
    Cluster(#[from] DatabaseError),
    #[error("cannot start the disk tier: {0}")]
    Store(std::io::Error),
}

impl Proxy {
    pub fn new(
        config: ProxyConfig,
        accounting: Accounting,
        ports: ProxyPorts,
        neighbour_server: Option<NeighbourServer>,
    ) -> Result<Self, ProxySetupError> {
        let egress = Egress::new(&config, accounting.clone(), ports.admin)?;
        let (link_key, config) = (link_key::load(&config), Arc::new(config));
        let routes = Routes::new(&config, &accounting, &link_key.unwrap_or_else(rand::random));
        let prices = price_list(&egress, &routes);
        let plan = config.memory_plan();
        let store = Store::open(
            &config.cache_within(plan),
            config.state_dir.as_deref(),
            prices,
        );
        let store = store.map_err(ProxySetupError::Store)?;
        store.memory_limit.set(plan);

        Ok(Self {
            peers: Peers::new(&config, store.clone(), ports.proxy)?.into(),
            store,
            mirror_auth: Arc::new(MirrorAuthCache::new()),
            mirror_records: MirrorRecords::open(
                config.state_dir.as_deref(),
                config.cluster.is_some(),
                plan.map(|plan| plan.headroom / 3),
            )
            .into(),
            edge: Arc::new(Edge::new()),
            neighbour_server,
            log: config
                .access_log
                .as_ref()
                .map(AccessLogWriter::open)
                .transpose()?,
            egress: egress.into(),
            routes,
            via: Via::random(),
            metrics: Arc::default(),
            logins: Arc::default(),
            recent_misses: Arc::default(),
            ports,
            accounting,
            link_key,
            config,
        })
    }

    /// The same store, ledger and counters under a new config. On an error, nothing has changed.
    pub fn reload(&self, config: ProxyConfig) -> Result<Self, ProxySetupError> {
        let log = config
            .access_log
            .as_ref()
            .map(AccessLogWriter::open)
            .transpose()?;
        let accounting = self.accounting.reload(&config);
        let egress = self.egress.reload(&config, accounting.clone());
        let egress = egress.inspect_err(|_| drop(self.accounting.reload(&self.config)))?;
        let link_key = self.link_key.or_else(|| link_key::load(&config));
        let config = Arc::new(config);
        let proxy = Self {
            mirror_auth: self.mirror_auth.clone(),
            mirror_records: self.mirror_records.clone(),
            store: self.store.clone(),
            routes: Routes::new(&config, &accounting, &link_key.unwrap_or_else(rand::random)),
            via: self.via.clone(),
            metrics: self.metrics.clone(),
            logins: self.logins.clone(),
            recent_misses: self.recent_misses.clone(),
            ports: self.ports,
            egress: egress.into(),
            edge: self.edge.clone(),
            peers: self.peers.clone(),
            neighbour_server: self.neighbour_server.clone(),
            log,
            accounting,
            link_key,
            config,
        };
        proxy.reprice();
        let plan = proxy.config.memory_plan();
        proxy.store.reconfigure(&proxy.config.cache_within(plan));
        proxy.store.memory_limit.set(plan);
        Ok(proxy)
    }

    /// Updates the ledger and the store, and starts health probes. Call it each second. Blocks.
    pub fn tick(&self) {
        self.accounting
            .record_ghost_costs(self.store.take_shadow_costs());
        self.accounting.tick();
        self.reprice();
        self.peers.cluster.iter().for_each(|cluster| cluster.tick());
        self.peers.deltas.files.save();
        if let Some(disk) = self.store.usage().disk {
            self.store.memory_limit.set_disk_slices(disk.slices);
        }
        self.store.sweep();
        self.mirror_records.flush();
        self.metrics.sample();
        if let Some(interval) = self.config.probe_interval {
            self.egress.probe_links(&self.config, interval);
            self.peers.probe_nodes(&self.config, &self.egress, interval);
        }
    }

    /// Whether there is any other node to ask.
    pub fn has_peers(&self) -> bool {
        let config = &self.config;
        config.cluster.is_some() || config.hierarchy.is_some() || config.sharing.is_some()
    }

    pub fn response_counts(&self) -> ResponseCounts {
        self.metrics.sum()
    }

    /// Blocks until the access log and the disk tier have been written.
    pub fn flush(&self) {
        self.store.flush();
        self.mirror_records.flush();
        self.peers.deltas.files.save();
        if let Some(log) = &self.log {
            log.flush();
        }
    }

    fn reprice(&self) {
        let prices = price_list(&self.egress, &self.routes);
        self.store.set_prices(prices);
        self.accounting.set_down_links(self.egress.down_links());
    }
}

fn price_list(egress: &Egress, routes: &Routes) -> PriceList {
    let mut list = PriceList::default();
    let origins: Vec<_> = routes.iter().map(|route| route.origin.clone()).collect();
    for (route, price) in routes.iter().zip(egress.miss_prices(&origins)) {
        // The last origin is the one for every other host.
        list.otherwise = price;
        list.routes.insert(route.price_key, list.otherwise);
    }
    list
}

/// This node's entry in `Via`. The pseudonym is random, so that a request which has looped back
/// here can be told from one that has passed another farthing.
#[derive(Clone)]
pub struct Via {
    pub pseudonym: String,
    entries: [HeaderValue; 3],
}

impl Via {
    fn random() -> Self {
        let pseudonym = format!("farthing-{:08x}", rand::random::<u32>());
        let entry = |version| HeaderValue::try_from(format!("{version} {pseudonym}"));
        let entries = ["1.0", "1.1", "2"].map(|version| entry(version).expect("it is ASCII"));
        Self { pseudonym, entries }
    }

    /// For a message that was received in `version`.
    pub fn entry(&self, version: Version) -> HeaderValue {
        match version {
            Version::HTTP_10 => self.entries[0].clone(),
            Version::HTTP_2 => self.entries[2].clone(),
            _ => self.entries[1].clone(),
        }
    }
}
