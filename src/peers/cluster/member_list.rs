//! Gives each object an owner, by rendezvous hashing weighted by capacity.
//!
//! Invariant: nodes with the same member list choose the same owner, in every release. When a node
//! joins or leaves, only its own objects move.

use http::uri::Authority;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::http_cache::CacheKey;

/// The cluster's members, sorted by address.
pub struct MemberList(Vec<Member>);

#[derive(Clone)]
pub struct Member {
    pub address: Authority,
    /// Bytes.
    pub capacity: u64,
    /// Cancelled when the member leaves the list, so that requests stop waiting for it.
    pub gone: CancellationToken,
    seed: u64,
}

impl MemberList {
    pub fn new(members: impl IntoIterator<Item = Member>) -> Self {
        let mut members: Vec<_> = members.into_iter().collect();
        members.sort_by(|a, b| a.address.as_str().cmp(b.address.as_str()));
        Self(members)
    }

    pub fn members(&self) -> &[Member] {
        &self.0
    }

    pub fn find(&self, address: &Authority) -> Option<&Member> {
        self.0.iter().find(|member| member.address == *address)
    }

    /// The owner of one stripe of an object, followed by the fallback owners in order.
    pub fn owners(&self, key: &CacheKey, stripe: u64) -> impl Iterator<Item = &Member> + use<'_> {
        let item = xxh3_64_with_seed(key.as_str().as_bytes(), stripe);
        let mut rest: Vec<_> = self.0.iter().map(|it| (it.score(item), it)).collect();
        std::iter::from_fn(move || {
            let best = (0..rest.len()).max_by(|&a, &b| rest[a].0.total_cmp(&rest[b].0))?;
            Some(rest.swap_remove(best).1)
        })
    }
}

impl Member {
    pub fn new(address: Authority, capacity: u64) -> Self {
        Self {
            seed: xxh3_64(address.as_str().as_bytes()),
            gone: CancellationToken::new(),
            address,
            capacity,
        }
    }

    /// The rendezvous score. A member's chance of scoring highest is proportional to its capacity.
    fn score(&self, item: u64) -> f64 {
        let hash = xxh3_64_with_seed(&item.to_le_bytes(), self.seed);
        let uniform = ((hash >> 12) as f64 + 0.5) / (1_u64 << 52) as f64;
        self.capacity.max(1) as f64 / -uniform.ln()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every fourth node has three times the capacity.
    fn member_list(nodes: u64) -> MemberList {
        MemberList::new((0..nodes).map(|n| {
            let address = format!("10.0.0.{n}:3128").parse().unwrap();
            Member::new(address, if n % 4 == 0 { 3 << 30 } else { 1 << 30 })
        }))
    }

    fn owners(list: &MemberList) -> Vec<&Authority> {
        let keys = (0..KEYS).map(|n| CacheKey::from_name(&format!("http://a.example/{n}")));
        keys.map(|key| &list.owners(&key, 0).next().unwrap().address)
            .collect()
    }

    /// With `--nocapture`, this prints the figures in docs/benchmarks.md.
    #[test]
    fn a_hundred_nodes_share_by_capacity_and_one_more_takes_only_its_share() {
        let (before, after) = (member_list(100), member_list(101));
        let (old, new) = (owners(&before), owners(&after));
        let expected = |list: &MemberList, member: &Member| {
            let total: u64 = list.0.iter().map(|member| member.capacity).sum();
            KEYS as f64 * member.capacity as f64 / total as f64
        };

        let deviations = before.0.iter().map(|member| {
            let owned = old.iter().filter(|&&it| *it == member.address).count();
            (owned as f64 / expected(&before, member) - 1.0).abs()
        });
        let worst = deviations.fold(0.0, f64::max);
        assert!(worst < 0.15, "{worst}");

        let joiner = after.find(&"10.0.0.100:3128".parse().unwrap()).unwrap();
        let moved: Vec<_> = old.iter().zip(&new).filter(|(a, b)| a != b).collect();
        assert!(moved.iter().all(|(_, to)| ***to == joiner.address));
        let (moved, expected) = (moved.len() as f64, expected(&after, joiner));
        assert!((moved / expected - 1.0).abs() < 0.15, "{moved} {expected}");
        println!(
            "worst deviation {worst:.3}; {moved} of {KEYS} keys moved, {expected:.0} were due"
        );
    }

    const KEYS: usize = 100_000;
}
