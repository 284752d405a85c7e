//! Limits the number of open connections per client.

use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Crowd(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts one connection against its client's limit, until dropped.
pub struct Seat {
    crowd: Crowd,
    client: IpAddr,
}

impl Crowd {
    /// Returns `None` if the client already has `limit` connections.
    pub fn seat(&self, address: IpAddr, most: usize) -> Option<Seat> {
        // An IPv6 host can use any address in its /64, so count by prefix.
        let client = match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut counts = self.0.lock();
        let count = Some(counts.entry(client).or_default()).filter(|count| **count < most)?;
        *count += 1;
        let crowd = self.clone();
        Some(Seat { crowd, client })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.crowd.0.lock().entry(self.client) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
