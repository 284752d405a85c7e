//! Makes one operator's nodes act as a single cache, coordinated through Valkey or Redis.
//!
//! Invariant: no request waits for Redis. Background tasks talk to it, and requests read the
//! results from memory.

mod database;
mod hot;
mod member_list;
mod membership;
mod purge_cursor;
mod purges;
pub mod records;
mod usage_sync;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use http::uri::Authority;

pub use self::database::{Database, DatabaseError};
use self::hot::HotObjects;
pub use self::member_list::{Member, MemberList};
use self::purge_cursor::PurgeCursor;
use self::purges::PurgeOutbox;
use super::hop::HopKey;
use super::purge::{PurgeCommand, RecentPurges};
use crate::accounting::Accounting;
use crate::config;
use crate::http_cache::CacheKey;
use crate::store::Store;

pub struct Cluster {
    pub key: HopKey,
    /// This node's address, which also identifies it in the cluster.
    pub address: Authority,
    pub database: Database,
    member_list: ArcSwap<MemberList>,
    has_member_list: AtomicBool,
    is_leaving: AtomicBool,
    hot: HotObjects,
    outbox: PurgeOutbox,
    purge_cursor: PurgeCursor,
    store: Arc<Store>,
    recent_purges: Arc<RecentPurges>,
}

impl Cluster {
    pub(super) fn new(
        settings: &config::ClusterConfig,
        bound: SocketAddr,
        state_dir: Option<&Path>,
        store: Arc<Store>,
        purges: Arc<RecentPurges>,
    ) -> Result<Self, DatabaseError> {
        let own = || Authority::try_from(bound.to_string()).expect("an address is an authority");
        let address = settings.advertise.clone().unwrap_or_else(own);
        let alone = MemberList::new([Member::new(address.clone(), 1)]);
        Ok(Self {
            key: HopKey::new(&settings.secret),
            database: Database::new(&settings.store)?,
            member_list: ArcSwap::from_pointee(alone),
            has_member_list: AtomicBool::new(false),
            is_leaving: AtomicBool::new(false),
            hot: HotObjects::default(),
            outbox: PurgeOutbox::new(),
            purge_cursor: PurgeCursor::load(state_dir, SystemTime::now()),
            address,
            store,
            recent_purges: purges,
        })
    }

    /// Keeps this node registered and up to date, for as long as it is polled.
    pub async fn run(self: Arc<Self>, accounting: Accounting) {
        tokio::join!(
            self.stay_registered(&accounting),
            self.publish_purges(),
            self.follow_purges(),
            self.purge_cursor.watch_for_suspension(),
        );
    }

    /// The live nodes, including this one.
    pub fn member_list(&self) -> Arc<MemberList> {
        self.member_list.load_full()
    }

    /// Whether a response stored at `received` may have missed a purge, and so needs revalidation.
    pub fn may_have_missed_purge(&self, received: SystemTime, now: SystemTime) -> bool {
        self.purge_cursor.may_have_missed_purge(received, now)
    }

    /// Counts a fetch from another node, and returns whether this node should cache a local copy.
    pub fn is_hot(&self, key: &CacheKey, size: u64, memory: u64) -> bool {
        self.hot.record_fetch(key, size, memory, Instant::now())
    }

    /// Removes expired copies of hot objects. Call once a second.
    pub fn tick(&self) {
        for key in self.hot.decay(Instant::now()) {
            let copies = self.store.variants(&key).unwrap_or_default();
            copies.iter().for_each(|copy| self.store.remove(copy));
        }
    }

    pub(super) fn broadcast_purge(&self, purge: PurgeCommand) {
        self.outbox.push(purge);
    }
}
