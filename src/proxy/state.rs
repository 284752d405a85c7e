//! All that a request needs, for one config. A reload makes a new one around the same store.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{HeaderValue, Version};

use super::log::{AccessLog, LogError};
use super::preset_memory::PresetMemory;
use super::recent::RecentMisses;
use super::stats::{Stats, Tally};
use crate::books::{Books, Savings};
use crate::config::Config;
use crate::egress::{self, Egress};
use crate::names::Stall;
use crate::names::edge::Edge;
use crate::peers::Peers;
use crate::peers::cluster::DatabaseError;
use crate::store::{self, PriceList, Store};

pub struct Proxy {
    pub config: Arc<Config>,
    pub store: Arc<Store>,
    pub books: Books,
    pub egress: Arc<Egress>,
    pub edge: Arc<Edge>,
    pub peers: Arc<Peers>,
    /// Set in ad hoc mode.
    pub(super) stall: Option<Stall>,
    pub ports: ProxyPorts,
    pub(super) via: Via,
    /// One for each of the config's origins.
    pub(super) routes: Vec<Route>,
    pub(super) stats: Arc<Stats>,
    pub(super) recent: Arc<RecentMisses>,
    pub(super) presets: Arc<PresetMemory>,
    pub(super) log: Option<AccessLog>,
}

/// The addresses that the node is bound to.
#[derive(Clone, Copy)]
pub struct ProxyPorts {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
}

pub struct Route {
    pub id: store::Route,
    pub savings: Savings,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Egress(#[from] egress::SetupError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Cluster(#[from] DatabaseError),
    #[error("cannot start the disk tier: {0}")]
    Store(std::io::Error),
}

impl Proxy {
    pub fn new(
        config: Config,
        books: Books,
        ports: ProxyPorts,
        stall: Option<Stall>,
    ) -> Result<Self, SetupError> {
        let egress = Egress::new(&config, books.clone(), ports.admin)?;
        let routes = routes(&config, &books);
        let prices = price_list(&config, &egress, &routes);
        let store = Store::open(&config.cache, config.state_dir.as_deref(), prices);
        let store = store.map_err(SetupError::Store)?;
        let presets = Arc::new(PresetMemory::new());
        presets.prepare(&config);
        Ok(Self {
            peers: Peers::new(&config, store.clone(), ports.proxy)?.into(),
            store,
            presets,
            edge: Arc::new(Edge::new()),
            stall,
            log: config
                .access_log
                .as_ref()
                .map(AccessLog::open)
                .transpose()?,
            egress: egress.into(),
            routes,
            via: Via::random(),
            stats: Arc::default(),
            recent: Arc::default(),
            ports,
            books,
            config: config.into(),
        })
    }

    /// The same store, ledger and counters under a new config. On an error, nothing has changed.
    pub fn reload(&self, config: Config) -> Result<Self, SetupError> {
        let log = config
            .access_log
            .as_ref()
            .map(AccessLog::open)
            .transpose()?;
        let books = self.books.reload(&config);
        let egress = self.egress.reload(&config, books.clone());
        let egress = egress.inspect_err(|_| drop(self.books.reload(&self.config)))?;
        self.presets.prepare(&config);
        let proxy = Self {
            presets: self.presets.clone(),
            store: self.store.clone(),
            routes: routes(&config, &books),
            via: self.via.clone(),
            stats: self.stats.clone(),
            recent: self.recent.clone(),
            ports: self.ports,
            egress: egress.into(),
            edge: self.edge.clone(),
            peers: self.peers.clone(),
            stall: self.stall.clone(),
            log,
            books,
            config: config.into(),
        };
        proxy.reprice();
        proxy.store.reconfigure(&proxy.config.cache);
        Ok(proxy)
    }

    /// Keeps the books and the store up to date. To be called each second. Blocks.
    pub fn tick(&self) {
        self.books.record_shadows(self.store.take_shadow_costs());
        self.books.tick();
        self.reprice();
        self.peers.cluster.iter().for_each(|cluster| cluster.tick());
        self.store.sweep();
    }

    /// Whether there is any other farthing to ask.
    pub fn has_peers(&self) -> bool {
        let config = &self.config;
        config.cluster.is_some() || config.hierarchy.is_some() || config.sharing.is_some()
    }

    pub fn tally(&self) -> Tally {
        self.stats.sum()
    }

    /// Blocks until the access log and the disk tier have been written.
    pub fn flush(&self) {
        self.store.flush();
        if let Some(log) = &self.log {
            log.flush();
        }
    }

    fn reprice(&self) {
        let prices = price_list(&self.config, &self.egress, &self.routes);
        self.store.set_prices(prices);
    }
}

fn routes(config: &Config, books: &Books) -> Vec<Route> {
    let routes = config.origins.iter().map(|origin| Route {
        id: store::Route::named(&origin.host.to_string()),
        savings: books.savings(&origin.links),
    });
    routes.collect()
}

fn price_list(config: &Config, egress: &Egress, routes: &[Route]) -> PriceList {
    let mut list = PriceList::default();
    for (origin, route) in config.origins.iter().zip(routes) {
        // The last origin is the one for every other host.
        list.otherwise = egress.miss_price(origin);
        list.routes.insert(route.id, list.otherwise);
    }
    list
}

/// This node's entry in `Via`. The pseudonym is its own, so that it knows a request that has
/// been here before from one that has passed another farthing.
#[derive(Clone)]
pub(super) struct Via {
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
