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

use super::error::Fault;
use super::target::Endpoint;

pub struct Resolver {
    answers: Cache<String, Arc<OnceCell<Answer>>>,
    /// Limits concurrent lookups: each blocks a thread and cannot be cancelled.
    threads: Arc<Semaphore>,
}

/// The addresses in the resolver's order of preference, or why there are none.
type Answer = Result<Vec<IpAddr>, String>;

impl Resolver {
    pub fn new() -> Self {
        Self {
            answers: Cache::builder()
                .max_capacity(NAMES)
                .time_to_live(LIFETIME)
                .build(),
            threads: Arc::new(Semaphore::new(LOOKUPS)),
        }
    }

    pub async fn resolve(
        &self,
        endpoint: &Endpoint,
        deadline: Instant,
    ) -> Result<Vec<IpAddr>, Fault> {
        if let Some(ip) = endpoint.literal() {
            return Ok(vec![ip.to_canonical()]);
        }
        if endpoint.is_localhost() {
            return Ok(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
        }
        let host = endpoint.host().to_ascii_lowercase();
        let slot = self.answers.get_with_by_ref(&host, Arc::default);
        let answer = slot.get_or_init(|| self.look_up(host.clone()));
        match timeout_at(deadline, answer).await {
            Ok(Ok(addresses)) => Ok(addresses.clone()),
            Ok(Err(cause)) => {
                self.answers.invalidate(&host);
                let cause = cause.clone();
                Err(Fault::Dns { host, cause })
            }
            Err(_) => Err(Fault::DnsTimeout(host)),
        }
    }

    async fn look_up(&self, host: String) -> Answer {
        let permit = Arc::clone(&self.threads).acquire_owned().await;
        let lookup = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            (host, 0).to_socket_addrs()
        });
        let found = lookup.await.unwrap_or_else(|error| Err(error.into()));
        let found = found.map_err(|error| error.to_string())?;
        Ok(found
            .map(|address| address.ip().to_canonical())
            .take(ADDRESSES)
            .collect())
    }
}

const NAMES: u64 = 4096;
/// Fixed, because the system resolver does not report a record's TTL.
const LIFETIME: Duration = Duration::from_secs(15);
const LOOKUPS: usize = 64;
const ADDRESSES: usize = 32;
