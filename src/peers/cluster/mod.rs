//! Makes one operator's nodes act as a single cache, coordinated through Valkey or Redis.
//!
//! Invariant: no request waits for Redis. Background tasks talk to it, and requests read the
//! results from memory.

mod accounts;
mod database;
mod hot;
mod membership;
mod purges;
pub mod records;
mod roster;
mod trust;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use http::uri::Authority;

pub use self::database::{Database, DatabaseError};
use self::hot::Hot;
use self::purges::Outbox;
pub use self::roster::{Member, Roster};
use self::trust::Trust;
use super::hop::HopKey;
use super::purge::{Purge, RecentPurges};
use crate::books::Books;
use crate::config;
use crate::rules::Key;
use crate::store::Store;

pub struct Cluster {
    pub key: HopKey,
    /// This node's address, which also identifies it in the cluster.
    pub address: Authority,
    pub database: Database,
    roster: ArcSwap<Roster>,
    hot: Hot,
    outbox: Outbox,
    trust: Trust,
    store: Arc<Store>,
    purges: Arc<RecentPurges>,
}

impl Cluster {
    pub(super) fn new(
        settings: &config::Cluster,
        bound: SocketAddr,
        state_dir: Option<&Path>,
        store: Arc<Store>,
        purges: Arc<RecentPurges>,
    ) -> Result<Self, DatabaseError> {
        let own = || Authority::try_from(bound.to_string()).expect("an address is an authority");
        let address = settings.advertise.clone().unwrap_or_else(own);
        let alone = Roster::new([Member::new(address.clone(), 1)]);
        Ok(Self {
            key: HopKey::new(&settings.secret),
            database: Database::new(&settings.store)?,
            roster: ArcSwap::from_pointee(alone),
            hot: Hot::default(),
            outbox: Outbox::new(),
            trust: Trust::load(state_dir, SystemTime::now()),
            address,
            store,
            purges,
        })
    }

    /// Keeps this node registered and up to date, for as long as it is polled.
    pub async fn run(self: Arc<Self>, books: Books) {
        tokio::join!(
            self.stay_registered(&books),
            self.publish_purges(),
            self.follow_purges(),
            self.trust.keep_watch(),
        );
    }

    /// The live nodes, including this one.
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.load_full()
    }

    /// Whether a response stored at `received` may have missed a purge, and so needs revalidation.
    pub fn doubts(&self, received: SystemTime, now: SystemTime) -> bool {
        self.trust.doubts(received, now)
    }

    /// Counts a fetch from another node, and returns whether this node should cache a local copy.
    pub fn is_hot(&self, key: &Key, size: u64, memory: u64) -> bool {
        self.hot.note(key, size, memory, Instant::now())
    }

    /// Removes expired copies of hot objects. Call once a second.
    pub fn tick(&self) {
        for key in self.hot.cool(Instant::now()) {
            let copies = self.store.variants(&key).unwrap_or_default();
            copies.iter().for_each(|copy| self.store.retire(copy));
        }
    }

    pub(super) fn announce(&self, purge: Purge) {
        self.outbox.push(purge);
    }
}
