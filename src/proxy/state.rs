//! All that a request needs, for one config. A reload makes a new one around the same store.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{HeaderValue, Version};

use super::log::{AccessLog, LogError};
use super::recent::RecentMisses;
use super::stats::{Stats, Tally};
use crate::books::{Books, Savings};
use crate::config::{Config, HostPattern};
use crate::egress::{self, Egress};
use crate::policy::RouteId;
use crate::store::Store;

pub struct Proxy {
    pub config: Config,
    pub store: Arc<Store>,
    pub books: Books,
    pub egress: Egress,
    pub(super) ports: ProxyPorts,
    pub(super) via: Via,
    /// One for each of the config's origins.
    pub(super) routes: Vec<Route>,
    /// Every pattern that there has been, by [`RouteId`], since stored objects outlive a config.
    patterns: Vec<HostPattern>,
    pub(super) stats: Arc<Stats>,
    pub(super) recent: Arc<RecentMisses>,
    pub(super) log: Option<AccessLog>,
}

/// The addresses that the node is bound to.
#[derive(Clone, Copy)]
pub struct ProxyPorts {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
}

pub(super) struct Route {
    pub id: RouteId,
    pub savings: Savings,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Egress(#[from] egress::SetupError),
    #[error(transparent)]
    Log(#[from] LogError),
}

impl Proxy {
    pub fn new(config: Config, books: Books, ports: ProxyPorts) -> Result<Self, SetupError> {
        let mut patterns = Vec::new();
        let proxy = Self {
            store: Store::new(&config.cache),
            egress: Egress::new(&config, books.clone(), ports.admin)?,
            log: config
                .access_log
                .as_ref()
                .map(AccessLog::open)
                .transpose()?,
            routes: routes(&config, &books, &mut patterns),
            patterns,
            via: Via::random(),
            stats: Arc::default(),
            recent: Arc::default(),
            ports,
            books,
            config,
        };
        proxy.reprice();
        Ok(proxy)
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
        let mut patterns = self.patterns.clone();
        let proxy = Self {
            store: self.store.clone(),
            routes: routes(&config, &books, &mut patterns),
            patterns,
            via: self.via.clone(),
            stats: self.stats.clone(),
            recent: self.recent.clone(),
            ports: self.ports,
            egress,
            log,
            books,
            config,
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
        self.store.sweep();
    }

    pub fn tally(&self) -> Tally {
        self.stats.sum()
    }

    /// Waits until the access log has been written.
    pub fn flush_log(&self) {
        if let Some(log) = &self.log {
            log.flush();
        }
    }

    fn reprice(&self) {
        for (origin, route) in self.config.origins.iter().zip(&self.routes) {
            self.store
                .set_price(route.id, self.egress.miss_price(origin));
        }
    }
}

fn routes(config: &Config, books: &Books, patterns: &mut Vec<HostPattern>) -> Vec<Route> {
    let routes = config.origins.iter().map(|origin| {
        let known = patterns.iter().position(|pattern| *pattern == origin.host);
        let id = known.unwrap_or_else(|| {
            patterns.push(origin.host.clone());
            patterns.len() - 1
        });
        Route {
            id: RouteId(id as u32),
            savings: books.savings(&origin.links),
        }
    });
    routes.collect()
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
