//! Limits the number of open connections per client.

use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct ConnectionLimiter(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts one connection against its client's limit, until dropped.
pub struct ConnectionPermit {
    limiter: ConnectionLimiter,
    client: IpAddr,
}

impl ConnectionLimiter {
    /// Returns `None` if the client already has `limit` connections.
    pub fn try_acquire(&self, address: IpAddr, limit: usize) -> Option<ConnectionPermit> {
        // An IPv6 host can use any address in its /64, so count by prefix.
        let client = match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut counts = self.0.lock();
        let count = Some(counts.entry(client).or_default()).filter(|count| **count < limit)?;
        *count += 1;
        let limiter = self.clone();
        Some(ConnectionPermit { limiter, client })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.limiter.0.lock().entry(self.client) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
