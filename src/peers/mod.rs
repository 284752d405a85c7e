//! Cooperation with other nodes: a cluster, a hierarchy, and sharing between networks.
//!
//! Invariants: data from another node is trusted only if [`hop`] has authenticated it. When another
//! node fails, this one continues without it, and the client sees no error.

pub mod cluster;
pub mod deltas;
pub mod hop;
mod probe;
mod purge;
pub mod sharing;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use self::cluster::{Cluster, DatabaseError};
use self::deltas::Deltas;
use self::hop::{PeerBackoff, ReplayCache};
pub use self::probe::PROBE_URL;
pub use self::purge::PurgeCommand;
use self::purge::RecentPurges;
use self::sharing::Sharing;
use crate::config::ProxyConfig;
use crate::store::{PurgeMode, PurgeScope, Store};

/// This node's state about other nodes. It survives a config reload.
pub struct Peers {
    pub cluster: Option<Arc<Cluster>>,
    pub sharing: Option<Arc<Sharing>>,
    pub deltas: Arc<Deltas>,
    pub replay_cache: ReplayCache,
    pub backoff: PeerBackoff,
    pub recent_purges: Arc<RecentPurges>,
    store: Arc<Store>,
}

impl Peers {
    /// `bound` is the address of the proxy port. Blocks.
    pub fn new(
        config: &ProxyConfig,
        store: Arc<Store>,
        bound: SocketAddr,
    ) -> Result<Self, DatabaseError> {
        let purges = Arc::new(RecentPurges::new());
        let cluster = config.cluster.as_ref().map(|settings| {
            let state_dir = config.state_dir.as_deref();
            Cluster::new(settings, bound, state_dir, store.clone(), purges.clone())
        });
        let sharing = (config.sharing.as_ref())
            .map(|settings| Sharing::new(settings, &config.cache, store.clone()));
        Ok(Self {
            cluster: cluster.transpose()?.map(Arc::new),
            sharing: sharing.map(Arc::new),
            deltas: Deltas::new(config.state_dir.as_deref()).into(),
            replay_cache: ReplayCache::since(SystemTime::now()),
            backoff: PeerBackoff::default(),
            recent_purges: purges,
            store,
        })
    }

    /// Purges this node, as [`Store::purge`] does, and sends the purge to the rest of the cluster.
    pub fn purge(&self, selection: PurgeScope, severity: PurgeMode) -> io::Result<usize> {
        self.broadcast_purge(selection, severity);
        self.store.purge(selection, severity)
    }

    /// Sends a purge to the rest of the cluster, and records it so that this node accepts no older
    /// copy from another cache.
    pub fn broadcast_purge(&self, selection: PurgeScope, severity: PurgeMode) {
        self.recent_purges.record(selection, severity);
        if let Some(cluster) = &self.cluster {
            cluster.broadcast_purge(PurgeCommand::new(selection, severity));
        }
    }
}
