//! Self-certifying names: `http://L.P.idicn.org/` is served only if the key that hashes to `P`
//! signed it.
//!
//! `wire` holds the formats and their checks. The `publisher` signs, the `resolver` says where a
//! name is, and the `edge` fetches and verifies, for the proxy and for `farthing get`.

mod client;
pub mod edge;
mod neighbour_server;
mod neighbours;
mod part;
pub mod publisher;
pub mod resolver;
mod server;
pub mod wire;

use std::hash::Hash;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

pub use self::client::{NameClient, PeerRoute, ServerTrust};
pub use self::neighbour_server::{LocalStore, NeighbourServer};
pub use self::neighbours::{AdHocError, AnnouncedContent, Neighbours};
pub use self::server::ServerBody;

/// An LRU cache of about `capacity` bytes, for tables that untrusted parties can grow. moka's
/// default policy may reject a new entry, but here a new entry is about to be needed.
fn lru<K, V>(capacity: u64, size: impl Fn(&K, &V) -> usize + Send + Sync + 'static) -> Cache<K, V>
where
    K: Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    const ENTRY_OVERHEAD: usize = 256;
    Cache::builder()
        .eviction_policy(EvictionPolicy::lru())
        .weigher(move |key, value| {
            (ENTRY_OVERHEAD + size(key, value))
                .try_into()
                .unwrap_or(u32::MAX)
        })
        .max_capacity(capacity)
        .build()
}
