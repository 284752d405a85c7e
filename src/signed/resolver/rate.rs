//! Limits each client's request rate.
//!
//! Invariant: memory is fixed, however many addresses there are. Addresses whose hashes collide
//! share a bucket, and the hash is keyed, so a client cannot target another client's bucket.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A token bucket for each client, kept as the time at which it will be full again.
pub struct RateLimit {
    interval: Duration,
    burst: u32,
    hasher: RandomState,
    full_at: Mutex<Vec<Option<Instant>>>,
}

impl RateLimit {
    pub fn for_lookups() -> Self {
        Self::new(1_000, 5_000)
    }

    pub fn for_registrations() -> Self {
        Self::new(5, 100)
    }

    fn new(per_second: u32, burst: u32) -> Self {
        Self {
            interval: Duration::from_secs(1) / per_second,
            burst,
            hasher: RandomState::new(),
            full_at: Mutex::new(vec![None; BUCKETS]),
        }
    }

    pub fn allows(&self, client: IpAddr, now: Instant) -> bool {
        let hash = match client.to_canonical() {
            IpAddr::V4(ip) => self.hasher.hash_one(ip),
            // One machine can use any address in its /64.
            IpAddr::V6(ip) => self.hasher.hash_one(ip.to_bits() >> 64),
        };
        let full_at = &mut self.full_at.lock()[hash as usize % BUCKETS];
        let next = full_at.map_or(now, |at| at.max(now)) + self.interval;
        let allowed = next - now <= self.interval * self.burst;
        if allowed {
            *full_at = Some(next);
        }
        allowed
    }
}

const BUCKETS: usize = 1 << 16;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_gets_its_burst_and_then_the_steady_rate() {
        let limit = RateLimit::new(5, 20);
        let allowed = |at| {
            let clients = (0..100).map(|host| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, host]));
            clients.filter(|&client| limit.allows(client, at)).count()
        };
        let start = Instant::now();
        assert_eq!(allowed(start), 20);
        assert_eq!(allowed(start + Duration::from_secs(2)), 10);
        assert_eq!(allowed(start + Duration::from_secs(3600)), 20);
    }
}
