//! Resolves host names with the system resolver, and caches the results briefly.
//!
//! Invariant: the cache and the number of running lookups are both bounded, and concurrent callers
//! that want the same name share one lookup.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::error::AttemptError;
use super::target::Endpoint;

pub struct DnsResolver {
    cache: Cache<String, Arc<OnceCell<DnsResult>>>,
    /// Limits concurrent lookups: each blocks a thread and cannot be cancelled.
    lookup_permits: Arc<Semaphore>,
}

/// The addresses in the resolver's order of preference, or why there are none.
type DnsResult = Result<Vec<IpAddr>, String>;

impl DnsResolver {
    pub fn new() -> Self {
        Self {
            cache: Cache::builder()
                .max_capacity(MAX_CACHED_NAMES)
                .time_to_live(CACHE_TTL)
                .build(),
            lookup_permits: Arc::new(Semaphore::new(MAX_CONCURRENT_LOOKUPS)),
        }
    }

    pub async fn resolve(
        &self,
        endpoint: &Endpoint,
        deadline: Instant,
    ) -> Result<Vec<IpAddr>, AttemptError> {
        if let Some(ip) = endpoint.ip_literal() {
            return Ok(vec![ip.to_canonical()]);
        }
        if endpoint.is_localhost() {
            return Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
        }
        let host = endpoint.host().to_ascii_lowercase();
        let slot = self.cache.get_with_by_ref(&host, Arc::default);
        let answer = slot.get_or_init(|| self.look_up(host.clone()));
        match timeout_at(deadline, answer).await {
            Ok(Ok(addresses)) => Ok(addresses.clone()),
            Ok(Err(cause)) => {
                self.cache.invalidate(&host);
                let cause = cause.clone();
                Err(AttemptError::Dns { host, cause })
            }
            Err(_) => Err(AttemptError::DnsTimeout(host)),
        }
    }

    async fn look_up(&self, host: String) -> DnsResult {
        let permit = Arc::clone(&self.lookup_permits).acquire_owned().await;
        let lookup = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            (host, 0).to_socket_addrs()
        });
        let found = lookup.await.unwrap_or_else(|error| Err(error.into()));
        let found = found.map_err(|error| error.to_string())?;
        Ok(found
            .map(|address| address.ip().to_canonical())
            .take(MAX_ADDRESSES)
            .collect())
    }
}

const MAX_CACHED_NAMES: u64 = 4096;
/// Fixed, because the system resolver does not report a record's TTL.
const CACHE_TTL: Duration = Duration::from_secs(15);
const MAX_CONCURRENT_LOOKUPS: usize = 64;
const MAX_ADDRESSES: usize = 32;
